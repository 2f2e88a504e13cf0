"""The driver's connection and cursors as the application gets them: all their work is inside a branch."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

from pyxams.databases.branch import DatabaseBranch, refuse_ending
from pyxams.databases.statements import Effect
from pyxams.errors import TransactionStateError

ENDING_CALLS = frozenset(
    {"commit", "rollback", "executescript", "begin", "close", "connect", "deserialize", "set_autocommit"}
    | {"tpc_begin", "tpc_prepare", "tpc_commit", "tpc_rollback"}
)
ENDING_SETTINGS = frozenset({"autocommit", "autocommit_mode", "isolation_level"})


def _note(branch: DatabaseBranch, error: Exception) -> None:
    """A statement can fail while its rows are read, or as its cursor closes."""
    if branch.holds_link and not branch.prepared and branch.link.is_failure(error):
        branch.note(error)


@contextlib.contextmanager
def _noting(branch: DatabaseBranch) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _note(branch, error)
        raise


def _iterate(branch: DatabaseBranch, rows: Any) -> Iterator[Any]:
    with _noting(branch):
        # Not `yield from`, which would close the cursor when a loop is left early.
        for row in rows:  # noqa: UP028
            yield row


def _watched(branch: DatabaseBranch, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    try:
        return call(*arguments, **options)
    except Exception as error:
        _note(branch, error)
        raise


def _in_branch(branch: DatabaseBranch, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Any thread may call, as one that cancels a query does, but only while the connection is this branch's."""
    if not branch.holds_link or branch.prepared:
        raise TransactionStateError(f"cannot use the connection of branch {branch.xid}: its transaction has ended")
    return _watched(branch, call, *arguments, **options)


class _Gate(NamedTuple):
    """What a connection and its cursors share. Each of them passes for the driver's, and so shows no name of ours."""

    current: Callable[[], DatabaseBranch]
    watch: Callable[[str], None] | None

    def run(
        self, branch: DatabaseBranch, target: Any, method: str, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        sql = arguments[0] if arguments else options.get("query", options.get("sql", options.get("statement", "")))
        if not isinstance(sql, str):
            composed = hasattr(sql, "as_string")
            sql = (
                sql.decode("latin-1") if isinstance(sql, bytes) else sql.as_string(branch.link.raw) if composed else ""
            )
        if self.watch is not None:
            self.watch(sql)
        return branch.statement(sql, getattr(target, method), *arguments, **options)


class GuardedConnection:
    """Stands for the connection of whichever branch `current` gives at each call.

    It passes for an instance of `driver`. `watch` is told each statement, or "" where the text is not known.
    """

    __slots__ = ("_driver", "_gate")
    _gate: _Gate
    _driver: type

    def __init__(
        self, current: Callable[[], DatabaseBranch], driver: type, watch: Callable[[str], None] | None = None
    ) -> None:
        object.__setattr__(self, "_gate", _Gate(current, watch))
        object.__setattr__(self, "_driver", driver)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._driver

    def cursor(self, *arguments: Any, **options: Any) -> "GuardedCursor":
        branch = self._gate.current()
        return GuardedCursor(
            self, self._gate, branch, branch.work(Effect.WORK, branch.link.raw.cursor, *arguments, **options)
        )

    def execute(self, *arguments: Any, **options: Any) -> "GuardedCursor":
        return self._shortcut("execute", arguments, options)

    def executemany(self, *arguments: Any, **options: Any) -> "GuardedCursor":
        return self._shortcut("executemany", arguments, options)

    def query(self, *arguments: Any, **options: Any) -> Any:
        branch = self._gate.current()
        return self._gate.run(branch, branch.link.raw, "query", arguments, options)

    def ping(self, reconnect: bool = False) -> None:
        """Never reconnects, since a new connection would be outside the branch."""
        branch = self._gate.current()
        branch.work(Effect.WORK, branch.link.raw.ping, False)

    @property
    def connection(self) -> "GuardedConnection":
        return self

    def __getattr__(self, name: str) -> Any:
        if name in ENDING_CALLS:
            return lambda *arguments, **options: refuse_ending(f"{name}()")
        if name.startswith("__"):
            raise AttributeError(name)
        branch = self._gate.current()
        value = getattr(branch.link.raw, name)
        if value is None or isinstance(value, type | str | bytes | int | float):
            return value
        if name == "autocommit":
            return lambda *arguments, **options: refuse_ending("autocommit()")
        branch.used = True
        branch.link.doubt_plans()
        is_method = getattr(value, "__self__", None) is branch.link.raw
        return functools.partial(_in_branch, branch, value) if is_method else value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ENDING_SETTINGS:
            refuse_ending(f"setting {name}")
        branch = self._gate.current()
        before = getattr(branch.link.raw, name)
        setattr(branch.link.raw, name, value)
        # The connection serves other transactions next.
        branch.changed_settings.setdefault(name, before)

    def __enter__(self) -> NoReturn:
        refuse_ending("'with connection'")

    def __exit__(self, *details: object) -> None:
        """Never reached."""

    def _shortcut(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> "GuardedCursor":
        branch = self._gate.current()
        cursor = branch.work(Effect.WORK, branch.link.raw.cursor)
        guarded = GuardedCursor(self, self._gate, branch, cursor)
        self._gate.run(branch, cursor, method, arguments, options)
        return guarded


class GuardedCursor:
    __slots__ = ("_branch", "_cursor", "_gate", "connection")
    _branch: DatabaseBranch
    _cursor: Any
    _gate: _Gate
    connection: GuardedConnection

    def __init__(self, connection: GuardedConnection, gate: _Gate, branch: DatabaseBranch, cursor: Any) -> None:
        object.__setattr__(self, "connection", connection)
        object.__setattr__(self, "_gate", gate)
        object.__setattr__(self, "_branch", branch)
        object.__setattr__(self, "_cursor", cursor)
        branch.link.track(cursor)

    def execute(self, *arguments: Any, **options: Any) -> Any:
        return self._statement("execute", arguments, options)

    def executemany(self, *arguments: Any, **options: Any) -> Any:
        return self._statement("executemany", arguments, options)

    def callproc(self, *arguments: Any, **options: Any) -> Any:
        branch = self._own_branch()
        if self._gate.watch is not None:
            self._gate.watch("")
        return branch.statement("", self._cursor.callproc, *arguments, **options)

    def executescript(self, *arguments: Any) -> NoReturn:
        refuse_ending("executescript()")

    # The driver starts these two only when they are entered or iterated, so that is when they are checked.
    @contextlib.contextmanager
    def copy(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        with _noting(self._branch), self._statement("copy", arguments, options) as copy:
            yield copy

    def stream(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        with _noting(self._branch):
            yield from self._statement("stream", arguments, options)

    def fetchone(self) -> Any:
        return _watched(self._branch, self._cursor.fetchone)

    def fetchmany(self, *arguments: Any, **options: Any) -> Any:
        return _watched(self._branch, self._cursor.fetchmany, *arguments, **options)

    def fetchall(self) -> Any:
        return _watched(self._branch, self._cursor.fetchall)

    def nextset(self) -> Any:
        return _watched(self._branch, self._cursor.nextset)

    def __iter__(self) -> Iterator[Any]:
        return _iterate(self._branch, self._cursor)

    def __next__(self) -> Any:
        return _watched(self._branch, next, self._cursor)

    def __enter__(self) -> "GuardedCursor":
        return self

    def __exit__(self, *details: object) -> None:
        _watched(self._branch, self._cursor.close)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._cursor, name)
        return functools.partial(self._call, value) if getattr(value, "__self__", None) is self._cursor else value

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._cursor, name, value)

    def _own_branch(self) -> DatabaseBranch:
        if not self._branch.active or self._gate.current() is not self._branch:
            raise TransactionStateError("this cursor belongs to another transaction; make a new one")
        return self._branch

    def _statement(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        result = self._gate.run(self._own_branch(), self._cursor, method, arguments, options)
        return self if result is self._cursor else result

    def _call(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        result = _watched(self._branch, method, *arguments, **options)
        if result is self._cursor:
            return self
        if isinstance(result, Iterator):
            return (self if each is self._cursor else each for each in _iterate(self._branch, result))
        return result


def is_buffered(cursor: GuardedCursor) -> bool:
    return cursor._branch.link.has_buffered(cursor._cursor)  # noqa: SLF001
