"""A task's handle on a global transaction, and `tm.transaction(...)` as a block and as a decorator."""

import asyncio
import functools
import inspect
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, cast

from pyxams.aio import boundaries, visits
from pyxams.aio.awaiting import Work, noticed
from pyxams.aio.brokers import ManagedAccess
from pyxams.aio.hosting import Venue, stray
from pyxams.aio.resource import AsyncXAResource, blocking
from pyxams.aio.session import AsyncSession
from pyxams.aio.sql import connection_to
from pyxams.aio.strand import Strand
from pyxams.aio.visits import Finder, Lodging, Visit, visiting
from pyxams.calls import NotRunError, check_plain, is_async, ran
from pyxams.databases.standstill import running_loop
from pyxams.errors import TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.manager.manager import TransactionManager
from pyxams.manager.transactions import current
from pyxams.manager.transactions.managed import Level, MarkedError
from pyxams.manager.transactions.scope import Scope
from pyxams.manager.transactions.transaction import handle_of, level_of
from pyxams.xa import codes
from pyxams.xa.resource import XAResource

Function = TypeVar("Function", bound=Callable[..., Coroutine[Any, Any, Any]])


class AsyncTransaction:
    """A global transaction, or a child of one. Made by `TransactionManager.begin` and `transaction`."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._inner = handle_of(level)
        self._lodging: Lodging = level.managed.lodging

    @property
    def id(self) -> str:
        """The gtrid of its branches in hexadecimal, as logs and `pyxams recover` show it. A child has its parent's."""
        return self._inner.id

    @property
    def status(self) -> Status:
        """As in the blocking API. It is final once its block, `commit` or `rollback` has ended, by cancellation too."""
        return self._inner.status

    async def commit(self, *, wait: float | None = None) -> None:
        """Commit everywhere or nowhere. Once that has begun it runs to its end, and a cancellation is raised after."""
        undo = functools.partial(boundaries.roll_back, self._level)
        await boundaries.conclude(self._level, lambda: self._inner.commit(wait=wait), undo, by_hand=True)

    @noticed
    async def rollback(self, *, wait: float | None = None) -> None:
        """Undo the transaction, with any child that is open."""
        await boundaries.conclude(self._level, lambda: self._inner.rollback(wait=wait), None, by_hand=True)

    def set_rollback_only(self) -> None:
        """Make a rollback the only outcome. In a child, this concerns the child alone."""
        self._check_in_time("mark")
        self._level.doom = self._level.doom or MarkedError("it was marked rollback-only")

    def connection(self, name: str) -> Any:
        """As `tm.connection`, but it works in this transaction from any task, whichever is current there."""
        return connection_to(self._finder(), name)

    def session(self, name: str) -> AsyncSession:
        """As `tm.session`, but it works in this transaction from any task, whichever is current there."""
        return AsyncSession(ManagedAccess(self._finder(), name))

    async def enlist(self, resource: AsyncXAResource | XAResource) -> None:
        """Start a branch in the resource, or go on with its branch. A blocking one is called from a thread."""
        await self._visit().work(lambda: self._inner.enlist(blocking(resource)))

    async def delist(self, resource: AsyncXAResource | XAResource, flags: int = codes.TMSUCCESS) -> None:
        """End the resource's work: for good, for now (TMSUSPEND), or in failure (TMFAIL), which dooms everything."""
        await self._visit().work(lambda: self._inner.delist(blocking(resource), flags))

    def before_completion(self, callback: Callable[[], object]) -> None:
        """Call or await `callback()` on this loop, inside the transaction, just before it prepares."""
        self._inner.before_completion(self._on_the_loop(callback, inside=True))

    def after_completion(self, callback: Callable[[str], object]) -> None:
        """Call or await `callback(status)` on this loop when it has ended. What it raises is only logged."""
        self._inner.after_completion(self._on_the_loop(callback, inside=False))

    def __repr__(self) -> str:
        return f"<pyxams.aio.Transaction {self.id} {self.status}>"

    def _expect(self, name: str, work: Work[Any]) -> Any:
        own = [each for each in self._lodging.visits.copy() if each.level is self._level]
        return own[-1].track(name, work) if own else work()

    def _finder(self) -> Finder:
        return Finder(self._lodging.manager, self._visit, self._level.managed)

    def _visit(self) -> Visit:
        self._level.check_open("work in")
        if (own := visits.current(self._lodging.manager)) is not None and own.managed is self._level.managed:
            return own
        for visit in reversed(self._lodging.visits):
            if visit.level is self._level:
                return visit
        raise TransactionStateError(f"transaction {self.id} is suspended or is ending")

    def _check_in_time(self, verb: str) -> None:
        """The thread that commits may already have looked."""
        self._level.check_open(verb)
        managed, own = self._level.managed, (each for each in self._lodging.visits.copy() if each.level is self._level)
        is_suspended = not current.holders(managed) and not self._lodging.visits and managed.claimant is None
        if not (any(each.is_current for each in own) or is_suspended or current.of(managed.site) is managed):
            raise TransactionStateError(f"cannot {verb} transaction {self.id}: it is ending")

    def _on_the_loop(self, callback: Callable[..., object], *, inside: bool) -> Callable[..., object]:
        check_plain(callback, "a callback", or_async=True)
        self._check_in_time("add a callback to")
        manager, managed = self._lodging.manager, self._level.managed
        venue = Venue(asyncio.get_running_loop() if running_loop() else self._lodging.loop)

        async def work(visit: Visit | None, arguments: tuple[object, ...]) -> object:
            visits.forget(manager)
            return await visiting(visit, lambda: _call_back(callback, arguments))

        def call(*arguments: object) -> object:
            strand, visit = Strand.borrowing(), None
            deadline = managed.deadline if inside else time.monotonic() + managed.timeout
            # After a child's rollback too, its parent is current.
            if managed.top.is_open and current.of(managed.site) is managed:
                current.keep_on_thread()
                visit = Visit(managed.levels[-1], strand)
            try:
                return venue.host(strand, lambda: work(visit, arguments), deadline)
            except asyncio.CancelledError as error:
                raise managed.overdue() or stray(error) from error
            finally:
                if visit is not None:
                    visit.end()

        return call


class AsyncScope:
    def __init__(self, manager: TransactionManager, make: Callable[[], Scope]) -> None:
        self._manager = manager
        self._make = make
        self._scope = make()
        self._visit: Visit | None = None
        self._is_in_use = False

    async def __aenter__(self) -> AsyncTransaction:
        if self._is_in_use:
            raise TransactionStateError("this block is in use; call tm.transaction() for each")
        self._is_in_use = True
        try:
            self._visit = await boundaries.enter(
                self._manager, lambda: level_of(self._scope.__enter__()), lambda _, error: self._leave(error)
            )
        except BaseException:
            self._is_in_use = False
            raise
        return transaction_of(self._visit.level)

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        visit, self._visit = self._visit, None
        if visit is None:
            raise TransactionStateError("this block was not entered, or has been left")
        try:
            await boundaries.conclude(
                visit.level, lambda: self._leave(error), None if error else self._leave, cause=error
            )
        finally:
            self._is_in_use = False
            visit.end()
            visit.leave()

    def __call__(self, function: Function) -> Function:
        if not (is_async(function) or inspect.iscoroutinefunction(function)):
            raise NotRunError("tm.transaction of pyxams.aio decorates an async def that is no generator")

        @functools.wraps(function)
        async def call(*arguments: Any, **options: Any) -> Any:
            async with AsyncScope(self._manager, self._make):
                return ran(await function(*arguments, **options), "the decorated function")

        return cast(Function, call)

    def _leave(self, error: BaseException | None) -> None:
        self._scope.leave(None, error, None)


def transaction_of(level: Level) -> AsyncTransaction:
    handles: dict[Level, AsyncTransaction] = level.managed.lodging.handles
    return handles.get(level) or handles.setdefault(level, AsyncTransaction(level))


async def _call_back(callback: Callable[..., object], arguments: tuple[object, ...]) -> object:
    result = callback(*arguments)
    return await result if inspect.isawaitable(result) else result
