"""Handlers that run on a loop. The workers are the blocking ones, and each serves its handler's task."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from pyxams.aio import hosting, visits
from pyxams.aio.hosting import Venue, stray
from pyxams.aio.strand import Strand, finish, tell
from pyxams.aio.visits import Visit, visiting
from pyxams.calls import check_handler
from pyxams.errors import UsageError
from pyxams.manager.manager import TransactionManager, runtime_of
from pyxams.manager.transactions import current
from pyxams.manager.workers.job import LoopHandler

# For a cancelled handler to run its own clean-up.
_UNWINDING = 3.0


class Stop(Protocol):
    """An event of asyncio's or of threading's."""

    def is_set(self) -> bool: ...


class Shift:
    """One call of `consume` or `run`. It stands in for the caller's `stop` event."""

    def __init__(self, loop: asyncio.AbstractEventLoop, stop: Stop | None = None) -> None:
        if stop is not None and not hasattr(stop, "is_set"):
            raise UsageError(f"stop is an asyncio.Event, not {type(stop).__name__}")
        self.venue = Venue(loop)
        self.stopping = False
        self._stop = stop

    def is_set(self) -> bool:
        stopped = self.stopping or (self._stop is not None and self._stop.is_set())
        return stopped or self.venue.is_cancelled or self.venue.loop.is_closed()

    async def work(self, consume: Callable[[], None]) -> None:
        """If this is cancelled, so are the handlers. Commits that have begun run to their end."""
        try:
            await finish(Strand().begin(consume), lambda _: self.venue.cancel())
        finally:
            await self.dismiss()

    async def dismiss(self) -> None:
        """Of handlers whose transactions were rolled back under them."""
        self.venue.cancel()
        if self.venue.tasks:
            await asyncio.wait(self.venue.tasks, timeout=_UNWINDING)


class TaskHandler(LoopHandler):
    def __init__(
        self, manager: TransactionManager, function: Callable[[Any], object], shift: Callable[[], Shift]
    ) -> None:
        check_handler(function, "a handler", or_async=True)
        self.function = function
        self._manager = manager
        self._shift = shift

    def __call__(self, message: Any) -> object:
        venue, strand = self._shift().venue, Strand.borrowing()
        managed = current.required(runtime_of(self._manager), "a handler")
        visits.lodge(self._manager, managed, strand, venue.loop)
        visit = Visit(managed.top, strand)
        try:
            return venue.host(
                strand, lambda: visiting(visit, lambda: hosting.handle(self.function, message)), managed.deadline
            )
        except asyncio.CancelledError as error:
            if managed.overdue():
                managed.check_working()
            if venue.is_cancelled or venue.loop.is_closed():
                raise
            raise stray(error) from error
        finally:
            visit.end()


@contextlib.contextmanager
def background_loop() -> Iterator[asyncio.AbstractEventLoop]:
    """For a blocking caller. A handler that holds up this loop cannot keep that from stopping."""
    loop, done = asyncio.new_event_loop(), asyncio.Event()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(done.wait())

    (thread := threading.Thread(target=run, name="pyxams loop", daemon=True)).start()
    try:
        yield loop
    finally:
        tell(loop, done.set)
        thread.join(_UNWINDING)
