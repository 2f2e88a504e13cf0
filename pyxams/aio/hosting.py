"""The other direction: a thread of the core has the loop run a handler, listener or callback, and works for it."""

import asyncio
import contextvars
import inspect
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any

from pyxams.aio.strand import Strand, opening, tell
from pyxams.calls import is_async

_LOOK_AGAIN = 0.5

_host: contextvars.ContextVar[Strand | None] = contextvars.ContextVar("pyxams_host", default=None)


class StrayCancellationError(Exception):
    """The application's code ended in a cancellation that was not ours, such as that of a task which it awaited."""


class Venue:
    """A loop and a context in which tasks are run."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.tasks: set[asyncio.Task[None]] = set()
        self.is_cancelled = False
        self._context = contextvars.copy_context()

    def cancel(self) -> None:
        """On the loop. No later task runs either."""
        if not self.is_cancelled:
            self.is_cancelled = True
            for task in self.tasks:
                task.cancel()

    def host(self, strand: Strand, work: Callable[[], Awaitable[object]], deadline: float = math.inf) -> Any:
        """Serve the borrowing strand until the work has ended. It is cancelled at the deadline.

        CancelledError says that its task was cancelled, or that the loop has gone.
        """
        context = self._context.copy()
        # Such as the span of the message.
        context.run(_take_over, contextvars.copy_context(), strand)
        guest = _Guest(self, strand, work)
        try:
            self.loop.call_soon_threadsafe(guest.start, context)
            while not guest.has_ended and not self.loop.is_closed():
                if (left := deadline - time.monotonic()) <= 0:
                    deadline = math.inf
                    tell(self.loop, guest.cancel)
                strand.serve(min(left, _LOOK_AGAIN))
        except RuntimeError:
            if not self.loop.is_closed():
                raise
        finally:
            strand.give_back()
        if guest.error is not None:
            raise guest.error
        return guest.result


class _Guest:
    def __init__(self, venue: Venue, strand: Strand, work: Callable[[], Awaitable[object]]) -> None:
        self.has_ended = False
        self.result: object = None
        # Until it is known to have run to its end.
        self.error: BaseException | None = asyncio.CancelledError()
        self._venue, self._strand, self._work = venue, strand, work

    def start(self, context: contextvars.Context) -> None:
        self._task = task = self._venue.loop.create_task(self._run(), context=context)
        self._venue.tasks.add(task)
        task.add_done_callback(self._end)
        if self._venue.is_cancelled:
            task.cancel()

    def cancel(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        try:
            self.result, self.error = await self._work(), None
        except asyncio.CancelledError as error:
            self.error = error if (task := asyncio.current_task()) and task.cancelling() else stray(error)
        except GeneratorExit:
            raise
        except BaseException as error:
            # SystemExit too, which would otherwise stop the loop under every other transaction.
            self.error = error

    def _end(self, task: asyncio.Task[None]) -> None:
        self._venue.tasks.discard(task)
        self.has_ended = True
        self._strand.nudge()


def stray(cancellation: BaseException) -> StrayCancellationError:
    error = StrayCancellationError("it was cancelled, or awaited something that was")
    error.__cause__ = cancellation
    return error


async def handle(function: Callable[[Any], object], argument: object) -> object:
    """A plain function gets a thread, as by `to_thread`. It may also be a lambda round a coroutine function."""
    result = function(argument) if is_async(function) else await opening(Strand(), lambda: function(argument), bool)
    return await result if inspect.isawaitable(result) else result


async def close_beside(
    close: Callable[[], object], strands: list[Strand], venues: list[Venue], *, cancelled: bool
) -> None:
    """Close once the strands have done their work. It waits for the venues' tasks, which a cancellation reaches too."""

    def cancel(_: object = None) -> None:
        for venue in venues:
            tell(venue.loop, venue.cancel)

    def in_turn() -> None:
        for strand in strands:
            strand.drain()
        close()

    for strand in strands:
        strand.call_off()
    if cancelled:
        cancel()
    # Closing waits for the thread of every handler and listener but the one that does it.
    host = _host.get()
    await (host if host is not None and host.is_borrowing else Strand()).run(in_turn, cancel)


def _take_over(other: contextvars.Context, strand: Strand) -> None:
    for variable, value in other.items():
        variable.set(value)
    _host.set(strand)
