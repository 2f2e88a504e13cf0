"""Running the blocking core for tasks. A cancellation never lands in it: the task waits, and is cancelled after."""

import asyncio
import contextlib
import contextvars
import queue
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast

from pyxams import waits
from pyxams.aio.crew import crew
from pyxams.databases.standstill import running_loop

_T = TypeVar("_T")


class Errand(Generic[_T]):
    """One call, in its caller's context."""

    __slots__ = (
        "_caller",
        "_context",
        "_function",
        "_waiter",
        "called_off",
        "error",
        "is_done",
        "is_running",
        "result",
        "rouse",
    )
    result: _T

    def __init__(
        self, function: Callable[[], _T], caller: asyncio.AbstractEventLoop | threading.Event | None = None
    ) -> None:
        self.error: BaseException | None = None
        self.is_running = self.is_done = self.called_off = False
        self.rouse: Callable[[], object] = bool
        self._caller = caller
        self._function = function
        self._context = contextvars.copy_context()
        self._waiter: asyncio.Future[None] | None = None

    def run(self) -> None:
        earlier, self.is_running = waits.watch(self), True
        try:
            self.result = self._context.run(self._function)
        except BaseException as error:
            self.error = error
        finally:
            waits.watch(earlier)
            self.is_done = True

    def call_off(self) -> None:
        """End any wait that may be cut short. A commit has none."""
        self.called_off = True

    def outcome(self) -> _T:
        if self.error is not None:
            raise self.error
        return self.result

    def block(self) -> bool:
        """Wait, if it was posted from a thread with no loop."""
        return isinstance(self._caller, threading.Event) and self._caller.wait()

    def waiter(self) -> asyncio.Future[None]:
        """For the task that has posted it. A cancellation uses one up, so each wait has its own."""
        self._waiter = asyncio.get_running_loop().create_future()
        return self._waiter

    def tell(self) -> None:
        if isinstance(self._caller, threading.Event):
            self._caller.set()
        elif self._caller is not None:
            tell(self._caller, self._wake)

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)


class Strand:
    """Runs errands one after another. It has a thread only while it has errands, or is told to keep it."""

    def __init__(self) -> None:
        self.is_borrowing = False
        self.thread: threading.Thread | None = None
        self._errands: queue.SimpleQueue[Errand[Any] | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._pending: set[Errand[Any]] = set()
        self._has_thread = False
        self._kept: tuple[float, Callable[[], object]] | None = None

    @classmethod
    def borrowing(cls) -> Self:
        """One that runs on this thread, which must `serve` it and then call `give_back`."""
        strand = cls()
        strand.is_borrowing = strand._has_thread = True
        strand.thread = threading.current_thread()
        return strand

    def keep(self, until: float, expire: Callable[[], object]) -> None:
        """From an errand: stay on this thread until `release`, or else until that time, and then call `expire`."""
        self._kept = (until, expire)

    def release(self) -> None:
        self._kept = None

    def post(self, errand: Errand[Any]) -> None:
        with self._lock:
            if not self._has_thread:
                crew.start(self._work)
                self._has_thread = True
            self._pending.add(errand)
            self._errands.put(errand)

    def begin(self, function: Callable[[], _T]) -> Errand[_T]:
        """Post it for this task to `finish`. Outside a loop that blocks, and never suspends."""
        self.post(errand := Errand(function, cast(asyncio.AbstractEventLoop, running_loop()) or threading.Event()))
        return errand

    def call(self, function: Callable[[], _T]) -> _T:
        """For a thread that may block."""
        (errand := self.begin(function)).block()
        return errand.outcome()

    def call_off(self) -> None:
        for errand in self._pending.copy():
            errand.call_off()

    def drain(self) -> None:
        """Block until what is posted has run."""
        if self._pending:
            self.call(bool)

    async def run(self, function: Callable[[], _T], on_cancel: Callable[[Errand[_T]], object] | None = None) -> _T:
        return await finish(self.begin(function), on_cancel)

    def if_idle(self, attempt: Callable[[], bool]) -> bool:
        """Make it on this thread, with no errand before it or beside it."""
        with self._lock:
            return not self._pending and attempt()

    def serve(self, seconds: float) -> None:
        """Run the next errand, if one comes in that time and before a `nudge`."""
        if (errand := self._turn(seconds)) is not None:
            errand.tell()

    def nudge(self) -> None:
        self._errands.put(None)

    def give_back(self) -> None:
        self.is_borrowing = False
        if (tell_last := self._work()) is not None:
            tell_last()

    def _turn(self, seconds: float) -> Errand[Any] | None:
        try:
            errand = self._errands.get(timeout=min(3600.0, max(0.0, seconds)))
        except queue.Empty:
            return None
        if errand is not None:
            errand.run()
            with self._lock:
                self._pending.discard(errand)
        return errand

    def _work(self) -> Callable[[], object] | None:
        self.thread, errand = threading.current_thread(), None
        while True:
            with self._lock:
                if not self._pending and self._kept is None:
                    self._has_thread, self.thread = False, None
                    return errand.tell if errand else None
            if errand is not None:
                errand.tell()
            if (kept := self._kept) is not None and time.monotonic() >= kept[0]:
                self._kept = None
                self.post(Errand(kept[1]))
            errand = self._turn(kept[0] - time.monotonic() if kept else 0.0)


async def finish(errand: Errand[_T], on_cancel: Callable[[Errand[_T]], object] | None = None) -> _T:
    """Wait for it however often this task is cancelled. Its error, if any, is then the cancellation's cause."""
    try:
        if not errand.block():
            await errand.waiter()
    except asyncio.CancelledError as cancellation:
        if on_cancel is not None:
            on_cancel(errand)
        with _shield():
            while not errand.is_done:
                with contextlib.suppress(asyncio.CancelledError):
                    await errand.waiter()
        raise cancellation from errand.error
    return errand.outcome()


def _shield() -> contextlib.AbstractContextManager[object]:
    """A scope of AnyIO's, as Starlette has, would cancel again at each turn of the loop, and so keep a core busy."""
    anyio = sys.modules.get("anyio")
    return anyio.CancelScope(shield=True) if anyio else contextlib.nullcontext()


async def opening(strand: Strand, function: Callable[[], _T], close: Callable[[_T], object]) -> _T:
    """A task that is cancelled goes on at once, and what was opened for it is closed."""
    errand = strand.begin(function)
    try:
        await errand.waiter()
    except BaseException:
        errand.call_off()
        strand.post(Errand(lambda: errand.error or close(errand.result)))
        raise
    return errand.outcome()


def tell(loop: asyncio.AbstractEventLoop, callback: Callable[[], object]) -> None:
    # A loop that has closed has nobody left to hear.
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(callback)
