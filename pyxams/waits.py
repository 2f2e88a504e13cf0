"""Letting a cancelled task end the wait of the thread that works for it. Only waits that are safe to cut short ask."""

import threading
from collections.abc import Callable
from typing import Protocol

_SLICE = 0.1


class Waiter(Protocol):
    called_off: bool
    # Makes the present wait look at that. It may block.
    rouse: Callable[[], object]


class _Watch(threading.local):
    waiter: Waiter | None = None


_watch = _Watch()


def watch(waiter: Waiter | None) -> Waiter | None:
    """From now on this thread waits for that one. Gives the one before."""
    earlier, _watch.waiter = _watch.waiter, waiter
    return earlier


def is_called_off() -> bool:
    return _watch.waiter is not None and _watch.waiter.called_off


def rouse_by(rouse: Callable[[], object]) -> None:
    if _watch.waiter is not None:
        _watch.waiter.rouse = rouse


def sliced(seconds: float) -> float:
    """For a wait that cannot be roused: how long to sleep before asking again."""
    return seconds if _watch.waiter is None else min(seconds, _SLICE)
