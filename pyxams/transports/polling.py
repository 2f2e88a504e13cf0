"""Waiting for sockets. `selectors` would do, but its bookkeeping costs more than the system call."""

import select
from collections.abc import Callable

# Takes the milliseconds to wait, and gives a pair that starts with the number of each socket that is ready.
Poll = Callable[[float], list[tuple[int, int]]]


def poller(*, read: tuple[int, ...] = (), write: tuple[int, ...] = ()) -> Poll:
    """For one thread at a time."""
    if not hasattr(select, "poll"):
        return lambda wait: [(each, 0) for ready in select.select(read, write, write, wait / 1000) for each in ready]
    watched = select.poll()
    for number in {*read, *write}:
        watched.register(number, select.POLLIN * (number in read) | select.POLLOUT * (number in write))
    return watched.poll
