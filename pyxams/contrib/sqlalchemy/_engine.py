"""The engine. Its pool holds no real connections, only stand-ins for that of the current transaction."""

# mypy: allow-untyped-calls

import contextlib
import contextvars
import re
import time
from collections.abc import Callable
from typing import Any

import sqlalchemy
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.mysql.pymysql import MySQLDialect_pymysql
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite
from sqlalchemy.pool import QueuePool
from sqlalchemy.pool.base import _ConnectionRecord

from pyxams.contrib.sqlalchemy._listeners import Listeners
from pyxams.databases import statements
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.guard import GuardedConnection
from pyxams.errors import TransactionStateError, UsageError
from pyxams.manager.commit.states import Status
from pyxams.manager.config.settings import DatabaseSettings
from pyxams.manager.manager import TransactionManager, runtime_of, settings_of
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions import current, enlisting
from pyxams.manager.transactions.managed import Level, ManagedTransaction

_OPTIONS = frozenset(
    {"echo", "execution_options", "hide_parameters", "insertmanyvalues_page_size", "json_deserializer"}
    | {"json_serializer", "label_length", "logging_name", "max_identifier_length", "query_cache_size"}
    | {"use_insertmanyvalues"}
)
_READS = re.compile(
    r"[\s(]*(select|values|show|describe|explain|pragma|savepoint|release|rollback|set\s+transaction"
    r"|copy(?!.*\b(insert|update|delete|merge)\b).*\bto\s+stdout"
    r"|with(?!.*\b(insert|(?<!for )update|delete|merge)\b))\b",
    re.IGNORECASE | re.DOTALL,
)
# Set while a session makes the savepoint that stands for a child transaction, which has a real one of its own.
for_child = contextvars.ContextVar("pyxams_for_child", default=False)


def create_engine(tm: TransactionManager, name: str, **options: Any) -> sqlalchemy.Engine:
    """An engine for the manager's database `name`. `options` are SQLAlchemy's, less those that concern connections.

    The manager owns the connections, and all users of one database in a transaction share one. So options for pools,
    connecting and isolation are refused. Run `SET TRANSACTION` first on PostgreSQL, or use the resource's `connect`
    hook, which also takes the place of the `do_connect` event. The drivers are psycopg 3, PyMySQL and sqlite3. A
    `connect` listener runs once for each real connection, outside any transaction, and what it sets holds for every
    user of that database in the manager.

    A session that picks its engine in its own `get_bind` is followed only from its first statement, so flush it once
    yourself. `before_commit` events of a session that you leave open fire after the outcome, too late to write.
    """
    if not isinstance(tm, TransactionManager):
        raise UsageError(f"expected a TransactionManager, not {type(tm).__name__}; pyxams.aio has create_async_engine")
    return build(tm, name, options, "pyxams", StandInPool)


def build(tm: TransactionManager, name: str, options: dict[str, Any], driver: str, pool: type) -> sqlalchemy.Engine:
    settings = settings_of(tm).resources.get(name)
    if not isinstance(settings, DatabaseSettings):
        raise UsageError(f"the manager has no database {name!r}")
    if unknown := sorted(set(options) - _OPTIONS):
        raise UsageError(f"the manager owns the connections, so {unknown[0]} does not apply; use {sorted(_OPTIONS)}")
    url = sqlalchemy.URL.create(f"{settings.url.kind}+{driver}", database=settings.url.database)
    if settings.url.kind == "postgresql":
        # That would register adapters on a connection that others use next.
        options["use_native_hstore"] = False
    engine = sqlalchemy.create_engine(
        url, creator=lambda: StandIn(dialect), poolclass=pool, pool_size=0, max_overflow=-1, **options
    )
    dialect: Any = engine.dialect
    dialect.attach(tm, name)
    dialect.listeners = Listeners(engine)
    settings.setups.add(dialect.listeners.before_branch)
    return engine


def discarded(level: Level, what: str) -> None:
    """A part of a global transaction cannot be dropped alone."""
    # After a failed flush SQLAlchemy rolls back by itself, and the failure is the better reason.
    level.doom = level.fault() or TransactionStateError(
        f"an SQLAlchemy {what} was rolled back or closed with changes; "
        "to keep them, call its commit() or leave it open until the global transaction ends"
    )


class StandInPool(QueuePool):
    def _create_connection(self) -> Any:
        dialect: Any = self._dialect
        if not dialect.listeners.have_all_run():
            dialect.meet_database()
        # Not connected by SQLAlchemy, whose "connect" event is for the real connections.
        record = _ConnectionRecord(self, connect=False)
        record.dbapi_connection, record.starttime = StandIn(dialect), time.time()
        record.info.update(dialect.listeners.info)
        return record


class StandIn:
    """A DBAPI connection whose commit leaves the work to the global transaction, and whose rollback dooms that."""

    def __init__(self, dialect: "Joined") -> None:
        self._dialect = dialect
        self._guarded = GuardedConnection(dialect.branch, dialect.driver_class(), self.note)
        # For each level in which it has written since its last commit, the way down to that level.
        self._written: dict[Level, list[Level]] = {}
        self.for_children: set[str] = set()

    def cursor(self, *arguments: Any, **options: Any) -> Any:
        def make() -> Any:
            cursor = self._guarded.cursor(*arguments, **options)
            self._dialect.adapt(cursor)
            return cursor

        return self._dialect.cursor(make, streams=bool(arguments))

    def note(self, statement: str) -> None:
        levels = self._dialect.managed().levels
        if levels[-1] not in self._written and not (statement and all(map(_READS.match, statements.split(statement)))):
            self._written = {key: way for key, way in self._written.items() if way[0].is_open}
            self._written[levels[-1]] = list(levels)

    def commit(self) -> None:
        self._written.clear()

    def rollback(self) -> None:
        while self._written:
            _, way = self._written.popitem()
            if way[0].is_open and all(level.status is not Status.ROLLED_BACK for level in way):
                discarded([level for level in way if level.status is Status.ACTIVE][-1], "session or connection")

    close = rollback

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._guarded, name)
        # Through these the database can be told anything, and we do not see what.
        if name in ("pgconn", "blobopen"):
            self.note("")
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name == "for_children":
            object.__setattr__(self, name, value)
        else:
            setattr(self._guarded, name, value)


class Joined(sqlalchemy.engine.default.DefaultDialect):
    """What the three dialects add to SQLAlchemy's own."""

    listeners: Listeners

    def attach(self, tm: TransactionManager, name: str) -> None:
        self.tm = tm
        self.resource = name

    def managed(self) -> ManagedTransaction:
        return current.required(runtime_of(self.tm), f"SQLAlchemy's engine for {self.resource}")

    def branch(self) -> DatabaseBranch:
        branch = enlisting.database(self.managed(), self.database())
        self.listeners.in_branch(branch)
        return branch

    def database(self) -> NamedDatabase:
        resource = runtime_of(self.tm).resources[self.resource]
        assert isinstance(resource, NamedDatabase)
        return resource

    def is_current(self) -> bool:
        return self.tm.current() is not None

    def meet_database(self) -> None:
        """The dialect learns about it from the first real connection, and only a transaction has one."""
        with contextlib.nullcontext() if self.is_current() else self.tm.transaction():
            self.branch()

    def cursor(self, make: Callable[[], Any], *, streams: bool) -> Any:
        return make()

    def driver_class(self) -> type:
        kind: type = self.loaded_dbapi.Connection
        return kind

    def adapt(self, cursor: Any) -> None:
        """Make up for what SQLAlchemy does to a connection that it opens itself."""

    def on_connect(self) -> Any:
        return None

    def is_disconnect(self, *details: Any) -> bool:
        """The manager replaces a lost connection, and a stand-in never goes stale."""
        return False

    def do_savepoint(self, connection: Any, name: str) -> None:
        stand_in = connection.connection.dbapi_connection
        if for_child.get():
            stand_in.for_children.add(name)
        else:
            stand_in.for_children.discard(name)
            super().do_savepoint(connection, name)

    def do_release_savepoint(self, connection: Any, name: str) -> None:
        if self._is_real(connection, name):
            super().do_release_savepoint(connection, name)

    def do_rollback_to_savepoint(self, connection: Any, name: str) -> None:
        if self._is_real(connection, name):
            super().do_rollback_to_savepoint(connection, name)

    def _is_real(self, connection: Any, name: str) -> bool:
        return name not in connection.connection.dbapi_connection.for_children and self.is_current()


class Postgresql(Joined, PGDialect_psycopg):
    supports_statement_cache = True

    def adapt(self, cursor: Any) -> None:
        from psycopg.types.json import set_json_dumps, set_json_loads

        if self._json_serializer:
            set_json_dumps(self._json_serializer, cursor.adapters)
        if self._json_deserializer:
            set_json_loads(self._json_deserializer, cursor.adapters)  # type: ignore[arg-type]


class Mysql(Joined, MySQLDialect_pymysql):
    supports_statement_cache = True


class Sqlite(Joined, SQLiteDialect_pysqlite):
    supports_statement_cache = True

    def on_connect(self) -> Any:
        """It only adds functions, such as REGEXP."""
        return SQLiteDialect_pysqlite.on_connect(self)


for _kind in (Postgresql, Mysql, Sqlite):
    registry.register(f"{_kind.name}.pyxams", __name__, _kind.__name__)
