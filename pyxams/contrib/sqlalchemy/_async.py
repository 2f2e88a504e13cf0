"""The engine for `pyxams.aio`. SQLAlchemy runs on the loop, and each statement on the thread of its transaction."""

# mypy: allow-untyped-calls

import contextlib
import sqlite3
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import greenlet
from sqlalchemy import event
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.base import SQLiteExecutionContext
from sqlalchemy.ext.asyncio import AsyncEngine
from sqlalchemy.util import await_only

from pyxams.aio import awaiting, statements, visits
from pyxams.aio.manager import AsyncTransactionManager, inner_of
from pyxams.contrib.sqlalchemy._engine import Joined, Mysql, Postgresql, Sqlite, StandInPool, build
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.standstill import running_loop
from pyxams.errors import TransactionStateError, UsageError
from pyxams.manager.manager import runtime_of
from pyxams.manager.transactions import current
from pyxams.manager.transactions.managed import ManagedTransaction

_T = TypeVar("_T")


def create(tm: AsyncTransactionManager, name: str, options: dict[str, Any]) -> AsyncEngine:
    if not isinstance(tm, AsyncTransactionManager):
        raise UsageError(f"expected a TransactionManager of pyxams.aio, not {type(tm).__name__}")
    engine = build(inner_of(tm), name, options, "pyxams_aio", _AsyncPool)
    dialect: Any = engine.dialect
    dialect.front = tm
    event.listen(engine, "handle_error", _keep_connection)
    return AsyncEngine(engine)


def _keep_connection(context: Any) -> None:
    """SQLAlchemy drops one whose statement was cancelled. Ours has ended by then, and a child may have absorbed it."""
    context.is_disconnect = False


def _bridge() -> Callable[[Any], Any] | None:
    """Hooks and `run_sync` are blocking code, whether they run on the loop or in the last flush."""
    return await_only if type(greenlet.getcurrent()).__name__ == "_AsyncIoGreenlet" else None


awaiting.bridges.append(_bridge)


class _AsyncPool(StandInPool):
    # It has no limit, and so never waits.
    _is_asyncio = True


class _Awaited(Joined):
    is_async = True
    front: AsyncTransactionManager

    def managed(self) -> ManagedTransaction:
        # The transaction's own thread runs only what has been let in, and the flush before the vote.
        if not running_loop() and (managed := current.of(runtime_of(self.tm))):
            return managed
        (visit := self._visit()).check()
        return visit.managed

    def is_current(self) -> bool:
        return self.front.current() is not None

    def branch(self) -> DatabaseBranch:
        def take() -> DatabaseBranch:
            self.listeners.in_branch(branch := statements.branch_of(self.managed(), self.database()))
            return branch

        return self.wait(take)

    def meet_database(self) -> None:
        async def in_a_transaction() -> None:
            async with self.front.transaction():
                await statements.run(self._visit(), self.database(), self.branch)

        if self.is_current() or not running_loop():
            self.branch()
        else:
            await_only(in_a_transaction())

    def cursor(self, make: Callable[[], Any], *, streams: bool) -> Any:
        return _Streaming(self, make) if streams else _Fetched(self, make)

    def get_driver_connection(self, connection: Any) -> Any:
        # Through it the database can be told anything, and we do not see what.
        connection.note("")
        return self.front.connection(self.resource)

    def wait(self, function: Callable[[], _T]) -> _T:
        return await_only(statements.run(self._visit(), self.database(), function)) if running_loop() else function()

    def _visit(self) -> visits.Visit:
        return visits.required(self.tm, f"SQLAlchemy's engine for {self.resource}")


class _Fetched:
    """A cursor that has all its rows at hand, since SQLAlchemy reads them where it cannot await."""

    description: Any = None
    rowcount, lastrowid, arraysize = -1, None, 1

    def __init__(self, dialect: _Awaited, make: Callable[[], Any]) -> None:
        self._dialect, self._make = dialect, make
        self._rows: deque[Any] = deque()

    def execute(self, *arguments: Any, **options: Any) -> None:
        self._dialect.wait(lambda: self._run(lambda cursor: cursor.execute(*arguments, **options)))

    def executemany(self, *arguments: Any, **options: Any) -> None:
        self._dialect.wait(lambda: self._run(lambda cursor: cursor.executemany(*arguments, **options)))

    def fetchone(self) -> Any:
        return self._rows.popleft() if self._rows else None

    def fetchmany(self, size: int | None = None) -> Any:
        return [self._rows.popleft() for _ in range(min(len(self._rows), self.arraysize if size is None else size))]

    def fetchall(self) -> Any:
        return self.fetchmany(len(self._rows))

    def close(self) -> None:
        self._rows.clear()

    async def _async_soft_close(self) -> None:
        """SQLAlchemy's own call. The driver's cursor is closed already."""

    def _run(self, call: Callable[[Any], object]) -> None:
        with self._make() as cursor:
            call(cursor)
            self._rows = deque(cursor.fetchall() if cursor.description else ())
            self._describe(cursor)

    def _describe(self, cursor: Any) -> None:
        self.description, self.rowcount = cursor.description, cursor.rowcount
        self.lastrowid = getattr(cursor, "lastrowid", None)


class _Streaming(_Fetched):
    _cursor: Any = None

    def fetchone(self) -> Any:
        return self._dialect.wait(self._cursor.fetchone)

    def fetchmany(self, size: int | None = None) -> Any:
        return self._dialect.wait(lambda: self._cursor.fetchmany(self.arraysize if size is None else size))

    def fetchall(self) -> Any:
        return self._dialect.wait(self._cursor.fetchall)

    def close(self) -> None:
        # Otherwise the end of its transaction sees to that.
        if self._cursor is not None and self._dialect.is_current():
            with contextlib.suppress(TransactionStateError):
                self._dialect.wait(self._cursor.close)

    def _run(self, call: Callable[[Any], object]) -> None:
        self._cursor = self._cursor or self._make()
        call(self._cursor)
        self._describe(self._cursor)


class AwaitedPostgresql(_Awaited, Postgresql):
    supports_statement_cache = True


class AwaitedMysql(_Awaited, Mysql):
    supports_statement_cache = True


class _SqliteContext(SQLiteExecutionContext):
    def create_server_side_cursor(self) -> Any:
        return self._dbapi_connection.cursor(sqlite3.Cursor)


class AwaitedSqlite(_Awaited, Sqlite):
    supports_statement_cache = supports_server_side_cursors = True
    execution_ctx_cls = _SqliteContext


for _kind in (AwaitedPostgresql, AwaitedMysql, AwaitedSqlite):
    registry.register(f"{_kind.name}.pyxams_aio", __name__, _kind.__name__)
