"""The transaction manager."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self, TypeVar, overload

from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.client.session import Session
from pyxams.errors import TransactionStateError, UsageError
from pyxams.manager import application
from pyxams.manager.config import settings
from pyxams.manager.recovery import recovery
from pyxams.manager.recovery.findings import Finding
from pyxams.manager.transactions import current, ending, enlisting, moving, nesting
from pyxams.manager.transactions.coordinator import Coordinator
from pyxams.manager.transactions.managed import Level
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.transactions.scope import Function, Scope
from pyxams.manager.transactions.transaction import Transaction, handle_of
from pyxams.manager.workers import job
from pyxams.manager.workers.consume import Consumption
from pyxams.manager.workers.job import Job
from pyxams.manager.workers.sigterm import sigterm
from pyxams.message.destination import Destination
from pyxams.xa.resource import XAResource

Handler = TypeVar("Handler", bound=Callable[[Any], object])

# For metrics to find.
opened: weakref.WeakSet[Runtime] = weakref.WeakSet()
# For threads that each find a manager closed. A forked child has none of the threads that held these.
_opening: "weakref.WeakKeyDictionary[TransactionManager, threading.RLock]" = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_opening.clear)


class TransactionManager:
    """Commits brokers, databases and other XA resources together, and finishes what a crash left.

    `name` is the application's; all its processes share it and the `log`, an SQLite or PostgreSQL URL. A resource is
    a URL, a mapping of a "url" and options, an `XAResource`, or a function that makes one. `last_resource` names a
    database that is to commit last although it can prepare. `timeout` is the default for transactions, and a process
    that is silent for `lease` seconds is fenced.

    The mapping of a database, which `log` may be too, can have a hook "connect". It is called for each real connection
    with a function that opens one, taking the driver's keyword arguments, and it returns the connection to use.
    """

    def __init__(
        self,
        name: str,
        resources: Mapping[str, str | Mapping[str, Any] | XAResource | Callable[[], XAResource]],
        *,
        log: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        last_resource: str | None = None,
        timeout: float = 300.0,
        lease: float = 30.0,
    ) -> None:
        self._settings = settings.check(
            name, resources, log=log, last_resource=last_resource, timeout=timeout, lease=lease
        )
        self._runtime: Runtime | None = None
        self._jobs: list[Job] = []
        self._consumptions: set[Consumption] = set()

    @classmethod
    def from_config(cls, path: str | os.PathLike[str] = "pyxams.toml") -> Self:
        """A manager as the file describes it, not yet open."""
        from pyxams.manager.config.file import load_settings

        manager = cls("default", {})
        manager._settings = load_settings(path)
        return manager

    def open(self) -> Self:
        """Join the log, recover, and go on recovering in the background.

        A resource that is down is no error. A broker where this user could not recover a branch is a UsageError.
        """
        if self._is_open():
            raise TransactionStateError("the transaction manager is already open")
        runtime = Runtime(self._settings)
        for name in {each.resource for each in self._jobs}:
            enlisting.broker(runtime, name).needs_xa = any(not job.inbox for job in self._jobs if job.resource == name)
        try:
            runtime.background.start()
        except BaseException:
            runtime.close()
            raise
        self._runtime = runtime
        sigterm.watch(self)
        opened.add(runtime)
        return self

    def close(self) -> None:
        """Stop the workers, roll back what is open, and disconnect. What is decided but unfinished stays in the log."""
        if (runtime := self._runtime) is not None:
            for consumption in list(self._consumptions):
                if consumption.pid == os.getpid():
                    consumption.stop_and_wait()
            self._runtime = None
            runtime.close()
            if not self._jobs:
                sigterm.unwatch(self)

    def __enter__(self) -> Self:
        if self._is_open():
            return self
        with _opening.setdefault(self, threading.RLock()):
            return self if self._is_open() else self.open()

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<pyxams.TransactionManager {self._settings.name} log={self._settings.log}>"

    def begin(self, timeout: float | None = None, *, nested: bool = False) -> Transaction:
        """Begin a transaction in this thread or task. With `nested`, it is a child of the current one, if any.

        A child's rollback undoes its writes, sends and receives. An `XAResource` of your own has no savepoints, so if
        the parent has enlisted one, a child's rollback marks the parent rollback-only.
        """
        level = None
        try:
            return handle_of(level := self._begin(timeout, nested))
        except BaseException as error:
            ending.clear_up(level, error)
            raise

    @overload
    def transaction(self, timeout: Function, /) -> Function: ...

    @overload
    def transaction(
        self, timeout: float | None = None, *, nested: bool = False, wait: float | None = None, token: str | None = None
    ) -> Scope: ...

    def transaction(
        self, timeout: Any = None, *, nested: bool = False, wait: float | None = None, token: str | None = None
    ) -> Any:
        """A block or a decorator that commits, or rolls back if it raises.

        With a `token` it resumes that transaction instead, marks it rollback-only if it raises, and suspends it again.

        At its `timeout` the branches roll back by themselves, also in the middle of a statement. `wait` is as for
        `Transaction.commit`.

        An interrupt such as Ctrl-C may land anywhere in a begin, commit or rollback. The outcome is whole, `status` is
        true or unknown, and the thread can begin again; a broker connection that was in use is replaced. One that lands
        before the first line of `commit()` or `rollback()` leaves the transaction open, which a block covers too.

        As a decorator this takes an `async def`. Nothing else in the blocking API awaits or iterates what your function
        returns. A handler, listener, callback or decorated function that returns a coroutine or a generator has not
        done its work, so its transaction rolls back with a `UsageError`, and a worker stops. An `after_completion`
        callback comes too late for a rollback: it is logged, and stops a worker.
        """
        if callable(timeout):
            return self.transaction()(timeout)
        if wait is not None:
            settings.seconds("wait", wait)
        if token is None:
            return Scope(lambda: self._begin(timeout, nested), wait, resumed=False)
        if timeout or nested or wait is not None:
            raise UsageError("a resumed transaction takes no timeout, nested or wait")
        return Scope(lambda: self._resume(token), None, resumed=True)

    def current(self) -> Transaction | None:
        """The innermost transaction that this thread, greenlet or task has begun or resumed.

        The jobs of a thread pool are told apart by their `contextvars` context, which Starlette, AnyIO and
        `asyncio.to_thread` give each job. Those of a bare `ThreadPoolExecutor` share their thread's, and so its
        transaction.
        """
        return handle_of(level) if (level := self._innermost()) else None

    def commit(self, *, wait: float | None = None) -> None:
        """Commit the current transaction."""
        level = None
        try:
            handle_of(level := self._current("commit")).commit(wait=wait)
        except BaseException as error:
            ending.clear_up(level or self._innermost(), error)
            raise

    def rollback(self, *, wait: float | None = None) -> None:
        """Roll back the current transaction."""
        level = None
        try:
            handle_of(level := self._current("roll back")).rollback(wait=wait)
        except BaseException as error:
            ending.clear_up(level or self._innermost(), error)
            raise

    def set_rollback_only(self) -> None:
        """Make a rollback the only outcome of the current transaction."""
        handle_of(self._current("mark")).set_rollback_only()

    def suspend(self) -> str:
        """Leave the current transaction, and give a token for `resume`. In another process than its first, vote."""
        return moving.suspend(self._current("suspend").managed)

    def resume(self, token: str) -> Transaction:
        """Make a suspended transaction current here. In another process, take part in it until `suspend`.

        Such a participant can work and mark rollback-only, but cannot use a last resource or `after_completion`. Its
        database branch is apart from the initiator's, so the two do not see each other's rows and must not need the
        same locks.
        """
        return handle_of(self._resume(token))

    def session(self, name: str) -> Session:
        """This thread's session with a broker. It sends and receives in the current transaction, and only there.

        A thread keeps its session, with its consumers, until it ends. Nobody waits for a broker's connection: when all
        of the pool's are in use, a new session shares the least busy. A session that is first asked for outside a
        transaction has a connection to itself beyond the limit, as each thread of a worker does. Ask for it that way
        for a long-lived consumer, or with `no_local`, which hides the messages of a whole connection.
        """
        resource = enlisting.broker(self._open(), name)
        if session := resource.open_session():
            return session
        level = self._innermost()
        try:
            return resource.session(reserve=level is None)
        except BaseException as error:
            if level is not None:
                level.managed.fail(error)
            raise

    def connection(self, name: str) -> Any:
        """A database's connection, which works in the current transaction and only there.

        - Calls and SQL that would end the database's part early raise: `commit`, `rollback`, `close`, `executescript`,
          `with connection`, `COMMIT`. A cursor belongs to the transaction that made it.
        - A role that you set in PostgreSQL holds for your statements and their deferred triggers, and not for the
          commit.
        - Calls block, in an asyncio task too. A statement that waits for the lock of another task of its loop would
          stop both, so it raises `UsageError` within a second. Behind PgBouncer, or if a MySQL user may not read
          `sys.innodb_lock_waits`, only the timeout ends it.
        - A connection is lent to a transaction from its first use to its end. With none free in `pool_timeout`, also
          because the server refuses one more, the call raises XAER_RMFAIL and names the limit.

        A resource that was given as an object is enlisted and returned. An `XAResource` is shared by all threads, and a
        function makes one for each. If it has an `identity()` that names its store, a decision is kept while that gives
        another answer.
        """
        return self._open().connection(name)

    def coordinator(self) -> Coordinator:
        """An XAResource for a superior manager to enlist."""
        return Coordinator(self._open())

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
        """A decorator that gives a function to `run`, with the options of `consume`, and returns it unchanged."""

        def register(function: Handler) -> Handler:
            checked = job.check(
                self._settings,
                resource,
                destination,
                function,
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
            if any(each.jobs is self._jobs for each in list(self._consumptions)):
                raise UsageError("run has begun, and would never call this handler; declare it before")
            application.add(self._jobs, checked)
            sigterm.watch(self)
            return function

        return register

    def run(
        self, *, grace: float = application.GRACE, http: str | None = None, stop: threading.Event | None = None
    ) -> None:
        """Run every handler until SIGTERM, Ctrl-C, `stop()` or the `stop` event. It opens the manager if need be.

        Transactions that are still running `grace` seconds after that, 25 by default, roll back. With `http`, as
        "HOST:PORT", it answers /live, /ready and /metrics there.

        For workers on other threads, a manager sets a SIGTERM handler when the main thread opens it or declares a
        handler, unless the program has its own, which should then call `stop()`. With no worker running, the signal
        ends the process at once. After the last worker has returned, the main thread has five seconds to end by itself.
        """
        if not application.is_loading():
            with contextlib.suppress(KeyboardInterrupt):
                self._run(self._jobs, grace, stop, partial(application.serving, http))

    def consume(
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
        stop: threading.Event | None = None,
    ) -> None:
        """Call `handler(message)` in a transaction for each message, on `concurrency` threads, until stopped.

        - `concurrency`: each thread has its own connections. A topic takes one, since each would get every message, and
          without `durable` also one process.
        - `batch_size`: that many messages share a transaction, if they are ready. A batch that fails is run again one
          by one, as is one whose handler ends the transaction before the last message.
        - `as_list`: one call for the batch, with a list. After a failure each list has one message.
        - `selector`: a JMS selector, such as `region = 'EU'`. Messages that do not match stay on the queue.
        - `prefetch`: unless you set it, a handler takes one message or batch at a time, so that slow jobs go to
          whichever worker is free. With one thread it fetches 100 ahead, or 200 with an inbox, once 20 messages have
          averaged under 20 ms, and gives those back after a second of slow ones. `consume` itself begins by fetching
          ahead.
        - `exclusive`: one process gets the whole queue, in order, and the others stand by. On Artemis, make the queue
          exclusive instead.
        - `durable`: names a durable subscription to a topic. One process has it, and the others stand by. Its client id
          is the resource's, or else `<name>.<durable>`. With a database and no `inbox` it needs OpenWire.
        - `redelivery`, `timeout`: replace the resource's policy and the manager's timeout.
        - `inbox`: names a database. The handler may then use only that and this broker, and commits by a row in it,
          with one sync and no XA.
        - `grace`: SIGTERM, `stop()`, `close()` and the `stop` event let running transactions finish, or roll them back
          after this many seconds. Python cannot end a handler's thread, but its further work fails.

        A `Reject` or `Retry` that is returned counts as raised, and an `ExceptionGroup` as its first error. Trouble
        with one of the transaction's servers outranks whatever the handler makes of it.

        Under XA, with a backlog and a quick handler, the broker's commit overlaps with the next transaction. Rows are
        committed before the next handler runs and outputs keep their order, but an output may leave up to a quarter of
        a second after its rows. An `after_completion` callback turns this off. Without batches PostgreSQL's commit then
        also begins the next transaction, so `now()` may be 20 ms old; it is ended after 0.1 s if unused.
        """
        runtime = self._open()
        checked = job.check(
            self._settings,
            resource,
            destination,
            handler,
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
        with self._consuming([checked], stop, grace) as consumption:
            consumption.run(runtime)

    def stop(self) -> None:
        """Make every running `consume` and `run` return. Any thread, handler or signal handler may call this."""
        for consumption in list(self._consumptions):
            consumption.stopping = True

    def recover(self, *, dry_run: bool = False, adopt: bool = False) -> list[Finding]:
        """Recover now, or only look. The manager need not be open.

        `adopt` says that the log or a last resource was moved here on purpose, and that the old one is out of use.

        Each finding has `action` (commit, rollback, leave, wait or person), `done`, `reason`, `resource`, `xid` and
        `transaction`. A resource that is down holds up no other, unless it is the last resource with the decision.
        """
        if adopt and dry_run:
            raise UsageError("adopting changes the log, so it does not go with a dry run")
        with self._any_runtime() as runtime:
            if adopt:
                recovery.adopt(runtime)
            return recovery.recover_all(runtime, act=not dry_run)

    def forget(self, transaction: str) -> None:
        """Drop a heuristic outcome, or give up a branch whose store is lost, once a person has repaired the data."""
        with self._any_runtime() as runtime:
            recovery.forget(runtime, transaction)

    def _run(self, jobs: list[Job], grace: float, stop: threading.Event | None, watch: application.Watch) -> None:
        if not jobs:
            raise UsageError("there is nothing to run; decorate a function with @tm.handler")
        with self._consuming(jobs, stop, grace) as consumption, contextlib.ExitStack() as stack:
            stack.enter_context(watch(consumption))
            if not self._is_open():
                if jobs is self._jobs:
                    stack.callback(self.close)
                if not application.open_patiently(self.__enter__, consumption):
                    return
            consumption.run(self._open())

    @contextlib.contextmanager
    def _consuming(self, jobs: list[Job], stop: threading.Event | None, grace: float | None) -> Iterator[Consumption]:
        if self._is_open() and self._innermost() is not None:
            raise TransactionStateError("a worker begins transactions of its own; start it outside any")
        if stop is not None and not hasattr(stop, "is_set"):
            raise UsageError(f"stop is a threading.Event, not {type(stop).__name__}")
        consumption = Consumption(jobs, stop, None if grace is None else settings.seconds("grace", grace))
        self._consumptions.add(consumption)
        try:
            with sigterm.stopping(consumption):
                yield consumption
        finally:
            self._consumptions.discard(consumption)

    def _is_open(self) -> bool:
        return self._runtime is not None and self._runtime.pid == os.getpid()

    def _open(self) -> Runtime:
        if self._runtime is None:
            raise TransactionStateError("the transaction manager is not open; use it in a 'with', or call open()")
        self._runtime.check_process()
        return self._runtime

    @contextlib.contextmanager
    def _any_runtime(self) -> Iterator[Runtime]:
        if self._runtime is not None:
            yield self._open()
        else:
            with contextlib.closing(Runtime(self._settings)) as runtime:
                yield runtime

    def _begin(self, timeout: float | None, nested: bool) -> Level:
        runtime = self._open()
        if (managed := current.of(runtime)) is None:
            return runtime.begin(timeout).top
        if not nested:
            raise TransactionStateError(f"transaction {managed.id} is under way; for a child of it, pass nested=True")
        if timeout:
            raise UsageError("a child has its parent's timeout, and takes none of its own")
        return nesting.enter(managed)

    def _resume(self, token: str) -> Level:
        runtime = self._open()
        return moving.resume(runtime, runtime.working, token).top

    def _innermost(self) -> Level | None:
        managed = current.of(self._runtime) if self._runtime else None
        return managed.levels[-1] if managed else None

    def _current(self, verb: str) -> Level:
        self._open()
        if (level := self._innermost()) is None:
            raise TransactionStateError(f"there is no transaction to {verb} in this thread or task")
        return level


def runtime_of(tm: TransactionManager) -> Runtime:
    return tm._open()  # noqa: SLF001


def is_open(tm: TransactionManager) -> bool:
    return tm._is_open()  # noqa: SLF001


def jobs_of(tm: TransactionManager) -> list[Job]:
    return tm._jobs  # noqa: SLF001


def run_watched(tm: TransactionManager, jobs: list[Job], grace: float, watch: application.Watch) -> None:
    """`run`, inside the block that `watch` gives. With other jobs than its own, the manager stays open."""
    tm._run(jobs, grace, None, watch)  # noqa: SLF001


def settings_of(tm: TransactionManager) -> settings.Settings:
    return tm._settings  # noqa: SLF001
