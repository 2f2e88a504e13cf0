"""What `tm.connection` gives a task: psycopg's `AsyncConnection`, or the same for another driver."""

import contextlib
import functools
import inspect
import sys
from collections.abc import AsyncIterator, Callable, Generator
from typing import Any, NoReturn

from pyxams.aio import statements, visits
from pyxams.aio.awaiting import Work, without_a_loop
from pyxams.aio.cursor import AsyncCursor, Cursors
from pyxams.aio.strand import Strand
from pyxams.aio.visits import Finder, Visit
from pyxams.calls import ran
from pyxams.databases.branch import DatabaseBranch, refuse_ending
from pyxams.databases.guard import ENDING_CALLS, ENDING_SETTINGS, GuardedConnection
from pyxams.databases.standstill import running_loop
from pyxams.databases.statements import Effect
from pyxams.errors import UsageError
from pyxams.manager.manager import runtime_of
from pyxams.manager.resources.named import NamedDatabase, NamedObject


class NotTakenError(UsageError, AttributeError):
    """Only an await can take a connection from the pool."""


def connection_to(finder: Finder, name: str) -> Any:
    manager, find = finder.manager, finder.visit
    resource = runtime_of(manager).resource(name)
    if isinstance(resource, NamedDatabase):
        return AsyncDatabaseConnection(finder, resource)
    if not isinstance(resource, NamedObject):
        raise UsageError(f"{name} is a broker; use tm.session({name!r})")
    return visits.expect(find, "connection", lambda: find().work(lambda: manager.connection(name)))


class AsyncDatabaseConnection:
    """Stands for the connection of whichever transaction its finder gives at each call. In a thread, it blocks."""

    __slots__ = ("_find", "_finder", "_resource")
    _finder: Finder
    _resource: NamedDatabase
    _find: Callable[[], Visit]

    def __init__(self, finder: Finder, resource: NamedDatabase) -> None:
        object.__setattr__(self, "_finder", finder)
        object.__setattr__(self, "_resource", resource)
        object.__setattr__(self, "_find", finder.visit)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        if not running_loop():
            return self._resource.database.driver
        return sys.modules["psycopg"].AsyncConnection if self._is_psycopgs() else type(self)

    def __await__(self) -> Generator[Any, None, Any]:
        """Takes the connection now."""
        yield from self._run(self._branch).__await__()
        return self

    def cursor(self, *arguments: Any, **options: Any) -> Any:
        if not running_loop():
            return self._guarded().cursor(*arguments, **options)
        return AsyncCursor(self, Cursors(self._find, self._resource, lambda real: real.cursor(*arguments, **options)))

    def execute(self, *arguments: Any, **options: Any) -> Any:
        return self._shortcut("execute", arguments, options)

    def executemany(self, *arguments: Any, **options: Any) -> Any:
        return self._shortcut("executemany", arguments, options)

    def transaction(self, *arguments: Any, **options: Any) -> Any:
        def make() -> Any:
            return self._guarded().transaction(*arguments, **options)

        return statements.savepoint(self._find(), self._resource, make) if running_loop() else make()

    def pipeline(self) -> Any:
        return self._piped() if running_loop() else self._guarded().pipeline()

    @property
    def connection(self) -> "AsyncDatabaseConnection":
        return self

    # By these two, psycopg's own async classes run their statements.
    @property
    def lock(self) -> Any:
        return contextlib.nullcontext() if running_loop() else self._guarded().lock

    def wait(self, *arguments: Any, **options: Any) -> Any:
        def wait() -> Any:
            with (branch := self._branch()).link.raw.lock:
                return branch.work(Effect.WORK, branch.link.raw.wait, *arguments, **options)

        return self._run(wait) if running_loop() else self._guarded().wait(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in ENDING_CALLS or not running_loop():
            return getattr(self._guarded(), name)
        if self._is_awaited(name):
            return functools.partial(self._call, name)
        (visit := self._find()).check()
        if statements.taken(visit.managed, self._resource) is not None:
            return getattr(statements.guarded(visit.managed, self._resource), name)
        if name in (settings := visit.lodging.settings.get(self._resource.name, {})):
            return settings[name]
        raise NotTakenError(
            f"the transaction has no connection to {self._resource.name} yet, so {name} is not known; "
            f"take one with 'await tm.connection({self._resource.name!r})'"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_psycopgs() and isinstance(value, type) and value.__module__.partition(".")[0] == "psycopg":
            # The connection underneath is a blocking one.
            value = getattr(sys.modules["psycopg"], value.__name__.removeprefix("Async"), value)
        if name in ENDING_SETTINGS or not running_loop():
            setattr(self._guarded(), name, value)
            return
        (visit := self._find()).check()
        if statements.taken(visit.managed, self._resource) is None:
            visit.lodging.settings.setdefault(self._resource.name, {})[name] = value
        else:
            setattr(statements.guarded(visit.managed, self._resource), name, value)

    async def __aenter__(self) -> NoReturn:
        refuse_ending("'async with connection'")

    async def __aexit__(self, *details: object) -> None:
        """Never reached."""

    def _is_psycopgs(self) -> bool:
        return self._resource.database.url.kind == "postgresql"

    def _is_awaited(self, name: str) -> bool:
        if self._is_psycopgs():
            return name == "notifies" or inspect.iscoroutinefunction(getattr(self.__class__, name, None))
        return inspect.isroutine(getattr(self._resource.database.driver, name, None))

    def _branch(self) -> DatabaseBranch:
        """Off the loop."""
        if (managed := self._finder.on_this_thread()) is not None:
            return statements.branch_of(managed, self._resource)
        (visit := self._find()).check()
        # The wait for one is that thread's, where a rollback can end it.
        return statements.taken(visit.managed, self._resource) or without_a_loop(lambda: self._run(self._branch))

    def _guarded(self) -> GuardedConnection:
        return GuardedConnection(self._branch, self._resource.database.driver)

    def _expect(self, name: str, work: Work[Any]) -> Any:
        return visits.expect(self._find, name, work)

    async def _run(self, function: Callable[[], Any]) -> Any:
        return await statements.run(self._find(), self._resource, function)

    def _call(self, name: str, *arguments: Any, **options: Any) -> Any:
        def call() -> Any:
            return ran(getattr(self._guarded(), name)(*arguments, **options), f"the driver's {name}")

        if name == "cancel_safe":
            # Not behind the statement that it is to stop.
            return Strand().run(call)
        return self._expect(name, lambda: self._run(call)) if running_loop() else call()

    def _shortcut(self, method: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if not running_loop():
            return getattr(self._guarded(), method)(*arguments, **options)

        async def work() -> AsyncCursor:
            own = Cursors(self._find, self._resource, GuardedConnection.cursor)
            await own.run(lambda cursor: getattr(cursor, method)(*arguments, **options))
            return AsyncCursor(self, own)

        return self._expect(method, work)

    @contextlib.asynccontextmanager
    async def _piped(self) -> AsyncIterator["_AsyncPipeline"]:
        async with statements.entered(self._find(), self._resource, lambda: self._guarded().pipeline()) as pipeline:
            yield _AsyncPipeline(lambda: self._run(pipeline.sync))


class _AsyncPipeline:
    def __init__(self, sync: Work[None]) -> None:
        self.sync = sync
