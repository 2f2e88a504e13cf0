"""The messages that wait in the client for their next try, each with those of its group behind it. No I/O."""

import heapq
import itertools
import math
from collections import deque

from pyxams.client.failures import PARKED
from pyxams.transports.interface import Delivery

# With no other message for this long, a parked one gets a try.
_LULL = 0.1


class BackOffs:
    def __init__(self) -> None:
        self.count = 0
        self._timed: list[tuple[float, int, list[Delivery]]] = []
        self._parked: deque[list[Delivery]] = deque()
        self._order = itertools.count()
        self._dry_since = math.inf

    def add(self, due: float, held: list[Delivery]) -> None:
        self.count += 1
        if due == PARKED:
            self._parked.append(held)
        else:
            heapq.heappush(self._timed, (due, next(self._order), held))

    def all(self) -> list[list[Delivery]]:
        """In the order in which they would come."""
        return [*(held for _, _, held in sorted(self._timed)), *self._parked]

    def take_due(self, now: float, most: int, *, slowing: bool) -> list[list[Delivery]]:
        while self._parked and not slowing:
            heapq.heappush(self._timed, (now, next(self._order), self._parked.popleft()))
        due: list[list[Delivery]] = []
        while self._timed and self._timed[0][0] <= now and len(due) < most:
            due.append(heapq.heappop(self._timed)[2])
        self.count -= len(due)
        return due

    def take_parked(self, now: float, *, dry: bool) -> list[list[Delivery]]:
        """The oldest, if nothing else has been ready for a while."""
        self._dry_since = min(self._dry_since, now) if dry and self._parked else math.inf
        if now < self._dry_since + _LULL:
            return []
        self._dry_since, self.count = math.inf, self.count - 1
        return [self._parked.popleft()]

    def next_due(self) -> float:
        return min(self._timed[0][0] if self._timed else math.inf, self._dry_since + _LULL)
