"""Running a task's SQL on the thread of its transaction, through the same guard as the blocking API's."""

import asyncio
import contextlib
import functools
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TypeVar

from pyxams.aio.strand import Errand
from pyxams.aio.visits import POLL, QUICK, Visit
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.guard import GuardedConnection
from pyxams.databases.standstill import running_loop
from pyxams.errors import TransactionStateError
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions import enlisting
from pyxams.manager.transactions.managed import ManagedTransaction

_T = TypeVar("_T")

_inside: ContextVar[tuple[object, ...]] = ContextVar("pyxams_savepoints", default=())


def branch_of(managed: ManagedTransaction, resource: NamedDatabase) -> DatabaseBranch:
    """The first use takes a connection, and may wait for one."""
    branch = enlisting.database(managed, resource)
    if branch.awaited_on is None and (lodging := managed.lodging) is not None:
        branch.awaited_on = lodging.loop
        for name, value in lodging.settings.pop(resource.name, {}).items():
            setattr(GuardedConnection(lambda: branch, resource.database.driver), name, value)
    return branch


def taken(managed: ManagedTransaction, resource: NamedDatabase) -> DatabaseBranch | None:
    branch = managed.enlisted.get(id(resource))
    return None if branch is None else branch.inspector  # type: ignore[return-value]


def guarded(managed: ManagedTransaction, resource: NamedDatabase) -> GuardedConnection:
    return GuardedConnection(lambda: branch_of(managed, resource), resource.database.driver)


async def run(visit: Visit, resource: NamedDatabase, function: Callable[[], _T]) -> _T:
    if visit.lodging.streams or visit.lodging.savepoints:
        await _await_turn(visit, resource)
    return await step(visit, resource, function)


async def _await_turn(visit: Visit, resource: NamedDatabase) -> None:
    """A COPY or stream has the connection until it ends, and the thread must stay free to serve it."""
    streams, patience = visit.lodging.streams, time.monotonic() + QUICK
    if resource.name in streams and running_loop():
        visit.check()
        # So that no commit begins while this waits.
        visit.errands[waiting := Errand(bool)] = None
        try:
            while resource.name in streams:
                # A stream that it has left early is about to be closed by a task of asyncio's.
                if streams[resource.name] is asyncio.current_task() and time.monotonic() > patience:
                    raise TransactionStateError(f"cannot run a statement in {resource.name} inside a COPY or stream")
                await asyncio.sleep(POLL)
                visit.check()
        except BaseException as error:
            if not isinstance(error, TransactionStateError) or not visit.is_current:
                visit.abandon()
            raise
        finally:
            del visit.errands[waiting]
    if (savepoints := visit.lodging.savepoints.get(resource.name)) and savepoints[-1] not in _inside.get():
        raise TransactionStateError(
            f"another task is in a transaction() block of {resource.name}, whose rollback would undo this work too"
        )


async def step(visit: Visit, resource: NamedDatabase, function: Callable[[], _T]) -> _T:
    """As `run`, for the COPY or stream itself."""
    return await visit.work(function, functools.partial(_cancel, visit.managed, resource))


async def tidy(visit: Visit, resource: NamedDatabase, function: Callable[[], _T]) -> _T:
    return await visit.tidy(function, functools.partial(_cancel, visit.managed, resource))


@contextlib.asynccontextmanager
async def entered(
    visit: Visit, resource: NamedDatabase, make: Callable[[], AbstractContextManager[_T]], *, holder: object = None
) -> AsyncIterator[_T]:
    """A block of the driver's. With a `holder`, other statements wait for its end."""
    blocks: list[AbstractContextManager[_T]] = []
    streams = visit.lodging.streams

    def enter() -> _T:
        value = (block := make()).__enter__()
        blocks.append(block)
        return value

    def leave(error: BaseException | None) -> bool | None:
        if error is None:
            return blocks.pop().__exit__(None, None, None)
        return blocks.pop().__exit__(type(error), error, error.__traceback__)

    await _await_turn(visit, resource)
    if holder is not None:
        streams[resource.name] = holder
    try:
        try:
            yield await step(visit, resource, enter)
        except BaseException as error:
            if holder is not None:
                streams[resource.name] = None
            if not blocks or not await tidy(visit, resource, functools.partial(leave, error)):
                raise
        else:
            await tidy(visit, resource, functools.partial(leave, None))
    finally:
        if holder is not None:
            del streams[resource.name]


@contextlib.asynccontextmanager
async def savepoint(
    visit: Visit, resource: NamedDatabase, make: Callable[[], AbstractContextManager[_T]]
) -> AsyncIterator[_T]:
    """As `entered`, for a block in which only this task and those that it starts may work."""
    await _await_turn(visit, resource)
    (open_ones := visit.lodging.savepoints.setdefault(resource.name, [])).append(token := object())
    _inside.set((*_inside.get(), token))
    try:
        async with entered(visit, resource, make) as value:
            yield value
    finally:
        open_ones.remove(token)
        _inside.set(tuple(each for each in _inside.get() if each is not token))


def _cancel(managed: ManagedTransaction, resource: NamedDatabase, by_force: bool) -> None:
    if (branch := taken(managed, resource)) is not None:
        branch.cancel(by_force=by_force)
