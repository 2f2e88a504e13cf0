"""What keeps coroutines honest: a forgotten await must not commit, and one that never waits must still yield."""

import asyncio
import functools
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, cast

from pyxams.calls import NotRunError
from pyxams.databases.standstill import running_loop

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Coroutine[Any, Any, Any]])

Work = Callable[[], Coroutine[Any, Any, _T]]

_TURN = 0.005


class Unstarted(dict[object, str]):
    """The calls of one transaction that have been made and not yet awaited, each with its name."""

    def expect(self, name: str, work: Work[_T]) -> Coroutine[Any, Any, _T]:
        self[work] = name
        coroutine = self._start(work)
        # For Python's own warning.
        coroutine.__qualname__ = name  # type: ignore[attr-defined]
        return coroutine

    async def complaint(self) -> NotRunError | None:
        """Of those that nobody is going to await. They are then forgotten."""
        if self:
            # One that was made a task starts now.
            await asyncio.sleep(0)
        if not self:
            return None
        name = next(iter(self.values()))
        self.clear()
        return NotRunError(f"{name}() was called and never awaited, so its work is not in the transaction")

    async def _start(self, work: Work[_T]) -> _T:
        self.pop(work, None)
        return await work()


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


class _Breath:
    def __init__(self) -> None:
        self._since = 0.0

    def is_due(self) -> bool:
        """For a call that will not wait. Whether it should first let other tasks run."""
        now, loop = time.monotonic(), running_loop()
        if self._since and now - self._since > _TURN and loop:
            self._since = 0.0
            return True
        self._since = self._since or now
        return False


breath = _Breath()
