"""The application's `connect` hook, through which every real connection is made, and an ORM's later set-ups."""

import contextlib
import operator
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from pyxams.calls import NotRunError, ran
from pyxams.databases.link import DatabaseLink, LoginError
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, Error

_T = TypeVar("_T")


class Setups:
    """Methods that are called with a link before each branch begins on it, for as long as their objects live."""

    def __init__(self) -> None:
        self._methods: list[weakref.WeakMethod[Callable[[DatabaseLink], None]]] = []

    def add(self, method: Callable[[DatabaseLink], None]) -> None:
        self._methods.append(weakref.WeakMethod(method, self._methods.remove))

    def __iter__(self) -> Iterator[Callable[[DatabaseLink], None]]:
        return filter(None, map(operator.call, self._methods.copy()))


def connect(
    url: DatabaseUrl,
    open_connection: Callable[..., _T],
    kind: type[_T],
    is_lasting: Callable[[BaseException], bool] = lambda _: False,
) -> _T:
    """`open_connection` takes the driver's keyword arguments, in place of those that the URL gives."""
    if url.connect is None:
        return open_connection()
    opened: list[Any] = []

    def open_and_note(**changes: Any) -> _T:
        opened.append(connection := open_connection(**changes))
        return connection

    try:
        connection = ran(url.connect(open_and_note), f"the connect hook of {url}")
        if not isinstance(connection, kind):
            raise NotRunError(
                f"the connect hook of {url} must return a {kind.__module__.partition('.')[0]} connection, "
                f"not {type(connection).__name__}"
            )
    except BaseException as error:
        for each in opened:
            with contextlib.suppress(Exception):
                each.close()
        if isinstance(error, Error) or not isinstance(error, Exception):
            raise
        # Otherwise the service that hands out its tokens is most likely down.
        lasting = isinstance(error, TypeError | AttributeError | NameError | ImportError) or is_lasting(error)
        raise (LoginError if lasting else ConnectionLostError)(
            f"the connect hook of {url} failed: {type(error).__name__}: {error}"
        ) from error
    return connection
