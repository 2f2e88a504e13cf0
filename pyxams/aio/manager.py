"""The transaction manager, for tasks. It is the blocking one, driven from threads."""

import asyncio
import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar, cast, overload

from pyxams.aio import boundaries, visits
from pyxams.aio.awaiting import Work, noticed
from pyxams.aio.brokers import ManagedAccess
from pyxams.aio.coordinator import AsyncCoordinator
from pyxams.aio.crew import crew
from pyxams.aio.handlers import Shift, Stop, TaskHandler, background_loop
from pyxams.aio.hosting import close_beside
from pyxams.aio.resource import AsyncXAResource, blocking
from pyxams.aio.session import AsyncSession
from pyxams.aio.sql import connection_to
from pyxams.aio.strand import Strand, finish, tell
from pyxams.aio.transaction import AsyncScope, AsyncTransaction, Function, transaction_of
from pyxams.aio.visits import Finder
from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.databases.standstill import running_loop
from pyxams.errors import TransactionStateError, UsageError
from pyxams.manager import application
from pyxams.manager.manager import TransactionManager, is_open, jobs_of, runtime_of
from pyxams.manager.recovery.findings import Finding
from pyxams.manager.transactions.managed import Level
from pyxams.manager.transactions.transaction import level_of
from pyxams.manager.workers.sigterm import sigterm
from pyxams.message.destination import Destination
from pyxams.xa.resource import XAResource

Handler = TypeVar("Handler", bound=Callable[[Any], object])


class AsyncTransactionManager:
    """`pyxams.TransactionManager` for asyncio. A transaction is current in its task, and in those that it starts."""

    def __init__(
        self,
        name: str,
        resources: Mapping[str, str | Mapping[str, Any] | AsyncXAResource | XAResource | Callable[[], XAResource]],
        *,
        log: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        last_resource: str | None = None,
        timeout: float = 300.0,
        lease: float = 30.0,
    ) -> None:
        given: Any = resources
        if isinstance(resources, Mapping):
            given = {key: blocking(cast(Any, each)) for key, each in resources.items()}
        self._inner = TransactionManager(
            name, given, log=log, last_resource=last_resource, timeout=timeout, lease=lease
        )
        self._shifts: set[Shift] = set()
        self._stops = 0
        # That of `run`.
        self._running: Shift | None = None
        self._loop: asyncio.AbstractEventLoop | None = None

    @classmethod
    def from_config(cls, path: str | os.PathLike[str] = "pyxams.toml") -> Self:
        """A manager as the file describes it, not yet open."""
        manager = cls("default", {})
        manager._inner = TransactionManager.from_config(path)
        return manager

    async def open(self) -> Self:
        """Join the log, recover, and go on recovering in the background. If this is cancelled, it stays closed."""
        errand = Strand().begin(self._inner.open)
        try:
            await finish(errand)
        except asyncio.CancelledError:
            if errand.error is None:
                await self.close()
            raise
        self._loop = asyncio.get_running_loop()
        # Only the main thread can set a signal's handler.
        sigterm.watch(self._inner)
        return self

    async def close(self) -> None:
        """Stop the workers, roll back what is open, and disconnect. If this is cancelled, so are running handlers."""
        await self._close(cancelled=False)

    async def __aenter__(self) -> Self:
        return self if is_open(self._inner) else await self.open()

    async def __aexit__(self, _: object, error: object, __: object) -> None:
        await self._close(cancelled=isinstance(error, asyncio.CancelledError))

    def __repr__(self) -> str:
        return repr(self._inner).replace("pyxams.", "pyxams.aio.", 1)

    async def begin(self, timeout: float | None = None, *, nested: bool = False) -> AsyncTransaction:
        """Begin a transaction, or with `nested` a child. It rolls back if this task is cancelled or fails."""
        return await self._enter(lambda: level_of(self._inner.begin(timeout, nested=nested)), boundaries.roll_back)

    @overload
    def transaction(self, timeout: Function, /) -> Function: ...

    @overload
    def transaction(
        self, timeout: float | None = None, *, nested: bool = False, wait: float | None = None, token: str | None = None
    ) -> AsyncScope: ...

    def transaction(
        self, timeout: Any = None, *, nested: bool = False, wait: float | None = None, token: str | None = None
    ) -> Any:
        """An `async with` block or a decorator that commits, or rolls back if it raises or is cancelled."""
        if callable(timeout):
            return self.transaction()(timeout)
        return AsyncScope(self._inner, lambda: self._inner.transaction(timeout, nested=nested, wait=wait, token=token))

    def current(self) -> AsyncTransaction | None:
        """The innermost transaction of this context, unless it has ended."""
        if not running_loop() and (own := self._inner.current()):
            return transaction_of(level_of(own))
        visit = visits.current(self._inner)
        return transaction_of(visit.level) if visit else None

    async def commit(self, *, wait: float | None = None) -> None:
        """Commit the current transaction."""
        await self._current("commit").commit(wait=wait)

    @noticed
    async def rollback(self, *, wait: float | None = None) -> None:
        """Roll back the current transaction."""
        await self._current("roll back").rollback(wait=wait)

    def set_rollback_only(self) -> None:
        """Make a rollback the only outcome of the current transaction."""
        self._current("mark").set_rollback_only()

    async def suspend(self) -> str:
        """Leave the current transaction, and give a token for `resume`. In another process than its first, vote."""
        self._current("suspend")
        level = visits.required(self._inner, "suspend").level
        undo = functools.partial(boundaries.roll_back, level)
        try:
            return await boundaries.conclude(level, self._inner.suspend, undo, by_hand=True)
        except asyncio.CancelledError as error:
            # Nobody has the token.
            if level.is_open:
                await Strand().run(functools.partial(undo, error))
            raise

    async def resume(self, token: str) -> AsyncTransaction:
        """Make a suspended transaction current here. In another process, take part in it until `suspend`."""
        return await self._enter(lambda: level_of(self._inner.resume(token)), lambda *_: self._inner.suspend())

    def session(self, name: str) -> AsyncSession:
        """A session with a broker. It sends and receives in the transaction that is current at each call."""
        return AsyncSession(ManagedAccess(Finder.of_current(self._inner, f"a session of {name}"), name))

    def connection(self, name: str) -> Any:
        """A database's connection, which the current transaction takes at its first statement, or if this is awaited.

        For a resource that was given as an object, awaiting this enlists that and gives it.
        """
        return connection_to(Finder.of_current(self._inner, name), name)

    def coordinator(self) -> AsyncCoordinator:
        """An XAResource for a superior manager to enlist."""
        return AsyncCoordinator(self._inner)

    def handler(
        self,
        resource: str,
        destination: str | Destination,
        *,
        concurrency: int = 1,
        batch_size: int = 1,
        as_list: bool = False,
        selector: str | None = None,
        prefetch: int | None = None,
        durable: str | None = None,
        exclusive: bool = False,
        redelivery: RedeliveryPolicy | None = None,
        timeout: float | None = None,
        inbox: str | None = None,
    ) -> Callable[[Handler], Handler]:
        """A decorator that gives an `async def` to `run`, with the options of `consume`, and returns it unchanged."""
        add = self._inner.handler(
            resource,
            destination,
            concurrency=concurrency,
            batch_size=batch_size,
            as_list=as_list,
            selector=selector,
            prefetch=prefetch,
            durable=durable,
            exclusive=exclusive,
            redelivery=redelivery,
            timeout=timeout,
            inbox=inbox,
        )

        def register(function: Handler) -> Handler:
            add(TaskHandler(self._inner, function, lambda: cast(Shift, self._running)))
            return function

        return register

    @noticed
    async def run(self, *, grace: float = application.GRACE, http: str | None = None, stop: Stop | None = None) -> None:
        """Run every handler on this loop until SIGTERM, `stop()` or the `stop` event. It opens the manager if need be.

        If this is cancelled, as by Ctrl-C, running handlers are cancelled and roll back.
        """
        if not application.is_loading():
            with self._at_work(asyncio.get_running_loop(), stop, running=True) as shift:
                await shift.work(lambda: self._inner.run(grace=grace, http=http, stop=cast(Any, shift)))

    @noticed
    async def consume(
        self,
        resource: str,
        destination: str | Destination,
        handler: Callable[[Any], object],
        *,
        concurrency: int = 1,
        batch_size: int = 1,
        as_list: bool = False,
        selector: str | None = None,
        prefetch: int | None = None,
        durable: str | None = None,
        exclusive: bool = False,
        redelivery: RedeliveryPolicy | None = None,
        timeout: float | None = None,
        inbox: str | None = None,
        grace: float | None = None,
        stop: Stop | None = None,
    ) -> None:
        """Await `handler(message)` in a transaction for each message, in up to `concurrency` tasks, until stopped.

        A handler is cancelled at its timeout, `grace` seconds after a stop, and when this is cancelled.
        """
        with self._at_work(asyncio.get_running_loop(), stop, running=False) as shift:
            bridged = TaskHandler(self._inner, handler, lambda: shift)
            await shift.work(
                lambda: self._inner.consume(
                    resource,
                    destination,
                    bridged,
                    concurrency=concurrency,
                    batch_size=batch_size,
                    as_list=as_list,
                    selector=selector,
                    prefetch=prefetch,
                    durable=durable,
                    exclusive=exclusive,
                    redelivery=redelivery,
                    timeout=timeout,
                    inbox=inbox,
                    grace=grace,
                    stop=cast(Any, shift),
                )
            )

    def stop(self) -> None:
        """Make every running `consume` and `run` return, once their transactions have finished."""
        self._stops += 1
        for shift in list(self._shifts):
            shift.stopping = True
        self._inner.stop()

    async def recover(self, *, dry_run: bool = False, adopt: bool = False) -> list[Finding]:
        """Recover now, or only look. The manager need not be open."""
        return await Strand().run(lambda: self._inner.recover(dry_run=dry_run, adopt=adopt))

    async def forget(self, transaction: str) -> None:
        """Drop a heuristic outcome, or give up a branch whose store is lost, once a person has repaired the data."""
        await Strand().run(lambda: self._inner.forget(transaction))

    async def _close(self, *, cancelled: bool) -> None:
        def close() -> None:
            unended = list(runtime_of(self._inner).working) if is_open(self._inner) else []
            self._inner.close()
            for managed in unended:
                boundaries.release(managed)
            crew.send_home()

        self.stop()
        try:
            await close_beside(close, [], [each.venue for each in self._shifts], cancelled=cancelled)
        finally:
            if not jobs_of(self._inner):
                sigterm.unwatch(self._inner)

    async def _enter(
        self, begin: Callable[[], Level], undo: Callable[[Level, BaseException], object]
    ) -> AsyncTransaction:
        visit = await boundaries.enter(self._inner, begin, undo)
        boundaries.adopt(visit)
        return transaction_of(visit.level)

    def _expect(self, name: str, work: Work[Any]) -> Any:
        if name == "rollback":
            return visit.track(name, work) if (visit := visits.current(self._inner)) else work()
        stops = self._stops

        async def unless_stopped() -> None:
            """A stop may come between the making of a task and its start."""
            if stops == self._stops:
                await work()

        return unless_stopped()

    def _current(self, verb: str) -> AsyncTransaction:
        runtime_of(self._inner)
        if (transaction := self.current()) is None:
            raise TransactionStateError(f"there is no transaction to {verb} in this task")
        return transaction

    @contextlib.contextmanager
    def _at_work(self, loop: asyncio.AbstractEventLoop, stop: Stop | None, *, running: bool) -> Iterator[Shift]:
        if visits.current(self._inner) is not None:
            raise TransactionStateError("a worker begins transactions of its own; start it outside any")
        if running and self._running in self._shifts:
            raise TransactionStateError("this manager's handlers are already running")
        self._shifts.add(shift := Shift(loop, stop))
        self._running = shift if running else self._running
        try:
            yield shift
        finally:
            self._shifts.discard(shift)


def inner_of(tm: AsyncTransactionManager) -> TransactionManager:
    return tm._inner  # noqa: SLF001


@contextlib.contextmanager
def driven(tm: AsyncTransactionManager) -> Iterator[TransactionManager]:
    """For blocking code that runs the handlers. They get the loop that the manager is open on, or else a new one."""
    if running_loop():
        raise UsageError("this would stop the loop that the handlers need; call it through asyncio.to_thread")
    with contextlib.ExitStack() as stack:
        loop = tm._loop if is_open(inner_of(tm)) else None  # noqa: SLF001
        loop = loop if loop is not None and loop.is_running() else stack.enter_context(background_loop())
        shift = stack.enter_context(tm._at_work(loop, None, running=True))  # noqa: SLF001
        stack.callback(tell, loop, shift.venue.cancel)
        yield inner_of(tm)
