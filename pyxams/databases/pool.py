"""A database's connections: lent in turn, up to a limit, and closed when they have long been idle."""

import functools
import math
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from pyxams import waits
from pyxams.databases.link import DatabaseLink
from pyxams.databases.standstill import running_loop
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError

IDLE_SECONDS = 5.0
# Beyond the size, for our own requests. Every transaction may be waiting for a lock that one of these releases.
_RESERVE = 2
# How long a server's refusal of one more connection is taken for its limit.
_FULL_SECONDS = 5.0
# For a transaction that a loop has handed to a thread, and that may be committing there.
_ENDING = 1.0
_FULL = re.compile(r"too many (clients|connections)|connection slots|max_user_connections", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class PoolLimits:
    size: int = 16
    timeout: float = 30.0
    # The size is our own guess, which gives way where the application plainly needs more.
    stretches: bool = True


class Pool:
    def __init__(self, url: DatabaseUrl, connect: Callable[[], DatabaseLink], limits: PoolLimits) -> None:
        self.lock = threading.RLock()
        self.idle: list[tuple[DatabaseLink, float]] = []
        self.waiting: deque[threading.Condition] = deque()
        self._url = url
        self._connect = connect
        self._limits = limits
        self._workers = 0
        # With the thread that took each. Closing one frees its place, as giving it back does.
        self._lent: dict[DatabaseLink, int] = {}
        self._connecting = 0
        self._closing = False
        self._server_limit, self._server_limit_until = 0, -math.inf

    def make_room(self, workers: int) -> None:
        """For threads that are each to have a connection, or with a negative number no longer."""
        with self.lock:
            self._workers += workers * self._limits.stretches

    def take(self, patience: float | None, is_sound: Callable[[DatabaseLink], bool]) -> DatabaseLink:
        """For a transaction that has `patience` seconds left, or with None for one request of our own."""
        wait = self._limits.timeout if patience is None else min(patience, self._limits.timeout)
        deadline, own, thread = time.monotonic() + wait, patience is None, threading.get_ident()
        while True:
            link, connecting = None, False
            try:
                with self.lock:
                    if ((self.waiting and not own) or not self._has_room(own)) and not self._would_wait_for_itself():
                        self._queue(deadline, wait, own)
                    while self.idle:
                        if is_sound(link := self.idle.pop()[0]):
                            return self._lend(link, thread)
                        link.close()
                    self._connecting, connecting = self._connecting + 1, True
                link = self._connect()
                with self.lock:
                    self._connecting, connecting = self._connecting - 1, False
                    return self._lend(link, thread)
            except BaseException as error:
                if link is not None:
                    link.close()
                with self.lock:
                    self._connecting -= connecting
                    self._call_next()
                    others = len(self._takers()) + len(self.idle) + self._connecting
                    full = connecting and isinstance(error, ConnectionLostError) and _FULL.search(str(error))
                    if not (full and others) or time.monotonic() >= deadline:
                        raise
                    # Ours will come back, so wait for those.
                    self._server_limit, self._server_limit_until = others, time.monotonic() + _FULL_SECONDS

    def give_back(self, link: DatabaseLink, *, keep: bool) -> None:
        now = time.monotonic()
        with self.lock:
            self._lent.pop(link, None)
            self._call_next()
            if keep:
                self.idle.append((link, now))

    def write_off(self, link: DatabaseLink, loan: int) -> None:
        """Close a link whose return was interrupted, unless someone else has it by now."""
        with self.lock:
            if link.loans == loan:
                link.close()

    def turn_away(self) -> None:
        """No transaction waits any longer."""
        with self.lock:
            self._closing = True
            for turn in self.waiting:
                turn.notify()

    def trim(self) -> None:
        """The newest stays, for the next transaction."""
        # Closed under the lock, since a fork must find no SQLite file open.
        with self.lock:
            while len(self.idle) > 1 and time.monotonic() - self.idle[0][1] > IDLE_SECONDS:
                self.idle.pop(0)[0].close()

    def drop_idle(self) -> None:
        with self.lock:
            while self.idle:
                self.idle.pop()[0].close()

    def _lend(self, link: DatabaseLink, thread: int) -> DatabaseLink:
        link.loans += 1
        self._lent[link] = thread
        return link

    def _takers(self) -> list[int]:
        self._lent = {link: thread for link, thread in self._lent.items() if not link.closed}
        return list(self._lent.values())

    def _has_room(self, own: bool) -> bool:
        limit = self._limits.size + self._workers + _RESERVE * own
        if time.monotonic() < self._server_limit_until:
            limit = min(limit, max(1, self._server_limit - (not own)))
        return len(self._lent) + self._connecting < limit or len(self._takers()) + self._connecting < limit

    def _would_wait_for_itself(self) -> bool:
        """A loop that waits stops its tasks that have one. So does a thread that has suspended them all."""
        if not self._limits.stretches or time.monotonic() < self._server_limit_until:
            return False
        enough = 1 if running_loop() else self._limits.size + self._workers
        return self._takers().count(threading.get_ident()) >= enough

    def _is_held_by_this_loop(self) -> bool:
        return bool(running_loop()) and self._takers().count(threading.get_ident()) >= self._limits.size + self._workers

    def _queue(self, deadline: float, wait: float, own: bool) -> None:
        turn = threading.Condition(self.lock)
        waits.rouse_by(functools.partial(_rouse, turn))
        try:
            (self.waiting.appendleft if own else self.waiting.append)(turn)
            while (turned_away := self._closing and not own) or self.waiting[0] is not turn or not self._has_room(own):
                if turned_away:
                    raise ConnectionLostError(f"the connections to {self._url} are being closed")
                if not own and waits.is_called_off():
                    raise ConnectionLostError(f"the wait for a connection to {self._url} was cancelled")
                if not own and time.monotonic() > deadline - wait + _ENDING and self._is_held_by_this_loop():
                    raise ConnectionLostError(
                        f"all {len(self._lent)} connections to {self._url} are in use by tasks of this event loop, "
                        "which waiting would stop. Use pyxams.aio, where tasks wait their turn, or raise pool_size"
                    )
                if (left := deadline - time.monotonic()) <= 0:
                    raise ConnectionLostError(
                        f"all {len(self._lent)} connections to {self._url} are in use, and none came free in "
                        f"{wait:.3g} s; {self._cure()}"
                    )
                # Nobody calls when a closed connection frees its place. Hundreds who all looked would jam the lock.
                turn.wait(min(left, 0.5 if self.waiting[0] is turn or running_loop() else 3600.0))
        finally:
            if turn in self.waiting:
                self.waiting.remove(turn)
            self._call_next()

    def _cure(self) -> str:
        if time.monotonic() < self._server_limit_until:
            return "the server allows no more"
        return "end transactions sooner, or raise the resource's pool_size or pool_timeout"

    def _call_next(self) -> None:
        if self.waiting:
            self.waiting[0].notify()


def _rouse(turn: threading.Condition) -> None:
    with turn:
        turn.notify()
