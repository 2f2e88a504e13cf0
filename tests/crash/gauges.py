"""Sizes that must stay flat through a long run."""

import collections
import statistics
from collections.abc import Callable
from typing import NamedTuple

MIB = 2**20
# From this share of a run on the broker is not restarted, since that would hide its leaks.
LAST_RESTART = 0.6


class Limit(NamedTuple):
    """How far the level of the last fifth of a run may lie above that of an earlier stretch, past the warm-up."""

    growth: float
    unit: int = 1
    stretch: tuple[float, float] = (0.2, 0.4)
    level: Callable = statistics.median


LIMITS = {
    "memory, MiB": Limit(3, MIB),
    # Recovery and retries have up to eight threads that exist only while there is work.
    "threads": Limit(8),
    "open files": Limit(8),
    # SQLite lets a write-ahead log reach 4 MiB before it starts over.
    "journal, MiB": Limit(4.5, MIB),
    "SQLite log, MiB": Limit(4.5, MIB),
    "rows of logs and markers": Limit(200),
    "lock files": Limit(2),
    "broker's heap, MiB": Limit(6, MIB, (LAST_RESTART + 0.05, LAST_RESTART + 0.2)),
    "broker's queues": Limit(4),
}
INBOX_LIMITS = {
    **{
        name: LIMITS[name] for name in ("memory, MiB", "threads", "open files", "broker's heap, MiB", "broker's queues")
    },
    # A sleeping handler holds the sweep back, so they rise and fall by thousands. A leak would lift the troughs.
    "inbox's stamped rows": Limit(1000, level=min),
}


def for_tasks(limits, tasks):
    """A worker with so many handlers has more connections that come and go."""
    return {
        **limits,
        "open files": Limit(limits["open files"].growth + 2 * tasks),
        # Past eight connections, each of two STOMP applications draws slots at random from the next eight.
        "broker's queues": Limit(limits["broker's queues"].growth + 2 * 8),
    }


class Gauges:
    def __init__(self, limits=LIMITS):
        self._limits = limits
        self._readings = collections.defaultdict(list)

    def note(self, progress, gauge, value, of=""):
        """`progress` runs from 0 to 1."""
        self._readings[gauge, of].append((progress, value / self._limits[gauge].unit))

    def trends(self):
        """For each gauge, the earlier and the later value of whichever subject grew most."""
        found = collections.defaultdict(list)
        for (gauge, _), readings in self._readings.items():
            limit = self._limits[gauge]
            stretches = (limit.stretch, (0.8, 1))
            found[gauge].append(
                [limit.level(value for at, value in readings if start <= at <= end) for start, end in stretches]
            )
        return {gauge: max(pairs, key=lambda pair: pair[1] - pair[0]) for gauge, pairs in found.items()}

    def growing(self):
        return [gauge for gauge, (early, late) in self.trends().items() if late - early > self._limits[gauge].growth]
