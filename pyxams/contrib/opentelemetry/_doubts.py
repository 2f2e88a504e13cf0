"""Gauges of the branches in doubt, asked of each open manager's resources when metrics are collected."""

import os

from opentelemetry.metrics import CallbackOptions, Meter, Observation

from pyxams.manager import manager
from pyxams.manager.monitoring.doubts import PATIENCE, DoubtCensus, Where


class Doubts:
    def __init__(self, meter: Meter) -> None:
        self.enabled = False
        self._census = DoubtCensus()
        self._scanned: dict[Where, list[float]] | None = None
        about = "prepared or heuristic branch"
        meter.create_observable_gauge("pyxams.branches.in_doubt", [self._count], "{branch}", f"Every {about}")
        meter.create_observable_gauge("pyxams.branches.in_doubt.age", [self._age], "s", f"Of the oldest {about}")

    def _count(self, options: CallbackOptions) -> list[Observation]:
        self._scanned = self._scan(options)
        return [_observation(place, len(ages)) for place, ages in self._scanned.items()]

    def _age(self, options: CallbackOptions) -> list[Observation]:
        scanned, self._scanned = self._scanned, None
        scanned = self._scan(options) if scanned is None else scanned
        return [_observation(place, max(ages, default=0.0)) for place, ages in scanned.items()]

    def _scan(self, options: CallbackOptions) -> dict[Where, list[float]]:
        running = [each for each in list(manager.opened) if not each.closed and each.pid == os.getpid()]
        # Past its timeout the SDK drops the whole collection, the application's own metrics too.
        return self._census.take(running if self.enabled else (), min(PATIENCE, options.timeout_millis / 2000))


def _observation(place: Where, value: float) -> Observation:
    return Observation(value, {"pyxams.name": place[0], "pyxams.resource": place[1]})
