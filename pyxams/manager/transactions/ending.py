"""What surrounds the protocol when a transaction ends: who may end it, children, callbacks, and interrupts."""

import contextlib
from collections.abc import Callable

from pyxams import secrecy
from pyxams.calls import NotRunBeforeCommitError, NotRunError, ran
from pyxams.client import observer
from pyxams.errors import (
    CannotCommitError,
    CannotRollBackError,
    Error,
    HeuristicError,
    OutcomeUnknownError,
    TransactionStateError,
)
from pyxams.manager.commit import protocol
from pyxams.manager.commit.states import Status
from pyxams.manager.config.settings import seconds
from pyxams.manager.log import records
from pyxams.manager.resources.holders import this_holder
from pyxams.manager.transactions import current, enlisting, nesting
from pyxams.manager.transactions.managed import Level, ManagedTransaction, MarkedError

logger = secrecy.logger("pyxams.manager")

_UNDER_WAY = (Status.ACTIVE, Status.COMPLETING, Status.DECIDING)


def check_may_end(level: Level, verb: str, wait: float | None, holder: object) -> None:
    managed = level.managed
    managed.site.check_process()
    if wait is not None:
        seconds("wait", wait)
    if not level.is_child and (managed.incarnation is None or managed.superior is not None):
        who = "the process that began it" if managed.superior is None else "its superior"
        raise TransactionStateError(f"only {who} can {verb} transaction {managed.id}; use set_rollback_only")
    if not managed.handed_over and (holders := current.holders(managed)) and holder not in holders:
        raise TransactionStateError(f"cannot {verb} transaction {managed.id}: it is current in another thread or task")
    level.told = True


def commit(level: Level, wait: float | None = None) -> None:
    with (managed := level.managed).lock:
        if not level.is_open:
            raise too_late(level, commit=True)
        level.check_open("commit", innermost=True)
        if level.is_child:
            _commit_child(level)
            return
        if managed.turn < managed.last_turn:
            level.doom = level.doom or MarkedError("it would consume messages of its batch that are not yet handled")
    complete(managed, "commit", lambda: managed.conclude(wait))


def rollback(level: Level, wait: float | None = None) -> None:
    with (managed := level.managed).lock:
        if not level.is_open:
            if level.shown() is not Status.ROLLED_BACK:
                raise too_late(level, commit=False)
            return
        if level.is_child:
            while level in managed.levels:
                _undo_child(managed.levels[-1])
            return
    complete(managed, "roll back", lambda: protocol.rollback(managed, wait))


def complete(managed: ManagedTransaction, verb: str, conclude: Callable[[], None]) -> None:
    """Close the transaction to work, call `conclude`, and tell those who wait for the outcome."""
    with managed.lock:
        if managed.claimant is not None:
            raise TransactionStateError(f"cannot {verb} transaction {managed.id}: it is already completing")
        managed.claimant = this_holder()
    watcher, undoing = observer.current, verb == "roll back"
    try:
        if watcher is None:
            _conclude(managed, conclude, undoing)
        else:
            with watcher.completing(managed, "rollback" if undoing else "commit"):
                _conclude(managed, conclude, undoing)
    finally:
        _announce(managed)


def clear_up(level: Level | None, error: BaseException) -> None:
    """For whatever begins or ends a transaction to call when it raises. An error of ours has left all in order.

    Any other is an interrupt, which may have landed anywhere. Doing this twice does no harm.
    """
    if level is None or isinstance(error, Error) or level.interrupt is error:
        return
    with (managed := level.managed).lock:
        if managed.claimant not in (None, this_holder()):
            return
        level.interrupt = error
        if level.is_child:
            # Its savepoints are in no known state, so its parent goes with it.
            while level in managed.levels:
                child = managed.levels.pop()
                child.status = Status.ROLLED_BACK
                managed.levels[-1].after += child.after
            managed.fail(error)
            return
        managed.claimant = this_holder()
        _close(managed)
    try:
        protocol.abandon(managed, error)
    except Error as other:
        logger.warning("while clearing up transaction %s after %s: %s", managed.id, type(error).__name__, other)
    _announce(managed)


def too_late(level: Level, *, commit: bool) -> Error:
    status, subject = level.shown(), f"transaction {level.managed.id}"
    if status is Status.ROLLED_BACK:
        error = CannotCommitError(f"{subject} has rolled back: {level.doom or 'it was told to'}")
        error.__cause__ = level.doom
        return error
    if status is Status.COMMITTED and not commit:
        return CannotRollBackError(f"{subject} has committed")
    if status is Status.UNKNOWN:
        return OutcomeUnknownError(f"{subject} is left to recovery, and its outcome is not known here")
    if status in records.HEURISTICS:
        return HeuristicError(f"{subject} is {status}", status.value)
    return TransactionStateError(f"{subject} is already {status}")


def call_after(level: Level) -> None:
    while level.after:
        try:
            ran(level.after.pop(0)(level.shown()), "an after_completion callback")
        except Exception as error:
            if isinstance(error, NotRunError):
                level.managed.blame.misuse = error
            logger.exception("an after_completion callback of transaction %s failed", level.managed.id)


def _conclude(managed: ManagedTransaction, conclude: Callable[[], None], undoing: bool) -> None:
    try:
        if not undoing and (managed.top.before or managed.followers):
            _call_before(managed)
        _close(managed)
        conclude()
    except BaseException as error:
        clear_up(managed.top, error)
        if isinstance(error, CannotCommitError) and isinstance(error.__cause__, NotRunError):
            raise NotRunBeforeCommitError(str(error)) from error.__cause__
        raise


def _close(managed: ManagedTransaction) -> None:
    with managed.lock:
        if managed.status is Status.ACTIVE:
            managed.move(Status.COMPLETING)
        managed.working.discard(managed)
        # Code that runs on after its transaction was taken from it must fail, and not work outside any.
        if not (managed.evicted or (managed.site.closed and managed.blocks)):
            current.unbind(managed)
        while len(managed.levels) > 1:
            managed.top.after += managed.levels.pop().after


def _call_before(managed: ManagedTransaction) -> None:
    top = managed.top
    if managed.veto():
        return
    try:
        current.bind(managed)
        enlisting.unpark(managed)
        # A callback may add another.
        nesting.flush(managed)
        while top.before and top.doom is None:
            ran(top.before.pop(0)(), "a before_completion callback")
            nesting.flush(managed)
        if len(managed.levels) > 1:
            raise TransactionStateError("a callback left a child transaction open")
    except BaseException as error:
        top.doom = error


def _announce(managed: ManagedTransaction) -> None:
    if managed.status in _UNDER_WAY:
        return
    for session in managed.sessions.values():
        session.close()
    while managed.followers:
        try:
            managed.followers.pop().finish(managed.status)
        except Exception:
            logger.exception("could not tell an ORM that transaction %s is %s", managed.id, managed.status)
    if managed.status is not Status.PREPARED:
        call_after(managed.top)


def _commit_child(child: Level) -> None:
    managed = child.managed
    if managed.followers and not child.fault():
        with contextlib.suppress(Exception), managed.dooming():
            nesting.flush(managed)
    if cause := child.fault():
        child.doom = cause
        _undo_child(child)
        raise CannotCommitError(f"a child of transaction {managed.id} rolled back: {cause}") from cause
    nesting.keep(managed)


def _undo_child(child: Level) -> None:
    nesting.undo(child.managed)
    call_after(child)
