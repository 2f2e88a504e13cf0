"""A driver's cursor, as psycopg's `AsyncCursor` would be. MySQL's and SQLite's are awaited in the same way."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any, Self

from pyxams.aio import statements, visits
from pyxams.aio.awaiting import Work, breath, noticed
from pyxams.aio.visits import Visit
from pyxams.databases.guard import GuardedCursor, is_buffered
from pyxams.errors import TransactionStateError
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions.managed import ManagedTransaction

_END = object()
_UNUSED = {"description": None, "rowcount": -1, "lastrowid": None, "rownumber": None, "arraysize": 1, "closed": False}


class Cursors:
    """What one cursor keeps. The driver's own is made by its first statement, which may take the connection."""

    def __init__(self, find: Callable[[], Visit], resource: NamedDatabase, make: Callable[[Any], Any]) -> None:
        self.resource = resource
        self.real: Any = None
        self.settings: dict[str, Any] = {}
        self.is_buffered = False
        self.last: Visit | None = None
        self._find, self._make = find, make

    def visit(self) -> Visit:
        visit = self._find()
        if self.last is not None and self.last.managed is not visit.managed:
            raise TransactionStateError("this cursor belongs to another transaction; make a new one")
        self.last = visit
        return visit

    def use(self, managed: ManagedTransaction, call: Callable[[GuardedCursor], Any]) -> Any:
        if self.real is None:
            self.real = self._make(statements.guarded(managed, self.resource))
            for name, value in self.settings.items():
                setattr(self.real, name, value)
        self.is_buffered = False
        result = call(self.real)
        self.is_buffered = is_buffered(self.real)
        return result

    async def run(self, call: Callable[[GuardedCursor], Any]) -> Any:
        visit = self.visit()
        return await statements.run(visit, self.resource, lambda: self.use(visit.managed, call))

    async def fetch(self, call: Callable[[GuardedCursor], Any]) -> Any:
        if not self.is_buffered:
            return await self.run(call)
        if breath.is_due():
            await asyncio.sleep(0)
        return call(self.real)


class AsyncCursor:
    """Names that the driver does not have would hide its own, so all of ours are in `_own`."""

    __slots__ = ("_own", "connection")
    _own: Cursors
    connection: Any

    def __init__(self, connection: Any, own: Cursors) -> None:
        object.__setattr__(self, "connection", connection)
        object.__setattr__(self, "_own", own)

    @noticed
    async def execute(self, *arguments: Any, **options: Any) -> Any:
        return self._shown(await self._own.run(lambda cursor: cursor.execute(*arguments, **options)))

    @noticed
    async def executemany(self, *arguments: Any, **options: Any) -> Any:
        return self._shown(await self._own.run(lambda cursor: cursor.executemany(*arguments, **options)))

    @noticed
    async def callproc(self, *arguments: Any, **options: Any) -> Any:
        return await self._own.run(lambda cursor: cursor.callproc(*arguments, **options))

    executescript = GuardedCursor.executescript

    async def fetchone(self) -> Any:
        return await self._own.fetch(GuardedCursor.fetchone)

    async def fetchmany(self, *arguments: Any, **options: Any) -> Any:
        return await self._own.fetch(lambda cursor: cursor.fetchmany(*arguments, **options))

    async def fetchall(self) -> Any:
        return await self._own.fetch(GuardedCursor.fetchall)

    async def scroll(self, *arguments: Any, **options: Any) -> None:
        await self._own.fetch(lambda cursor: cursor.scroll(*arguments, **options))

    async def set_result(self, index: int) -> Self:
        await self._own.fetch(lambda cursor: cursor.set_result(index))
        return self

    async def results(self) -> AsyncIterator[Self]:
        results = await self._own.fetch(lambda cursor: cursor.results())
        while await self._own.fetch(lambda _: next(results, _END)) is not _END:
            yield self

    def nextset(self) -> Any:
        """Only psycopg has every result at hand, and does not have this awaited."""
        if self._is_psycopgs():
            return self._own.real and self._own.real.nextset()
        return self._own.run(GuardedCursor.nextset)

    @contextlib.asynccontextmanager
    async def copy(self, *arguments: Any, **options: Any) -> AsyncIterator["AsyncCopy"]:
        own, visit = self._own, self._own.visit()

        def begin() -> Any:
            return own.use(visit.managed, lambda cursor: cursor.copy(*arguments, **options))

        async with statements.entered(visit, own.resource, begin, holder=asyncio.current_task()) as copy:
            yield AsyncCopy(visit, own.resource, copy)

    async def stream(self, *arguments: Any, **options: Any) -> AsyncIterator[Any]:
        own, visit = self._own, self._own.visit()

        def begin() -> Any:
            return contextlib.closing(own.use(visit.managed, lambda cursor: cursor.stream(*arguments, **options)))

        async with statements.entered(visit, own.resource, begin, holder=asyncio.current_task()) as rows:
            while (row := await statements.step(visit, own.resource, lambda: next(rows, _END))) is not _END:
                yield row

    async def close(self) -> None:
        own = self._own
        if own.real is None or own.last is None:
            return
        if own.is_buffered and self._is_psycopgs():
            own.real.close()
        elif own.last.takes_work():
            await statements.run(own.last, own.resource, own.real.close)
        else:
            await statements.tidy(own.last, own.resource, own.real.close)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        if (row := await self._own.fetch(lambda cursor: next(cursor, _END))) is _END:
            raise StopAsyncIteration
        return row

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __getattr__(self, name: str) -> Any:
        if (own := self._own).real is not None:
            return getattr(own.real, name)
        if name in (known := _UNUSED | own.settings):
            return known[name]
        raise AttributeError(f"a cursor of pyxams.aio has no {name} before its first statement")

    def __setattr__(self, name: str, value: Any) -> None:
        if self._own.real is None:
            self._own.settings[name] = value
        else:
            setattr(self._own.real, name, value)

    def _expect(self, name: str, work: Work[Any]) -> Any:
        return visits.expect(self._own.visit, name, work)

    def _is_psycopgs(self) -> bool:
        return self._own.resource.database.url.kind == "postgresql"

    def _shown(self, result: object) -> Any:
        return self if result is self._own.real else result


class AsyncCopy:
    """As psycopg's. Rows are formatted on the loop, and go to the thread a buffer at a time."""

    def __init__(self, visit: Visit, resource: NamedDatabase, copy: Any) -> None:
        self._visit, self._resource, self._copy = visit, resource, copy

    def set_types(self, types: Any) -> None:
        self._copy.set_types(types)

    @noticed
    async def write(self, buffer: Any) -> None:
        await self._write(lambda: self._copy.formatter.write(buffer))

    @noticed
    async def write_row(self, row: Any) -> None:
        await self._write(lambda: self._copy.formatter.write_row(row))

    async def read(self) -> Any:
        return await statements.step(self._visit, self._resource, self._copy.read)

    async def read_row(self) -> Any:
        return await statements.step(self._visit, self._resource, self._copy.read_row)

    async def rows(self) -> AsyncIterator[Any]:
        while (row := await self.read_row()) is not None:
            yield row

    async def __aiter__(self) -> AsyncIterator[Any]:
        while data := await self.read():
            yield data

    def _expect(self, name: str, work: Work[Any]) -> Any:
        return self._visit.expect(name, work)

    async def _write(self, format_it: Callable[[], Any]) -> None:
        self._visit.check()
        if data := format_it():
            await statements.step(self._visit, self._resource, lambda: self._copy.writer.write(data))
