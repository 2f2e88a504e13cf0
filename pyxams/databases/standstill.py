"""A task that waits for the lock of another task on its loop stops that loop, so the lock is never released."""

import contextlib
import sys
import time
from collections.abc import Callable, Collection, Iterator

from pyxams.databases.deadlines import deadlines
from pyxams.databases.link import DatabaseLink
from pyxams.errors import Error, UsageError

# Most statements are over by then, and cost the server no question.
_PERIOD = 0.2


def running_loop() -> object:
    # `get_running_loop` raises outside a loop, which costs more. The module may be half loaded.
    try:
        return sys.modules["asyncio"]._get_running_loop() if "asyncio" in sys.modules else None  # noqa: SLF001
    except AttributeError:
        return None


def refusal(what: object) -> UsageError:
    return UsageError(
        f"this task would wait for a lock in {what} that another task of its event loop holds, and so stop them both. "
        "Use pyxams.aio, where tasks wait their turn, or run the transaction with asyncio.to_thread"
    )


def waits_for(asker: DatabaseLink, waiter: DatabaseLink, holders: Collection[DatabaseLink]) -> bool:
    """Directly, or behind sessions that are someone else's."""
    seen, fresh = set[int](), {waiter.session_id} if waiter.session_id else set()
    while fresh:
        seen |= fresh
        fresh = {blocker for each in fresh for blocker in asker.blockers(each)} - seen
    return any(each.session_id in seen for each in holders)


@contextlib.contextmanager
def watching(is_stuck: Callable[[], bool], stop: Callable[[], None]) -> Iterator[None]:
    running = [True]

    def look() -> None:
        # A user who may not see locks is left with the timeout.
        with contextlib.suppress(Error):
            if is_stuck() and running:
                stop()
            elif running:
                deadlines.set(look, time.monotonic() + _PERIOD, look)

    deadlines.set(look, time.monotonic() + _PERIOD, look)
    try:
        yield
    finally:
        running.clear()
        deadlines.cancel(look)
