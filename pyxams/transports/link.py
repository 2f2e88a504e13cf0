"""One socket to a broker, shared by threads, with heart-beats and a timeout on every wait.

A thread that waits for something reads the socket itself, which saves two thread switches a reply. Other waiters
sleep until it has read. A background thread sends heart-beats, and reads only while nobody else does.
"""

import contextlib
import math
import os
import socket
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Sized

from pyxams.errors import ConnectionLostError, Error, TransactionStateError
from pyxams.transports.polling import Poll, poller
from pyxams.transports.settings import ConnectionSettings, Endpoint
from pyxams.transports.sockets import open_socket

_TICK = 0.05
_LONGEST = 3600.0
_CHUNK = 256 * 1024
_LONG_BACKLOG = 200
# How often `read_ahead` looks at the socket, and how many messages it decodes: about a sync's worth of time.
_LOOK_AHEAD, _FEW = 0.002, 8
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
_FULL = "a broker that is out of memory or disk space blocks its producers like this"

_links: "weakref.WeakSet[Link]" = weakref.WeakSet()
_attended: "set[Link]" = set()


class Link:
    """`feed` gets the bytes that arrive, on one thread at a time. If it raises, the link fails with that error.

    What `feed` puts in `postponed` runs, in order and under the same rules, when a thread would next sleep on the
    socket. So a message that is not needed yet is decoded while the broker works, and not while it waits for us.
    """

    def __init__(self, endpoint: Endpoint, settings: ConnectionSettings, feed: Callable[[bytes], None]) -> None:
        self.endpoint = endpoint
        self.timeout = settings.timeout
        self.error: Error | None = None
        # Whether it failed by the broker's silence.
        self.timed_out = False
        self.postponed: deque[Callable[[], None]] = deque()
        # What the broker sends with no window. While one is long nothing is read ahead, so TCP holds the rest back.
        self.backlogs: dict[str, Sized] = {}
        # Gives whole frames to write, if any. The background thread calls it often, and it must not block.
        self.chore: Callable[[], bytes] = bytes
        # Set if the broker holds small writes back until the last is acknowledged, as Nagle's algorithm does.
        self.nagled = False
        self._unacknowledged = False
        self._feed = feed
        self._socket = open_socket(endpoint, settings)
        self._socket.setblocking(False)
        self._not_ready: tuple[type[OSError], ...] = (BlockingIOError,)
        if endpoint.tls:
            import ssl

            self._not_ready += (ssl.SSLWantReadError, ssl.SSLWantWriteError)
        self._alarm, self._alarm_button = socket.socketpair()
        self._alarm.setblocking(False)
        self._alarm_button.setblocking(False)
        self._number = self._socket.fileno()
        self._poll = poller(read=(self._number, self._alarm.fileno()))
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._sleepers = 0
        self._writing = threading.Lock()
        self._io = threading.Lock()  # a TLS socket must not read and write at once
        self._reading = False
        self._reads = 0
        self._looked_ahead = -math.inf
        self._last_read = self._last_write = time.monotonic()
        self._heartbeat: tuple[bytes, float, float] = (b"", 0, 0)
        self._failed = threading.Event()
        _links.add(self)
        threading.Thread(target=self._attend, name=f"pyxams link {endpoint}", daemon=True).start()

    def keep_alive(self, beat: bytes, *, every: float, silence: float) -> None:
        """Write `beat` after `every` idle seconds, and fail after `silence` seconds with no byte. 0 is never."""
        self._heartbeat = (beat, every, silence)

    def check(self) -> None:
        if self.error is not None:
            # A new object each time, since one that is raised again and again piles up tracebacks.
            raise type(self.error)(str(self.error)) from self.error.__cause__

    def write(self, data: bytes) -> None:
        if self.error is not None:
            self.check()
        with self._writing:
            try:
                self._write(data)
            except (OSError, ValueError) as error:
                self._salvage()
                self.fail(f"writing failed: {error}")
            except BaseException:
                self.fail("a write was interrupted")
                raise
        if self.error is not None:
            self.check()

    def wait(self, done: Callable[[], object], timeout: float | None, most: float = math.inf) -> bool:
        """Read until `done()` is true or the time is up. `done` must be quick and take no lock of the caller's.

        `most` limits how many of the postponed run after each read.
        """
        left = _LONGEST if timeout is None else timeout
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            if self.error is not None:
                if done():
                    return True
                self.check()
            leading = False
            try:
                with self._lock:
                    if done():
                        return True
                    if self.error is not None:
                        continue
                    if self._reading:
                        self._sleep(left)
                    else:
                        self._reading = leading = True
                if leading:
                    self._read(left, most)
            finally:
                if leading:
                    with self._lock:
                        self._reading = False
                        self._reads += 1
                        if self._sleepers:
                            self._changed.notify_all()
            if done():
                return True
            if left <= 0:
                return False
            left = deadline - time.monotonic()

    def read_ahead(self) -> None:
        """For a thread that is about to wait for another server. It does a little of what `wait` would do later."""
        if (self.postponed or time.monotonic() - self._looked_ahead > _LOOK_AHEAD) and not self._is_backed_up():
            self._looked_ahead = time.monotonic()
            with contextlib.suppress(Error):
                self.wait(bool, 0, _FEW)

    def expect(self, done: Callable[[], object], what: str) -> None:
        """Wait for an answer. Without it the two ends may disagree about their state, so the link fails."""
        try:
            if self.wait(done, self.timeout):
                return
        except BaseException:
            self.fail(f"interrupted while waiting for {what}")
            raise
        self._give_up(f"timed out after {self.timeout:g} s waiting for {what}; {_FULL}")
        self.check()

    def tick(self) -> float:
        """The pause of a thread that looks after it. Hundreds that woke all the time would monopolise the GIL."""
        beat, every, _ = self._heartbeat
        longest = min(1.0, every / 4 or 1.0) if beat else _TICK
        return max(_TICK, min(longest, _TICK * len(_attended) / 10))

    def has_unread(self) -> bool:
        return self.error is None and bool(poller(read=(self._number,))(0))

    def wake(self) -> None:
        """Make every waiter test its condition again."""
        if self.error is None:
            self._rouse()

    def fail(self, reason: str | Error) -> None:
        """Close the link. The first reason is the one that every later call raises."""
        if self.error is not None:
            return
        lost = ConnectionLostError(f"lost the connection to {self.endpoint}: {reason}")
        self.error = reason if isinstance(reason, Error) else lost
        with contextlib.suppress(OSError):
            # Not SSLSocket.shutdown, which would let a racing write go out as plain text.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)
        self._rouse()
        self._failed.set()

    def _give_up(self, reason: str) -> None:
        self.timed_out |= self.error is None
        self.fail(reason)

    def _rouse(self) -> None:
        with self._lock:
            self._changed.notify_all()
            if self._reading:
                with contextlib.suppress(OSError):
                    self._alarm_button.send(b"!")

    def _sleep(self, seconds: float) -> None:
        """Hold `_lock`."""
        self._sleepers += 1
        try:
            self._changed.wait(min(seconds, _LONGEST))
        finally:
            self._sleepers -= 1

    def _write(self, data: bytes) -> None:
        sent, size = 0, len(data)
        while sent < size and self.error is None:
            try:
                with self._io:
                    sent += self._socket.send(memoryview(data)[sent : sent + _CHUNK] if sent or size > _CHUNK else data)
                    self._unacknowledged = False
            except self._not_ready:
                if not poller(write=(self._number,))(1000 * min(self.timeout, _LONGEST)):
                    self._give_up(f"timed out after {self.timeout:g} s in which the broker read nothing; {_FULL}")
        self._last_write = time.monotonic()

    def _salvage(self) -> None:
        """The broker may have said why it hung up."""
        with contextlib.suppress(Error):
            self.wait(lambda: False, _TICK)

    def _read(self, timeout: float, most: float) -> None:
        """Either catch up or sleep, since catching up may be all that a waiter needs. With no time, do both."""
        postponed, ready = self.postponed, []
        catching_up = bool(postponed) or timeout <= 0
        if timeout <= 0 or not postponed:
            if self._unacknowledged:
                self._acknowledge()
            ready = self._poll(0 if timeout <= 0 else 1000 * min(timeout, _LONGEST))
        try:
            for number, _ in ready:
                self._receive(number)
            while catching_up and postponed and most:
                postponed.popleft()()
                most -= 1
        except Error as error:
            self.fail(error)
        except Exception as error:
            self.fail(f"reading failed: {error!r}")
        except BaseException:
            self.fail("a read was interrupted")
            raise

    def _receive(self, number: int) -> None:
        try:
            if number != self._number:
                self._alarm.recv(4096)
                return
            with self._io:
                data = self._socket.recv(65536)
        except self._not_ready:
            return
        if not data:
            self.fail("the broker closed it")
            return
        self._last_read = time.monotonic()
        self._unacknowledged = True
        if self.nagled:
            self._acknowledge()
        self._feed(data)

    def _acknowledge(self) -> None:
        """Linux delays an ACK in the hope of a write to carry it, and drops this option after each read."""
        self._unacknowledged = False
        if _QUICKACK is not None:
            try:
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            except OSError as error:
                self.fail(f"reading failed: {error!r}")

    def _attend(self) -> None:
        readable = poller(read=(self._number,))
        seen = -1
        _attended.add(self)
        with contextlib.suppress(Error):
            while self.error is None:
                tick = self.tick()
                if self._reading or seen != self._reads or self._is_backed_up():
                    seen = self._reads
                    self._failed.wait(tick)
                elif (self.postponed or readable(2000 * tick)) and seen == self._reads and not self._reading:
                    self.wait(lambda: False, 0)
                    seen += 1
                self._beat(readable)
        # Only this thread closes the sockets, and only when no other can be using their numbers.
        with self._lock:
            while self._reading:
                self._sleep(_LONGEST)
        _attended.discard(self)
        with self._writing:
            self._close_sockets()

    def _is_backed_up(self) -> bool:
        """Never during a write, since a broker that cannot answer stops reading."""
        return any(len(each) > _LONG_BACKLOG for each in self.backlogs.copy().values()) and not self._writing.locked()

    def _beat(self, readable: Poll) -> None:
        beat, every, silence = self._heartbeat
        now = time.monotonic()
        # Unread bytes mean that this process was paused, not that the broker is silent.
        if silence and now - self._last_read > silence and not readable(0):
            if not self._failed.wait(_TICK) and now - self._last_read > silence:
                self._give_up(f"no heart-beat for {silence:g} s")
        elif self._writing.acquire(blocking=False):
            try:
                if data := self.chore() or (every and now - self._last_write > every and beat):
                    self._write(data)
            except OSError as error:
                self.fail(f"writing failed: {error}")
            finally:
                self._writing.release()

    def disown(self) -> None:
        """A child must not speak on its parent's sockets, nor keep them open after the parent dies."""
        self.error = TransactionStateError("this connection belongs to the parent process; connect again after fork")
        self._close_sockets()

    def _close_sockets(self) -> None:
        for each in (self._socket, self._alarm, self._alarm_button):
            each.close()


def _disown_links() -> None:
    _attended.clear()
    for link in list(_links):
        link.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_links)
