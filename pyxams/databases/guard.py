"""The driver's connection and cursors as the application gets them: all their work is inside a branch."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from pyxams.databases.branch import Branch
from pyxams.databases.statements import Effect, effect_of
from pyxams.errors import TransactionStateError

_ENDING_CALLS = frozenset(
    {"commit", "rollback", "executescript", "begin", "close", "connect", "deserialize", "set_autocommit"}
    | {"tpc_begin", "tpc_prepare", "tpc_commit", "tpc_rollback"}
)
_ENDING_SETTINGS = frozenset({"autocommit", "autocommit_mode", "isolation_level"})


def _refuse(what: str) -> NoReturn:
    raise TransactionStateError(
        f"{what} would end the database's part early; the global transaction commits or rolls back as a whole"
    )


def _run(branch: Branch, target: Any, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    sql = arguments[0] if arguments else options.get("query", options.get("sql", ""))
    if not isinstance(sql, str):
        composed = hasattr(sql, "as_string")
        sql = sql.decode("latin-1") if isinstance(sql, bytes) else sql.as_string(branch.link.raw) if composed else ""
    effect = effect_of(sql, several=branch.link.identity.startswith("postgresql"))
    if effect is Effect.ENDS:
        _refuse("this SQL")
    return branch.work(effect, getattr(target, method), *arguments, **options)


class GuardedConnection:
    """Stands for the connection of whichever branch `current` gives at each call."""

    __slots__ = ("_current",)
    _current: Callable[[], Branch]

    def __init__(self, current: Callable[[], Branch]) -> None:
        object.__setattr__(self, "_current", current)

    def cursor(self, *arguments: Any, **options: Any) -> "GuardedCursor":
        branch = self._current()
        return GuardedCursor(self, branch, branch.work(Effect.WORK, branch.link.raw.cursor, *arguments, **options))

    def execute(self, *arguments: Any, **options: Any) -> "GuardedCursor":
        return self._shortcut("execute", arguments, options)

    def executemany(self, *arguments: Any, **options: Any) -> "GuardedCursor":
        return self._shortcut("executemany", arguments, options)

    def query(self, *arguments: Any, **options: Any) -> Any:
        branch = self._current()
        return _run(branch, branch.link.raw, "query", arguments, options)

    def ping(self, reconnect: bool = False) -> None:
        """Never reconnects, since a new connection would be outside the branch."""
        branch = self._current()
        branch.work(Effect.WORK, branch.link.raw.ping, False)

    @property
    def connection(self) -> "GuardedConnection":
        return self

    def __getattr__(self, name: str) -> Any:
        if name in _ENDING_CALLS:
            return lambda *arguments, **options: _refuse(f"{name}()")
        if name.startswith("__"):
            raise AttributeError(name)
        branch = self._current()
        value = getattr(branch.link.raw, name)
        if callable(value) and not isinstance(value, type):
            if name == "autocommit":
                return lambda *arguments, **options: _refuse("autocommit()")
            branch.used = True
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ENDING_SETTINGS:
            _refuse(f"setting {name}")
        branch = self._current()
        before = getattr(branch.link.raw, name)
        setattr(branch.link.raw, name, value)
        # The connection serves other transactions next.
        branch.changed_settings.setdefault(name, before)

    def __enter__(self) -> NoReturn:
        _refuse("'with connection'")

    def __exit__(self, *details: object) -> None:
        """Never reached."""

    def _shortcut(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> "GuardedCursor":
        branch = self._current()
        cursor = branch.work(Effect.WORK, branch.link.raw.cursor)
        guarded = GuardedCursor(self, branch, cursor)
        _run(branch, cursor, method, arguments, options)
        return guarded


class GuardedCursor:
    __slots__ = ("_branch", "_cursor", "connection")
    _branch: Branch
    _cursor: Any
    connection: GuardedConnection

    def __init__(self, connection: GuardedConnection, branch: Branch, cursor: Any) -> None:
        object.__setattr__(self, "connection", connection)
        object.__setattr__(self, "_branch", branch)
        object.__setattr__(self, "_cursor", cursor)
        branch.link.track(cursor)

    def execute(self, *arguments: Any, **options: Any) -> Any:
        return self._statement("execute", arguments, options)

    def executemany(self, *arguments: Any, **options: Any) -> Any:
        return self._statement("executemany", arguments, options)

    def callproc(self, *arguments: Any, **options: Any) -> Any:
        return self._own_branch().work(Effect.WORK, self._cursor.callproc, *arguments, **options)

    def executescript(self, *arguments: Any) -> NoReturn:
        _refuse("executescript()")

    # The driver starts these two only when they are entered or iterated, so that is when they are checked.
    @contextlib.contextmanager
    def copy(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        with self._noting(), self._statement("copy", arguments, options) as copy:
            yield copy

    def stream(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        with self._noting():
            yield from self._statement("stream", arguments, options)

    def fetchone(self) -> Any:
        return self._fetch(self._cursor.fetchone)

    def fetchmany(self, *arguments: Any, **options: Any) -> Any:
        return self._fetch(self._cursor.fetchmany, *arguments, **options)

    def fetchall(self) -> Any:
        return self._fetch(self._cursor.fetchall)

    def nextset(self) -> Any:
        return self._fetch(self._cursor.nextset)

    def __iter__(self) -> Iterator[Any]:
        with self._noting():
            # Not `yield from`, which would close the cursor when a loop is left early.
            for row in self._cursor:  # noqa: UP028
                yield row

    def __next__(self) -> Any:
        return self._fetch(next, self._cursor)

    def __enter__(self) -> "GuardedCursor":
        return self

    def __exit__(self, *details: object) -> None:
        self._cursor.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cursor, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._cursor, name, value)

    def _own_branch(self) -> Branch:
        if not self._branch.active or self.connection._current() is not self._branch:
            raise TransactionStateError("this cursor belongs to another transaction; make a new one")
        return self._branch

    def _statement(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        result = _run(self._own_branch(), self._cursor, method, arguments, options)
        return self if result is self._cursor else result

    def _fetch(self, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return call(*arguments, **options)
        except Exception as error:
            self._note(error)
            raise

    @contextlib.contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._note(error)
            raise

    def _note(self, error: Exception) -> None:
        """A statement can fail while its rows are read. Asking for rows that it never had is no such failure."""
        raw = self._branch.link.raw
        if self._branch.active and isinstance(error, raw.DatabaseError) and not isinstance(error, raw.ProgrammingError):
            self._branch.note(error)
