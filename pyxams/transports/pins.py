"""Keeps a broker from collecting an empty queue while a send to it is not yet committed.

Both brokers can delete a queue that has no message and no consumer, and neither counts a transaction's sends. The
commit then succeeds, and they are gone. A pin is whatever does count on that broker, and takes no message.
"""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pyxams.transports.link import Link

NOTHING = "1 = 0"
# A busy sender keeps its pins, and a queue that it has done with can still be collected.
_LINGER = 2.0
# Each refusal is a warning in the broker's log.
_REFUSAL_LINGER = 60.0


@dataclass(slots=True, eq=False)
class Pin:
    # The frames that remove it. None if the broker refused it.
    removal: bytes | None
    # For one that was placed without waiting for the answer.
    has_failed: Callable[[], object] = bool
    holds: int = 0
    until: float = 0.0


class Hold:
    """Some pins, which stay until `release`. `loose` names the queues that could not be pinned."""

    __slots__ = ("_lock", "_pins", "loose")

    def __init__(self, lock: threading.Lock) -> None:
        self._lock = lock
        self._pins: list[Pin] = []
        self.loose: list[str] = []

    def add(self, queue: str, pin: Pin) -> None:
        pin.holds += 1
        self._pins.append(pin)
        if pin.removal is None:
            self.loose.append(queue)

    def release(self) -> None:
        """May be called twice."""
        if self._pins:
            now = time.monotonic()
            with self._lock:
                pins, self._pins = self._pins, []
                for pin in pins:
                    pin.holds -= 1
                    pin.until = now + (_REFUSAL_LINGER if pin.removal is None else _LINGER)

    def __enter__(self) -> "Hold":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Pins:
    """Those of one link. They end with it."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._lock = threading.Lock()
        self._pins: dict[str, Pin] = {}
        self._replaced: list[Pin] = []
        self._next_sweep = 0.0
        link.chore = self._sweep

    def hold(self, queues: Iterable[str], place: Callable[[str], Pin]) -> Hold:
        # Before the lock, which a forked child may find taken for good.
        self._link.check()
        hold = Hold(self._lock)
        try:
            for queue in queues:
                with self._lock:
                    if (pin := self._pins.get(queue)) is not None and not pin.has_failed():
                        hold.add(queue, pin)
                        continue
                new = place(queue)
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
