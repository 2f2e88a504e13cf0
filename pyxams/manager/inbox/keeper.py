"""The thread that looks after the table for one handler: it stamps, raises the counter, and sweeps."""

import logging
import math
import threading
import time
from collections import deque

from pyxams.databases.database import Database
from pyxams.errors import Error
from pyxams.manager.inbox.table import InboxTable, KeptRow
from pyxams.manager.resources.named import NamedDatabase

logger = logging.getLogger("pyxams.consume")

# Seconds from one epoch to the next. A worker that does not notice a new one in that time has to try a message again.
PERIOD = 5.0
# A crash leaves unstamped what was settled in this time.
_STAMP_EVERY = 0.1
# A counter that seems to be kept for longer has met a clock that was set back.
_LONGEST_KEPT = 600.0


class Keeper:
    """Its workers `join` and `leave`. It has connections of its own, so it never waits for a handler's."""

    def __init__(self, resource: NamedDatabase) -> None:
        self.resource = resource
        # The counter at some moment before now, or 0 until the table is open.
        self.latest = 0
        self._members = 0
        self._settled: deque[str] = deque()
        self._refusals: deque[tuple[str, str]] = deque()
        # The epoch at which our last stamp can be swept, and the one that a running handler cannot do without.
        self._owed = self._needed = 0
        self._to_sweep = self._swept = 0
        self._has_stamped = False
        self._wake = threading.Event()
        self._lock = threading.Lock()

    def join(self) -> None:
        with self._lock:
            if not self._members:
                shared = self.resource.database
                self.table = table = InboxTable(Database(shared.url, timeout=shared.timeout, private=True))
                try:
                    table.open()
                    self.refresh()
                except BaseException:
                    table.database.close()
                    raise
                # For what a predecessor left.
                self._owed = self.latest + 2
                self._stopping = threading.Event()
                self._thread = threading.Thread(target=self._run, name="pyxams inbox", daemon=True)
                self._thread.start()
            self._members += 1

    def leave(self) -> None:
        with self._lock:
            self._members -= 1
            if not self._members:
                self._stopping.set()
                self._wake.set()
                self._thread.join(self.table.database.timeout)
                self.table.database.close()

    def stamp(self, keys: list[str]) -> None:
        """Only once the broker has confirmed."""
        self._settled.extend(keys)
        self._wake.set()

    def fetch(self, key: str) -> KeptRow | None:
        """The row, without its outputs if it is only waiting for our stamp. A queue can have one id twice."""
        has_left = key in self._settled.copy()
        kept = self.table.fetch(key)
        return kept._replace(row=kept.row._replace(outputs="[]")) if kept and has_left else kept

    def note_refusal(self, key: str, text: str) -> None:
        self._refusals.append((key, text))
        self._wake.set()

    def has_outdated(self, own: int) -> bool:
        """Whether the database would now refuse a worker with that epoch."""
        self.refresh()
        return self.latest - own not in (0, 1)

    def hold_back(self, epoch: int) -> None:
        """For a running handler whose worker cannot renew its own epoch, and would be refused after this one."""
        self._needed = epoch

    def make_time(self, seconds: float) -> None:
        """For the next try of a refused run. One that keeps the GIL stops the threads that would renew its epoch."""
        if seconds >= PERIOD:
            kept = min(2 * seconds, _LONGEST_KEPT)
            logger.warning(
                "a handler ran for %.3g s in which its worker could not renew its epoch. Its work is rolled back, and "
                "the inbox's counter is kept for %.3g s for another try",
                seconds,
                kept,
            )
            self.table.keep_epoch(self.latest, kept)

    def refresh(self) -> int:
        """Read the counter, and raise it if that is due. Any thread may call."""
        table, (needed, self._needed) = self.table, (self._needed, 0)
        reading = table.read_epoch()
        is_due = not -_LONGEST_KEPT - PERIOD < reading.age < PERIOD
        if reading.is_astray or (is_due and needed != reading.epoch < self._owed):
            table.raise_epoch(reading.epoch)
            reading = table.read_epoch()
            self._to_sweep = reading.epoch
        elif needed == reading.epoch:
            table.keep_epoch(needed)
        if reading.epoch != self.latest:
            self.latest = table.read_epoch(firm=True).epoch
        return reading.epoch

    def _run(self) -> None:
        stopping, looked, level = self._stopping, -math.inf, logging.WARNING
        while True:
            self._wake.clear()
            last = stopping.is_set()
            try:
                self._write()
                if not last and time.monotonic() - looked >= PERIOD / 5:
                    looked = time.monotonic()
                    self._tend()
                level, pause = logging.WARNING, _STAMP_EVERY
            except Error as error:
                # With SQLite, that is any handler that takes a while.
                if getattr(error, "reason", "") != "locked":
                    logger.log(level, "cannot look after the inbox for now: %s", error)
                    level = logging.DEBUG
                pause = PERIOD / 10
            if last:
                return
            stopping.wait(pause)
            if not self._settled:
                self._wake.wait(PERIOD / 5)

    def _write(self) -> None:
        if keys := list(self._settled.copy()):
            self.table.stamp(keys)
            self._has_stamped = True
            for _ in keys:
                self._settled.popleft()
        while self._refusals:
            self.table.note_refusal(*self._refusals[0])
            self._refusals.popleft()

    def _tend(self) -> None:
        epoch = self.refresh()
        if self._has_stamped:
            # Only a reading from after a stamp is sure not to be behind it.
            self._owed, self._has_stamped = epoch + 2, False
        # Whoever raised the counter to what we owe may not have got as far as sweeping.
        if self._to_sweep or self._swept < self._owed <= epoch:
            self.table.sweep(epoch := min(epoch, self.latest))
            self._to_sweep, self._swept = 0, epoch
        self.table.database.pool.trim()
