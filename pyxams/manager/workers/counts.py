"""What one worker has done, counted for metrics. Only its own thread writes."""

from bisect import bisect_left
from collections import Counter

BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0)
COMMITTED = "committed"


class Counts:
    def __init__(self) -> None:
        self.outcomes: Counter[str] = Counter()
        # Transactions by the first bound that they were within. The last has none.
        self.durations = [0] * (len(BOUNDS) + 1)
        self.seconds = 0.0
        self.retries = 0

    def add(self, outcome: str, messages: int, seconds: float, *, retried: bool) -> None:
        self.outcomes[outcome] += messages
        self.durations[bisect_left(BOUNDS, seconds)] += 1
        self.seconds += seconds
        self.retries += retried
