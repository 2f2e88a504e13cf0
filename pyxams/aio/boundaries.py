"""Beginning and ending a transaction for a task, so that a cancellation falls wholly before the commit or after it."""

import asyncio
import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar

from pyxams.aio import visits
from pyxams.aio.strand import Errand, Strand, finish
from pyxams.aio.visits import Lodging, Visit
from pyxams.databases.standstill import running_loop
from pyxams.errors import Error, TransactionStateError
from pyxams.manager.manager import TransactionManager
from pyxams.manager.transactions import current, ending
from pyxams.manager.transactions.managed import Level, ManagedTransaction

_T = TypeVar("_T")

Undo = Callable[[BaseException], object]


async def enter(
    manager: TransactionManager, begin: Callable[[], Level], undo: Callable[[Level, BaseException], object]
) -> Visit:
    """`begin` makes a transaction or a child current on its thread. If this is cancelled, `undo` is called there."""
    loop, outer = asyncio.get_running_loop(), visits.current(manager)
    strand = outer.strand if outer else Strand()

    def begin_and_stay() -> Level:
        managed = (level := begin()).managed
        if outer is None:
            visits.lodge(manager, managed, strand, loop)
            strand.keep(managed.deadline, functools.partial(_expire, managed))
        return level

    def take_back(cause: BaseException) -> None:
        with contextlib.suppress(Error):
            _leaving(strand, errand.result.managed, lambda: undo(errand.result, cause))()

    if outer is not None:
        await _await_streams(outer)
        outer.check()
        outer.lodging.is_nesting = True
    errand = strand.begin(begin_and_stay)
    try:
        level = await finish(errand)
        if outer is not None and not outer.is_current:
            outer.check()
    except BaseException as error:
        if errand.error is None:
            await _run(strand, functools.partial(take_back, error), error)
        raise
    finally:
        if outer is not None:
            outer.lodging.is_nesting = False
    (visit := Visit(level, strand)).enter()
    return visit


async def conclude(
    level: Level,
    action: Callable[[], _T],
    undo: Undo | None,
    *,
    cause: BaseException | None = None,
    by_hand: bool = False,
) -> _T:
    """With `undo`, the action keeps the work, and that is called in its place if this is cancelled before it begins.

    Once it has begun it runs to its end, and a cancellation is raised after that.
    """
    lodging: Lodging = (managed := level.managed).lodging
    strand = next((each.strand for each in lodging.visits[-1:]), lodging.strand)
    ended = next((each.with_inner() for each in lodging.visits.copy() if each.level is level), [])
    closed: list[Visit] = []

    def close() -> None:
        for visit in ended[len(closed) :]:
            visit.enders += 1
            closed.append(visit)

    try:
        if undo is not None:
            try:
                for visit in ended:
                    await visit.unstarted.let_start()
                close()
                # A cancellation that is already on its way comes first.
                await asyncio.sleep(0)
                for visit in ended:
                    await visit.settle()
            except BaseException as error:
                close()
                _call_off(ended)
                await _run(strand, _leaving(strand, managed, functools.partial(undo, error)), error)
                raise
        else:
            close()
            _call_off(ended)
        return await _run(strand, _leaving(strand, managed, action), cause)
    finally:
        for visit in closed:
            visit.enders -= 1
            if not visit.level.is_open or not current.holders(managed):
                visit.end()
                visit.unwatch()
                if by_hand:
                    # This may be a task that `wait_for` has made, whose context is a copy.
                    visit.is_forgotten = visit.task not in (None, asyncio.current_task())
                    visit.leave()


def roll_back(level: Level, cause: BaseException) -> None:
    """On its thread. The cause is no message's fault."""
    level.managed.blame.note(cause)
    level.doom = level.doom or cause
    with contextlib.suppress(Error):
        ending.rollback(level)


def adopt(visit: Visit) -> None:
    """With no block, nothing else would roll back when this task is cancelled or fails."""
    visit.task = task = asyncio.current_task()
    assert task is not None

    def ended(_: object) -> None:
        # Asking for its exception would hide that from asyncio's own warning.
        if visit.is_current and (task.cancelled() or getattr(task, "_exception", None)):
            _call_off(visit.with_inner())
            visit.end()
            undo = functools.partial(roll_back, visit.level, asyncio.CancelledError("its task has ended"))
            visit.strand.post(Errand(_leaving(visit.strand, visit.managed, undo)))

    task.add_done_callback(ended)
    visit.unwatch = lambda: task.remove_done_callback(ended)


def release(managed: ManagedTransaction) -> None:
    """Of one that was rolled back from outside, whose block may never be left."""
    if managed.lodging is not None:
        strand = managed.lodging.strand
        strand.post(Errand(_leaving(strand, managed, bool)))


def _leaving(strand: Strand, managed: ManagedTransaction, action: Callable[[], _T]) -> Callable[[], _T]:
    def act() -> _T:
        try:
            return action()
        finally:
            # A worker's thread is its own affair.
            if not strand.is_borrowing and not (managed.top.is_open and current.of(managed.site)):
                if not managed.top.is_open:
                    current.unbind(managed)
                strand.release()

    return act


async def _run(strand: Strand, action: Callable[[], _T], cause: BaseException | None) -> _T:
    if isinstance(cause, GeneratorExit) and not running_loop():
        # The task is being collected with its loop closed, so there is nothing to wait on.
        strand.post(Errand(action))
        raise cause
    return await finish(strand.begin(action))


def _call_off(ended: list[Visit]) -> None:
    for visit in ended:
        visit.call_off()


async def _await_streams(visit: Visit) -> None:
    if visit.lodging.streams:
        await asyncio.sleep(0.05)
    if visit.lodging.streams:
        raise TransactionStateError("cannot begin a child while a COPY or stream is open")


def _expire(managed: ManagedTransaction) -> None:
    """The task may be stuck or gone, and must not keep a thread for that."""
    with managed.lock:
        managed.top.doom = managed.top.doom or managed.overdue()
    with contextlib.suppress(Error):
        ending.rollback(managed.top)
    current.unbind(managed)
