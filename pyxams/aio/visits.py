"""Which transaction is current for a task: the one in its context, which the tasks that it starts inherit.

The core sees a thread at work in it, that of its strand. A *visit* is one spell of the application's in a transaction
or a child: a block, a handler's run, a callback. Work is taken only from the innermost visit, and only until it ends.
"""

import asyncio
import contextlib
import functools
import time
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Self, TypeVar

from pyxams import waits
from pyxams.aio.awaiting import Unstarted, Work, without_a_loop
from pyxams.aio.crew import crew
from pyxams.aio.strand import Errand, Strand, finish
from pyxams.databases.standstill import running_loop
from pyxams.errors import Error, TransactionStateError
from pyxams.manager.manager import TransactionManager, runtime_of
from pyxams.manager.transactions import current as bindings
from pyxams.manager.transactions import ending
from pyxams.manager.transactions.managed import Level, ManagedTransaction

_T = TypeVar("_T")

# Stops what an errand is waiting for. With True, by any means.
Interrupt = Callable[[bool], object]

POLL = 0.002
# Most statements are over by then. After the second, a server that has been asked to stop one is taken to be silent.
QUICK, _PATIENCE = 0.05, 2.0

# The latest comes first.
_visits: ContextVar[tuple["Visit", ...]] = ContextVar("pyxams_visits", default=())


class Lodging:
    """What the visits of one transaction share."""

    def __init__(self, manager: TransactionManager, strand: Strand, loop: asyncio.AbstractEventLoop) -> None:
        self.manager, self.strand, self.loop = manager, strand, loop
        # The innermost comes last.
        self.visits: list[Visit] = []
        # While a child is being made, it is not known which side of its savepoints a call would fall.
        self.is_nesting = False
        self.handles: dict[Level, Any] = {}
        # The brokers that it has received from, by the sessions that transactions share.
        self.receivers: set[str] = set()
        # By database: what to set on the connection once there is one, and who has a COPY or stream open on it.
        self.settings: dict[str, dict[str, Any]] = {}
        self.streams: dict[str, object] = {}
        # By database, the blocks of the driver's that can roll back to a savepoint. The innermost comes last.
        self.savepoints: dict[str, list[object]] = {}


class Visit:
    def __init__(self, level: Level, strand: Strand) -> None:
        self.level, self.managed, self.strand = level, level.managed, strand
        self.lodging: Lodging = level.managed.lodging
        self.unstarted = Unstarted()
        # How many are ending it, and whether it is over.
        self.enders = 0
        self.is_over = False
        # It was ended from another context than its own, which must not find it for ever.
        self.is_forgotten = False
        # The task that began it, if that was with no block.
        self.task: object = None
        self.unwatch: Callable[[], object] = bool
        self.errands: dict[Errand[Any], Interrupt | None] = {}
        self.lodging.visits.append(self)

    @property
    def is_current(self) -> bool:
        return not (self.enders or self.is_over)

    def enter(self) -> None:
        manager = self.lodging.manager
        _visits.set((self, *[each for each in _visits.get() if each.is_current or each.lodging.manager is not manager]))

    def leave(self) -> None:
        """In this context alone. The tasks that it has started still find it, and are refused."""
        _visits.set(tuple(each for each in _visits.get() if each is not self))

    def end(self) -> None:
        """With any that were left open inside it."""
        for visit in self.with_inner():
            visit.is_over = True
            with contextlib.suppress(ValueError):
                self.lodging.visits.remove(visit)

    def with_inner(self) -> list["Visit"]:
        visits = self.lodging.visits.copy()
        return visits[visits.index(self) :] if self in visits else []

    def takes_work(self) -> bool:
        return self.is_current and self.level.is_open and self.lodging.visits[-1:] == [self]

    def check_current(self) -> None:
        if not self.is_current:
            raise TransactionStateError(
                f"transaction {self.managed.id} takes no more work from this task, which has outlived the block or "
                "handler that started it; await the task there, or begin another transaction in it"
            )

    def check(self) -> None:
        managed = self.managed
        managed.site.check_process()
        self.check_current()
        if not self.level.is_open and managed.overdue():
            raise ending.too_late(self.level, commit=True)
        self.level.check_open("work in")
        if self.lodging.is_nesting or self.lodging.visits[-1:] != [self]:
            raise TransactionStateError(
                f"another task has a child of transaction {managed.id} open, whose rollback would undo this work too; "
                "run children one after another"
            )

    def doom(self, cause: BaseException) -> None:
        if self.level.is_open:
            self.level.doom = self.level.doom or cause

    def expect(self, name: str, work: Work[Any]) -> Any:
        if not running_loop():
            return without_a_loop(work)
        return self.track(name, work)

    def track(self, name: str, work: Work[Any]) -> Any:
        return self.unstarted.expect(name, work, self.abandon) if self.is_current else work()

    def begin(self, function: Callable[[], _T], interrupt: Interrupt | None = None) -> Errand[_T]:
        """The caller takes it out of `errands` when it has dealt with the outcome."""
        self.check()

        def unless_called_off() -> _T:
            if waits.is_called_off():
                raise TransactionStateError(f"transaction {self.managed.id} is rolling back")
            return function()

        self.errands[errand := self.strand.begin(unless_called_off)] = interrupt
        return errand

    async def work(self, function: Callable[[], _T], interrupt: Interrupt | None = None) -> _T:
        """Nobody could tell whether a cancelled call has had its effect, so that dooms the transaction or child."""
        errand = self.begin(function, interrupt)
        try:
            return await finish(errand, self.abandon)
        finally:
            del self.errands[errand]

    async def tidy(self, function: Callable[[], _T], interrupt: Interrupt) -> _T:
        """As `work`, for what must run even after the end, such as leaving a block of the driver's."""
        self.errands[errand := self.strand.begin(function)] = interrupt
        try:
            return await finish(errand, self.abandon)
        finally:
            del self.errands[errand]

    def perform(self, function: Callable[[], None]) -> None:
        """For blocking code. On a loop this does not wait, and a failure shows at the commit."""
        self.check()

        def dooming() -> None:
            with self.managed.dooming():
                function()

        if running_loop():
            self.strand.post(Errand(dooming))
        else:
            self.strand.call(dooming)

    def abandon(self, errand: Errand[Any] | None = None) -> None:
        self.doom(TransactionStateError("a call in it was cancelled"))
        if errand is not None:
            self._call_off(errand)

    def call_off(self) -> None:
        """Before a rollback, which would otherwise wait behind them."""
        for errand in list(self.errands):
            self._call_off(errand)

    async def settle(self) -> None:
        """Before a commit: let the calls finish that other tasks have begun, and find those that were forgotten."""
        if complaint := self.unstarted.complaint():
            self.managed.blame.note(complaint)
            self.doom(complaint)
        # A stream that a loop has left early is closed by a task of asyncio's.
        patience = time.monotonic() + QUICK
        while self.errands or (self.lodging.streams and time.monotonic() < patience):
            if self.level.doom or self.managed.overdue():
                self.call_off()
            await asyncio.sleep(POLL)
        if self.lodging.streams:
            self.doom(TransactionStateError("a COPY or stream was still open in it"))

    def _call_off(self, errand: Errand[Any]) -> None:
        if not errand.called_off and not errand.is_done:
            errand.call_off()
            if (interrupt := self.errands.get(errand)) is not None:
                crew.start(functools.partial(_insist, errand, interrupt))


def _insist(errand: Errand[Any], interrupt: Interrupt) -> None:
    """Again and again, since a request to cancel can overtake its statement."""
    began = time.monotonic()
    while True:
        time.sleep(QUICK)
        if errand.is_done:
            return
        if errand.is_running:
            with contextlib.suppress(Exception):
                errand.rouse()
                interrupt(time.monotonic() - began > _PATIENCE)
        else:
            began = time.monotonic()


def found(manager: TransactionManager) -> Visit | None:
    """It may be over."""
    for visit in _visits.get():
        if visit.lodging.manager is manager and not visit.is_forgotten:
            return visit
    return None


def current(manager: TransactionManager) -> Visit | None:
    visit = found(manager)
    return visit if visit is not None and visit.is_current else None


def required(manager: TransactionManager, what: str) -> Visit:
    if (visit := found(manager)) is None:
        raise TransactionStateError(f"cannot use {what} outside a transaction; use 'async with tm.transaction():'")
    return visit


class Finder(NamedTuple):
    """Which transaction a session or connection works in: the current one, or `only` that which `visit` gives."""

    manager: TransactionManager
    visit: Callable[[], Visit]
    only: ManagedTransaction | None = None

    @classmethod
    def of_current(cls, manager: TransactionManager, what: str) -> Self:
        return cls(manager, lambda: required(manager, what))

    def on_this_thread(self) -> ManagedTransaction | None:
        """If this is its own thread, which runs only what has been let in, and an ORM's flush before the vote."""
        managed = None if running_loop() else bindings.of(runtime_of(self.manager))
        return managed if self.only in (None, managed) else None


def expect(find: Callable[[], Visit], name: str, work: Work[Any]) -> Any:
    try:
        visit = find()
    except Error:
        # It is raised again when the call is awaited. In a thread, nobody would await it.
        return work() if running_loop() else without_a_loop(work)
    return visit.expect(name, work)


async def visiting(visit: Visit | None, work: Callable[[], Awaitable[_T]]) -> _T:
    """Run a handler or a callback in its transaction, which its thread then ends."""
    if visit is None:
        return await work()
    visit.enter()
    try:
        try:
            result = await work()
            if visit.unstarted:
                await visit.unstarted.let_start()
        finally:
            for each in (ended := visit.with_inner()):
                each.enders += 1
        for each in ended:
            await each.settle()
    except BaseException:
        for each in ended:
            each.call_off()
        raise
    return result


def of_any_manager() -> list[Visit]:
    return list(filter(None, map(found, {visit.lodging.manager for visit in _visits.get()})))


def forget(manager: TransactionManager) -> None:
    """In this context, for code that runs after a transaction and not in it."""
    _visits.set(tuple(each for each in _visits.get() if each.lodging.manager is not manager))


def lodge(
    manager: TransactionManager, managed: ManagedTransaction, strand: Strand, loop: asyncio.AbstractEventLoop
) -> None:
    """On the strand's thread, where the transaction has just become current."""
    bindings.keep_on_thread()
    if managed.lodging is None:
        managed.lodging = Lodging(manager, strand, loop)
    managed.lodging.strand, managed.lodging.loop = strand, loop
