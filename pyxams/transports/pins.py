"""Keeps a broker from collecting an empty queue while a send to it is not yet committed.

Both brokers can delete a queue that has no message and no consumer, and neither counts a transaction's sends. The
commit then succeeds, and they are gone. A pin is whatever does count on that broker, and takes no message.

It is taken before the send, and kept until two seconds after the commit. The private queues need none, since they
always hold a message.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Set
from dataclasses import dataclass

from pyxams.transports.link import Link

NOTHING = "1 = 0"
# A pin takes one of a queue's places for consumers, so on Artemis it is placed only where this many were free.
ROOM = 8
# A busy sender keeps its pins, and a queue that it has done with can still be collected.
_LINGER = 2.0
# Each refusal is a warning in the broker's log.
_RETRY_AFTER = 60.0


@dataclass(slots=True, eq=False)
class Pin:
    # The frames that remove it. None if the broker refused it.
    removal: bytes | None
    # For one that was placed without waiting for the answer.
    has_failed: Callable[[], object] = bool
    holds: int = 0
    until: float = 0.0

    def is_stale(self) -> object:
        return self.has_failed() if self.removal is not None else time.monotonic() > self.until


class Hold:
    """Some pins, which stay until `release`."""

    __slots__ = ("_lock", "_pins")

    def __init__(self, lock: threading.Lock) -> None:
        self._lock = lock
        self._pins: dict[str, Pin] = {}

    @property
    def loose(self) -> list[str]:
        """The queues that are known not to be pinned."""
        return [queue for queue, pin in self._pins.items() if pin.removal is None or pin.has_failed()]

    def add(self, queue: str, pin: Pin) -> None:
        pin.holds += 1
        self._pins[queue] = pin

    def release(self) -> None:
        """May be called twice."""
        if self._pins:
            now = time.monotonic()
            with self._lock:
                pins, self._pins = self._pins, {}
                for pin in pins.values():
                    pin.holds -= 1
                    if pin.removal is not None:
                        pin.until = now + _LINGER

    def __enter__(self) -> "Hold":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Pins:
    """Those of one link. They end with it."""

    def __init__(self, link: Link) -> None:
        # The queues that have had ROOM.
        self.roomy: deque[str] = deque(maxlen=1000)
        self._link = link
        self._lock = threading.Lock()
        self._pins: dict[str, Pin] = {}
        self._replaced: list[Pin] = []
        self._next_sweep = 0.0
        link.chore = self._sweep

    def hold(self, queues: Set[str], place: Callable[[str], Pin]) -> Hold:
        # Before the lock, which a forked child may find taken for good.
        self._link.check()
        hold = Hold(self._lock)
        try:
            for queue in queues:
                with self._lock:
                    if (pin := self._pins.get(queue)) is not None and not pin.is_stale():
                        hold.add(queue, pin)
                        continue
                new = place(queue)
                new.until = time.monotonic() + _RETRY_AFTER
                with self._lock:
                    hold.add(queue, new)
                    if (other := self._pins.get(queue)) is not None:
                        self._replaced.append(other)
                    self._pins[queue] = new
        except BaseException:
            hold.release()
            raise
        return hold

    def _sweep(self) -> bytes:
        if (now := time.monotonic()) < self._next_sweep:
            return b""
        self._next_sweep = now + _LINGER / 4
        with self._lock:
            idle = [queue for queue, pin in self._pins.items() if not pin.holds and pin.until < now]
            gone = [*map(self._pins.pop, idle), *(pin for pin in self._replaced if not pin.holds)]
            self._replaced = [pin for pin in self._replaced if pin.holds]
        return b"".join(pin.removal or b"" for pin in gone)
