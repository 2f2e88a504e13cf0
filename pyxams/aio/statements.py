"""Running a task's SQL on the thread of its transaction, through the same guard as the blocking API's."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager
from typing import TypeVar

from pyxams.aio.visits import POLL, Visit
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.guard import GuardedConnection
from pyxams.databases.standstill import running_loop
from pyxams.errors import TransactionStateError
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions import enlisting
from pyxams.manager.transactions.managed import ManagedTransaction

_T = TypeVar("_T")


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
    if visit.lodging.streams:
        await _await_turn(visit, resource)
    return await step(visit, resource, function)


async def _await_turn(visit: Visit, resource: NamedDatabase) -> None:
    """A COPY or stream has the connection until it ends, and the thread must stay free to serve it."""
    streams = visit.lodging.streams
    try:
        while resource.name in streams and running_loop():
            visit.check()
            if streams[resource.name] is asyncio.current_task():
                raise TransactionStateError(f"cannot run a statement in {resource.name} inside a COPY block")
            await asyncio.sleep(POLL)
    except asyncio.CancelledError:
        visit.abandon()
        raise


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
        return blocks.pop().__exit__(error and type(error), error, error and error.__traceback__)  # type: ignore[arg-type]

    await _await_turn(visit, resource)
    if holder is not None:
        streams[resource.name] = holder
    try:
        try:
            yield await step(visit, resource, enter)
        except BaseException as error:
            if not blocks or not await tidy(visit, resource, functools.partial(leave, error)):
                raise
        else:
            await tidy(visit, resource, functools.partial(leave, None))
    finally:
        if holder is not None:
            del streams[resource.name]


def _cancel(managed: ManagedTransaction, resource: NamedDatabase, by_force: bool) -> None:
    if (branch := taken(managed, resource)) is not None:
        branch.cancel(by_force=by_force)
