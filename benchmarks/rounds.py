"""Warms the contenders, then runs them in turn, round after round."""

import math
import statistics
import sys
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from benchmarks import machine
from benchmarks.runner import Run, Runner
from benchmarks.table import DELAY, Contender, Row


@dataclass(frozen=True)
class Plan:
    """A run takes about `seconds`, unless `messages` fixes its size."""

    rounds: int
    seconds: float
    messages: int | None
    warm_up: int


def measure(runner: Runner, rows: Mapping[str, Row], plan: Plan) -> dict[str, Any]:
    order = _order(rows.values())
    _warm(runner, order, plan)
    counts = {who: size(runner, who, plan) for who in order}
    runs: dict[Contender, list[Run]] = {who: [] for who in order}
    syncs, trips = [], []
    started, stolen = time.monotonic(), machine.stolen_seconds()
    for number in range(plan.rounds):
        syncs.append(machine.sync_seconds(runner.stage.folder))
        trips.append(machine.round_trip_seconds())
        # Back and forth, so that a drift in the machine's speed favours nobody.
        for who in reversed(order) if number % 2 else order:
            runs[who].append(run := runner.run(who, counts[who]))
            counts[who] = plan.messages or _count(who, run, plan)
            _progress(f"round {number + 1}/{plan.rounds}", who, run)
    sync, trip = statistics.median(syncs), statistics.median(trips)
    listed = [who for row in rows.values() for who in (row.ours, row.peer, row.other)]
    return {
        "version": 1,
        "machine": runner.stage.describe(),
        "plan": vars(plan),
        "sync_seconds": sync,
        "round_trip_seconds": trip,
        "stolen_cores": (machine.stolen_seconds() - stolen) / (time.monotonic() - started),
        "rows": {key: _compare(row, runs, sync, trip) for key, row in rows.items()},
        "contenders": {who.name: summarise(runs[who]) for who in listed if who},
    }


def size(runner: Runner, who: Contender, plan: Plan) -> int:
    if plan.messages:
        return plan.messages
    slow = who.driver == "stomp.py" and not who.tuned
    _progress("sizing", who, run := runner.run(who, 5 if slow else max(100 * who.lanes, 10 * who.batch)))
    return _count(who, run, plan)


def summarise(runs: list[Run]) -> dict[str, Any]:
    cycles = sorted(cycle for run in runs for cycle in run.cycles)
    return {
        "rate": statistics.median(run.rate for run in runs),
        "p50_seconds": cycles[len(cycles) // 2],
        "p99_seconds": cycles[len(cycles) * 99 // 100],
        "cpu_seconds": statistics.median(run.cpu / len(run.cycles) for run in runs),
        "stall_seconds": max(run.stall for run in runs),
        "runs": [{**vars(run), "cycles": len(run.cycles)} for run in runs],
    }


def _order(rows: Collection[Row]) -> list[Contender]:
    """Each peer in the midst of those who are compared with it, since the machine's speed changes within seconds."""
    order: list[Contender] = []
    for peer in dict.fromkeys(row.peer for row in rows):
        own = [row for row in rows if row.peer == peer]
        rivals = [row.ours for row in own if row.ours not in order]
        order += [*reversed(rivals[::2]), peer, *rivals[1::2], *(row.other for row in own if row.other)]
    return list(dict.fromkeys(order))


def _warm(runner: Runner, order: list[Contender], plan: Plan) -> None:
    """Each code path of each JVM, the broker's two protocols included."""
    paths: dict[object, Contender] = {}
    # Narayana's runs warm the JMS client too.
    for who in sorted(order, key=lambda who: who.driver != "narayana"):
        if who.java:
            paths.setdefault(who.tuned, who)
        elif who.label.startswith("pyxams"):
            paths.setdefault(who.transport, who)
    for who in paths.values() if plan.warm_up else ():
        plain = replace(who, batch=1, lanes=1, delayed=False, tasks=1, pause=0.0, backlog=False)
        _progress("warm-up", plain, runner.run(plain, plan.warm_up if who.java else plan.warm_up // 2))


def _count(who: Contender, run: Run, plan: Plan) -> int:
    return max(5 * who.batch * who.lanes, 15 * who.tasks * (who.tasks > 1), round(run.rate * plan.seconds))


def _compare(row: Row, runs: Mapping[Contender, list[Run]], sync: float, trip: float) -> dict[str, Any]:
    def against(peer: Contender) -> dict[str, Any]:
        most = row.ours.tasks / row.ours.pause if row.ours.pause else math.inf
        ratios = [ours.rate / min(most, theirs.rate) for ours, theirs in zip(runs[row.ours], runs[peer], strict=True)]
        return {"name": peer.name, "median": statistics.median(ratios), "least": min(ratios), "most": max(ratios)}

    trip += DELAY * row.ours.delayed
    return {
        "title": row.title,
        "ours": row.ours.name,
        "target": row.target,
        "peer": against(row.peer),
        "other": against(row.other) if row.other else None,
        "bound": row.ours.batch / (row.steps[0] * sync + row.steps[1] * trip) if row.steps else None,
    }


def _progress(step: str, who: Contender, run: Run) -> None:
    print(f"{step:10} {run.rate:8,.0f} a second  {who.name}", file=sys.stderr, flush=True)
