"""The time from a send to its output, with the worker idle and at half of its rate."""

import contextlib
import threading
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import pyxams
from benchmarks.child import Child
from benchmarks.runner import Runner
from benchmarks.stage import SINK, WrongOutputError, body, source
from benchmarks.table import Contender

# So far apart that no message meets another.
_LONE_RATE = 25.0
_WARM_UP = 0.2


def measure(runner: Runner, rates: Mapping[Contender, float], seconds: float) -> dict[str, Any]:
    """`rates` are the contenders' own, with a backlog."""
    return {
        who.name: {"lone": _at(runner, who, _LONE_RATE, seconds), "half": _at(runner, who, rate / 2, seconds)}
        for who, rate in rates.items()
    }


def _at(runner: Runner, who: Contender, rate: float, seconds: float) -> dict[str, float]:
    stage, count = runner.stage, max(5, round(rate * seconds))
    stage.choose(artemis=False)
    stage.load(1, 0, database=True)
    sent: list[float] = []
    with contextlib.ExitStack() as stack:
        sender, receiver = (stack.enter_context(pyxams.connect(stage.url("openwire"))) for _ in range(2))
        outputs = receiver.session(transacted=False).consumer(SINK, prefetch=1000)
        # Its clock never starts, so it works until it is killed.
        stack.enter_context(worker := Child.python("benchmarks.worker"))
        worker.say(asdict(replace(runner.job(who, count), lead=count + 2)))
        session = sender.session(transacted=False)
        session.send(source(0), body(count))
        if outputs.receive(60) is None:
            raise WrongOutputError(f"{who.name} did not start")

        def send() -> None:
            began = time.perf_counter()
            for number in range(count):
                time.sleep(max(0.0, began + number / rate - time.perf_counter()))
                sent.append(time.perf_counter())
                session.send(source(0), body(number))

        threading.Thread(target=send, daemon=True).start()
        delays = []
        for number in range(count):
            if (output := outputs.receive(60)) is None or output.body != body(number):
                raise WrongOutputError(f"output {number} of {who.name} is missing or out of order")
            delays.append(time.perf_counter() - sent[number])
    if (rows := stage.database.query("select count(*) from invoices")[0][0]) != count + 1:
        raise WrongOutputError(f"{who.name} wrote {rows} rows for {count + 1} messages")
    timed = sorted(delays[round(count * _WARM_UP) :])
    return {
        "rate": (count - 1) / (sent[-1] - sent[0]),
        "p50_seconds": timed[len(timed) // 2],
        "p99_seconds": timed[len(timed) * 99 // 100],
    }
