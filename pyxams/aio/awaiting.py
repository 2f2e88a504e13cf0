"""What keeps coroutines honest: a forgotten await must not commit, and one that never waits must still yield."""

import asyncio
import functools
import time
from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeVar, cast

from pyxams.calls import NotRunError
from pyxams.databases.standstill import running_loop

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Coroutine[Any, Any, Any]])

Work = Callable[[], Coroutine[Any, Any, _T]]

_TURN = 0.005
# Enough for a call to start inside a `wait_for` inside a `gather`.
_TURNS_TO_START = 4

# Each gives a way to wait if this is blocking code that a library runs on the loop, as SQLAlchemy does.
bridges: list[Callable[[], Callable[[Any], Any] | None]] = []


class Wrapped(Coroutine[Any, Any, _T]):
    """A coroutine that can have methods of its own."""

    def __init__(self, coroutine: Coroutine[Any, Any, _T]) -> None:
        self._coroutine = coroutine

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *details: Any) -> Any:
        return self._coroutine.throw(*details)

    def close(self) -> None:
        self._coroutine.close()

    def __await__(self) -> Generator[Any, None, _T]:
        return self._coroutine.__await__()


class Unstarted(dict[object, str]):
    """The calls of one transaction that have been made and not yet awaited, each with its name."""

    def expect(self, name: str, work: Work[_T], lost: Callable[[], object]) -> Coroutine[Any, Any, _T]:
        """`lost` is called if it is cancelled before it starts."""
        self[work] = name
        coroutine = self._start(work)
        # For Python's own warning.
        coroutine.__qualname__ = name  # type: ignore[attr-defined]
        return _Expected(coroutine, lambda: self.pop(work, None) and lost())

    async def let_start(self) -> None:
        """Those that were made tasks."""
        for _ in range(_TURNS_TO_START):
            if self:
                await asyncio.sleep(0)

    def complaint(self) -> NotRunError | None:
        """Of those that are left, which are then forgotten."""
        if not self:
            return None
        name = next(iter(self.values()))
        self.clear()
        return NotRunError(f"{name}() was called and never awaited, so its work is not in the transaction")

    async def _start(self, work: Work[_T]) -> _T:
        self.pop(work, None)
        return await work()


class _Expected(Wrapped[_T]):
    def __init__(self, coroutine: Coroutine[Any, Any, _T], on_throw: Callable[[], object]) -> None:
        self._coroutine, self._on_throw = coroutine, on_throw

    def throw(self, *details: Any) -> Any:
        self._on_throw()
        return super().throw(*details)


class _Noticed:
    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, owner: Any, _: type) -> Any:
        if owner is None:
            return self._method

        def call(*arguments: Any, **options: Any) -> Any:
            work = functools.partial(self._method, owner, *arguments, **options)
            return owner._expect(self._method.__name__, work)  # noqa: SLF001

        return call


def noticed(method: _F) -> _F:
    """Each call goes through its object's `_expect` as it is made, which is before any await."""
    return cast(_F, _Noticed(method))


def without_a_loop(work: Work[_T]) -> _T:
    """Run what only awaits strands, which block when there is no loop."""
    try:
        work().send(None)
    except StopIteration as end:
        return cast(_T, end.value)
    raise AssertionError("it has suspended")


class _Sent(Coroutine[Any, Any, None]):
    """Awaiting it does nothing, and neither does forgetting to."""

    def send(self, value: Any) -> Any:
        raise StopIteration

    def throw(self, kind: Any, value: Any = None, traceback: Any = None) -> Any:
        raise value or kind

    def close(self) -> None:
        """It holds nothing."""

    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


def sent_by_blocking(work: Work[None]) -> Coroutine[Any, Any, None] | None:
    """Code that cannot await has its send made now. None for code that can."""
    if not running_loop():
        without_a_loop(work)
        return _Sent()
    for bridge in bridges:
        if wait := bridge():
            wait(work())
            return _Sent()
    return None


class _Breath:
    def __init__(self) -> None:
        self._since = 0.0

    def is_due(self) -> bool:
        """For a call that does not wait. Whether it should let other tasks run."""
        now, loop = time.monotonic(), running_loop()
        if self._since and now - self._since > _TURN and loop:
            self._since = 0.0
            return True
        self._since = self._since or now
        return False


breath = _Breath()
