"""Users' functions are called for their effects. One that only hands back a promise of them has done nothing."""

import functools
import inspect
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator
from contextlib import AbstractContextManager
from types import CodeType
from typing import Any, Generic, TypeVar, cast

from pyxams.errors import CannotCommitError, Reject, Retry, UsageError

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])

_DEFERRING = inspect.CO_COROUTINE | inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR
_DEFERRED = (Awaitable, Generator, AsyncGenerator)
_CURE = (
    "pyxams neither awaits nor iterates it, so its work would not be in the transaction. Use a plain function, "
    "or pyxams.aio for an async def"
)


class NotRunError(UsageError):
    """Every later call would end the same way, so a worker stops."""


class NotRunBeforeCommitError(NotRunError, CannotCommitError):
    """The transaction was asked to commit, and rolled back."""


def is_async(function: object) -> bool:
    return bool(_flags(function) & inspect.CO_COROUTINE)


def check_plain(function: object, role: str, *, or_async: bool = False) -> None:
    """Refuse what is known by its definition. `ran` catches the same behind a lambda or a decorator."""
    if not callable(function):
        raise UsageError(f"{role} is a function, not {type(function).__name__}")
    if _flags(function) & _DEFERRING and not (or_async and is_async(function)):
        raise NotRunError(f"{role} is a {'' if or_async else 'coroutine or '}generator function; {_CURE}")


def _flags(function: object) -> int:
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return code.co_flags if isinstance(code, CodeType) else 0


def ran(result: _T, role: str) -> _T:
    """Give the result of a user's function, unless it stands for work that is yet to be done."""
    if result is None or not isinstance(result, _DEFERRED):
        return result
    if isinstance(result, Coroutine | Generator):
        # Or Python would warn later, from wherever it is collected.
        result.close()
    raise NotRunError(f"{role} returned an awaitable or a generator ({type(result).__name__}); {_CURE}")


def check_handler(function: object, role: str, *, or_async: bool = False) -> None:
    """One that cannot take a message would send the whole queue to the dead-letter queue."""
    check_plain(function, role, or_async=or_async)
    # A decorator may have copied the stated signature of what it wraps.
    if (inspect.isfunction(function) or inspect.ismethod(function)) and not hasattr(function, "__signature__"):
        try:
            inspect.signature(function, follow_wrapped=False).bind(None)
        except TypeError as error:
            raise UsageError(f"{role} is called with one argument, the message: {error}") from None


def handled(result: object, role: str) -> None:
    """`ran` for a handler or listener. One that returns a `Reject` or `Retry` did not mean to commit."""
    if result is not None and isinstance(ran(result, role), Reject | Retry):
        raise cast(Exception, result)


class Block(Generic[_T]):
    """A `with` block that is also a decorator. It can serve many threads, and be entered again inside itself."""

    def __init__(self, make: Callable[[], AbstractContextManager[_T]]) -> None:
        self._make = make
        self._open: dict[int, list[AbstractContextManager[_T]]] = {}

    def __enter__(self) -> _T:
        block = self._make()
        value = block.__enter__()
        self._open.setdefault(threading.get_ident(), []).append(block)
        return value

    def __exit__(self, *details: Any) -> bool | None:
        # A block in a generator may be left on another thread than the one that entered it.
        thread = threading.get_ident() if threading.get_ident() in self._open else next(iter(self._open))
        block = self._open[thread].pop()
        if not self._open[thread]:
            del self._open[thread]
        return block.__exit__(*details)

    def __call__(self, function: _F) -> _F:
        check_plain(function, "the decorated function")

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            with self._make():
                return ran(function(*arguments, **options), "the decorated function")

        return cast(_F, call)
