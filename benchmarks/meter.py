"""The clock inside a Python worker. Relay.java keeps the same one."""

import cProfile
import json
import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Job:
    """Handle `lead` messages untimed and then `count` timed, from each of `sources`.

    After each number of timed messages in `pauses`, a Python worker stops its clock and waits for the word again.
    """

    driver: str
    url: str
    database: str | None
    folder: str
    sources: list[str]
    sink: str
    lead: int
    count: int
    batch: int = 1
    last_resource: bool = False
    inbox: bool = False
    tuned: bool = False
    tasks: int = 1
    pause: float = 0.0
    profile: str | None = None
    pauses: list[int] = field(default_factory=list)


class Meter:
    """A driver calls `mark` at one point of every transaction, and adds to `handled`."""

    def __init__(self, job: Job) -> None:
        self.handled = 0
        self._job = job
        self._cycles: list[float] = []
        self._marked: float | None = None
        self._pauses = set(job.pauses)
        self._first = self._messages = self._switches = 0
        self._cpu = self._stall = 0.0
        self._has_word = False
        self._profile = cProfile.Profile() if job.profile else None

    def mark(self) -> bool:
        """False once enough is timed."""
        if self._messages:
            return False
        if self._marked is None:
            if self.handled < self._job.lead:
                return True
            self._start()
            self._marked = time.perf_counter()
        else:
            earlier, self._marked = self._marked, time.perf_counter()
            self._cycles.append(self._marked - earlier)
        if self.handled - self._first in self._pauses:
            _await_word()
            self._marked = time.perf_counter()
        if self.handled - self._first < self._job.count:
            return True
        self._stop()
        return False

    def await_word_now(self) -> None:
        _await_word()
        self._has_word = True

    def note_stall(self, seconds: float) -> None:
        """An event loop was that late."""
        if self._marked is not None and not self._messages:
            self._stall = max(self._stall, seconds)

    def __iter__(self) -> Iterator[int]:
        """For drivers with one message a transaction."""
        while self.mark():
            yield self.handled
            self.handled += 1

    def result(self) -> dict[str, Any]:
        lane = {"handled": self.handled, "messages": self._messages, "cycles": self._cycles}
        return {"lanes": [lane], "cpu": self._cpu, "switches": self._switches, "stall": self._stall}

    def _start(self) -> None:
        if not self._has_word:
            _await_word()
        self._first, self._cpu, self._switches = self.handled, time.process_time(), _switches()
        if self._profile:
            self._profile.enable()

    def _stop(self) -> None:
        self._messages = self.handled - self._first
        self._cpu, self._switches = time.process_time() - self._cpu, _switches() - self._switches
        if self._profile and self._job.profile:
            self._profile.dump_stats(self._job.profile)


def _await_word() -> None:
    print(json.dumps({"ready": True}), flush=True)
    if not sys.stdin.readline():
        raise SystemExit("the harness has gone")


def _switches() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw
