"""Each part runs on a broker of its own, checks its outputs, and gives lines for the table.

- steady: the last tenth of 200,000 transactions on one session, against the first tenth of a control run with its own
  servers. The two take 40 turns, so that the machine's drift cancels.
- backlog: the peak memory of `tm.consume` on a queue of a million. It stalls for 5 s, then relays 10,000.
- import: the median of 11 new interpreters. idle: the CPU time of a worker over 30 s on an empty queue.
- doubt: 10,000 prepared branches against 1,000. Another process lists them, then commits half and rolls back half in a
  random order, with their holder killed or alive.
- message: 100 MiB received and sent in one two-phase branch, against 10 MiB.
- transaction: 100,000 messages in one branch, a tenth of them receives, against 10,000.
"""

import contextlib
import os
import random
import statistics
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from benchmarks import table
from benchmarks.child import ROOT, Child
from benchmarks.runner import SPARE, Runner
from benchmarks.stage import SINK, Stage, WrongOutputError, bodies, body, compare, source
from tests.support import outside

WORKLOADS = {"local": table.LOCAL, "xa": table.XA, "two-phase": table.FULL, "last": table.LAST}
_LINEAR = "10× is linear"
_LONGEST = 1800
_TURNS = 40


@dataclass(frozen=True)
class Options:
    transports: Sequence[str]
    scale: float
    workload: str

    def sized(self, full: int) -> int:
        """A multiple of ten, so that it has a tenth."""
        return 10 * max(1, round(full * self.scale / 10))


@dataclass(frozen=True)
class Line:
    """`met` is None where there is no limit to meet."""

    what: str
    transport: str
    result: str
    goal: str
    met: bool | None
    figures: dict[str, Any]


def steady(options: Options) -> Iterator[Line]:
    """A machine drifts in the minutes between the two tenths, so a twin does the first one in turns with the last."""
    count = options.sized(200_000)
    tenth = count // 10
    turns = range(0, tenth, -(-tenth // _TURNS))
    for transport in options.transports:
        who = replace(WORKLOADS[options.workload], transport=transport)
        with Stage() as aged, Stage() as fresh:
            for stage in (aged, fresh):
                # A cold broker would slow the first tenth, and hide a decline.
                Runner(stage).run(who, count // 20 + 1)
            # Each has one turn more than is compared, so that neither is checked while the other is timed.
            whole = Runner(aged).laps(who, count + 1, [*(count - tenth + each for each in turns), count])
            twin = Runner(fresh, spare=SPARE + count - tenth).laps(who, tenth + 1, [*turns[1:], tenth])
            with contextlib.closing(whole), contextlib.closing(twin):
                next(whole)
                for _ in range(len(turns) + 1):
                    next(whole), next(twin)
                long, short = next(whole), next(twin)
        assert long is not None and short is not None
        rates = [tenth / sum(long.cycles[start : start + tenth]) for start in range(0, count, tenth)]
        first = tenth / sum(short.cycles[:tenth])
        ratio = rates[-1] / first
        what = f"{count:,} transactions ({options.workload}): last tenth to first"
        result = f"{ratio:.2f}× ({first:,.0f} a second, then {rates[-1]:,.0f})"
        yield Line(what, transport, result, "0.9× or more", ratio >= 0.9, {"rates": rates, "twin": first})
        own = f"{rates[-1] / rates[0]:.2f}× (its tenths ran at {min(rates):,.0f} to {max(rates):,.0f} a second)"
        yield Line("the same against its own first tenth, drift included", transport, own, "", None, {})


def backlog(options: Options) -> Iterator[Line]:
    count = options.sized(1_000_000)
    # A small heap, or the broker would keep the whole backlog in it.
    with Stage(["-Xmx1g"]) as stage:
        stage.load(1, count, database=False)
        for transport in options.transports:
            with _probe(stage, transport) as probe:
                figures = _call(probe, "backlog", count // 100 + 1, min(5, 50 * options.scale))
            sent = outside.bodies(stage.broker, SINK)
            compare("outputs", sent, {body(int(text[:10])) for text in sent})
            if len(sent) != figures["handled"]:
                raise WrongOutputError(f"{figures['handled']} messages were handled, and {len(sent)} came out")
            what, mib = f"a worker's peak memory with a backlog of {count:,}", figures["mib"]
            yield Line(what, transport, f"{mib:.0f} MiB", "under 100 MiB", mib < 100, figures)


def importing(options: Options) -> Iterator[Line]:
    script = "from time import perf_counter as now; started = now(); import pyxams; print(now() - started)"
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode. The first run writes it, whatever the environment says.
        settings = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", script]
        _, *times = (float(subprocess.check_output(command, cwd=ROOT, env=settings, timeout=60)) for _ in range(12))
    median = statistics.median(times)
    yield Line("`import pyxams`", "", f"{median * 1000:.0f} ms", "under 100 ms", median < 0.1, {"seconds": times})


def idle(options: Options) -> Iterator[Line]:
    with Stage() as stage, contextlib.ExitStack() as stack:
        probes = {}
        for lane, transport in enumerate(options.transports):
            outside.put(stage.broker, source(lane), ["before"])
            probes[transport] = stack.enter_context(_probe(stage, transport, lane=lane))
            probes[transport].say(["idle", stage.database.url, max(2, 30 * options.scale)])
        for transport, probe in probes.items():
            share = probe.hear()["share"]
            yield Line(
                "an idle worker", transport, f"{share:.2%} of a core", "under 1%", share < 0.01, {"share": share}
            )
        compare("outputs", outside.bodies(stage.broker, SINK), ["before"] * len(probes))


def doubt(options: Options) -> Iterator[Line]:
    count = options.sized(10_000)
    for transport in options.transports:
        with Stage() as stage:
            _in_doubt(stage, transport, count // 10, alive=False)
            for alive in (False, True):
                small, large = (_in_doubt(stage, transport, size, alive=alive) for size in (count // 10, count))
                for step in ("list", "finish"):
                    what = f"{step} {count:,} branches in doubt, holder {'alive' if alive else 'dead'}"
                    yield _against_a_tenth(what, transport, step, "s", small, large)


def message(options: Options) -> Iterator[Line]:
    def one_body(size: int) -> list[bytes]:
        # stomp.py, which checks the output, is very slow on NULs.
        return [random.Random(0).randbytes(size).replace(b"\0", b"\1")]

    size = options.sized(100 * 2**20)
    return _one_transaction(options, f"a message of {size / 2**20:.3g} MiB", size, one_body)


def transaction(options: Options) -> Iterator[Line]:
    # As many receives as STOMP allows, and nine sends for each.
    receives = options.sized(10_000)
    what = f"a transaction of {10 * receives:,} messages"
    return _one_transaction(options, what, receives, lambda size: list(bodies(0, 0, size)), copies=9)


PARTS: dict[str, Callable[[Options], Iterator[Line]]] = {
    "import": importing,
    "idle": idle,
    "message": message,
    "transaction": transaction,
    "doubt": doubt,
    "backlog": backlog,
    "steady": steady,
}


def _in_doubt(stage: Stage, transport: str, count: int, *, alive: bool) -> dict[str, float]:
    stage.load(1, count, database=False)
    name = uuid.uuid4().hex
    with _probe(stage, transport, name) as holder, _probe(stage, transport, name) as other:
        figures = _call(holder, "prepare_many", count)
        if not alive:
            holder.kill()
        figures |= _call(other, "finish_many")
    if (figures["listed"], figures["left"]) != (count, 0):
        raise WrongOutputError(f"of {count} branches, {figures['listed']} were listed and {figures['left']} left")
    stage.check(count, [(count + 1) // 2], database=False)
    return figures


def _one_transaction(
    options: Options, what: str, size: int, make: Callable[[int], Sequence[object]], copies: int = 1
) -> Iterator[Line]:
    def run(stage: Stage, transport: str, size: int) -> dict[str, float]:
        outside.put(stage.broker, source(0), inputs := make(size))
        with _probe(stage, transport) as probe:
            figures = _call(probe, "one_transaction", len(inputs), copies)
        compare("outputs", outside.bodies(stage.broker, SINK), [*inputs] * copies)
        compare("inputs left", outside.bodies(stage.broker, source(0)), [])
        return figures

    for transport in options.transports:
        with Stage() as stage:
            # The first run warms the broker.
            _, small, large = (run(stage, transport, each) for each in (size // 10, size // 10, size))
        yield _against_a_tenth(f"{what}: time", transport, "seconds", "s", small, large)
        yield _against_a_tenth(f"{what}: added memory", transport, "mib", "MiB", small, large)


def _against_a_tenth(
    what: str, transport: str, key: str, unit: str, small: dict[str, float], large: dict[str, float]
) -> Line:
    ratio = f"{large[key] / small[key]:.1f}× " if small[key] else ""
    result = f"{large[key]:,.3f} {unit}, {ratio}a tenth's {small[key]:,.3f}"
    return Line(what, transport, result, _LINEAR, None, {"tenth": small, "whole": large})


def _probe(stage: Stage, transport: str, name: str | None = None, *, lane: int = 0) -> Child:
    child = Child.python("benchmarks.growth.probes")
    place = {"url": stage.url(transport), "folder": str(stage.folder), "source": source(lane), "sink": SINK}
    child.say({**place, "name": name or uuid.uuid4().hex})
    return child


def _call(probe: Child, *call: object) -> dict[str, float]:
    probe.say(call)
    figures: dict[str, float] = probe.hear(_LONGEST)
    return figures
