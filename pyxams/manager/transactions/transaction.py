"""The application's handle on a global transaction, or on a child of one."""

import contextlib
import logging
from collections.abc import Callable
from typing import TypeVar

from pyxams.calls import NotRunError, check_plain, ran
from pyxams.client import observer
from pyxams.errors import (
    CannotCommitError,
    CannotRollBackError,
    Error,
    HeuristicError,
    OutcomeUnknownError,
    TransactionStateError,
    UsageError,
)
from pyxams.manager.commit import doubt, protocol, sharing
from pyxams.manager.config.settings import check_verbs, is_resource, seconds
from pyxams.manager.log import records
from pyxams.manager.transactions import nesting
from pyxams.manager.transactions.current import this_holder
from pyxams.manager.transactions.managed import ACTIVE, COMPLETING, UNKNOWN, Level, MarkedError, Unit
from pyxams.xa import codes
from pyxams.xa.resource import XAResource

logger = logging.getLogger("pyxams.manager")

_T = TypeVar("_T")


class Transaction:
    """A global transaction, or a child of one. Made by `TransactionManager.begin`."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._level = Level(self)
        self._is_child = bool(unit.levels)
        if self._is_child:
            nesting.enter(unit, self._level)
        else:
            unit.levels.append(self._level)

    @property
    def id(self) -> str:
        """The gtrid of its branches in hexadecimal, as logs and `pyxams recover` show it. A child has its parent's."""
        return self._unit.id

    @property
    def status(self) -> str:
        """active, rollback-only, completing, prepared, committed, rolled-back, unknown, or a heuristic outcome."""
        unit, level = self._unit, self._level
        status = level.status if level.status != ACTIVE else unit.status
        if status == ACTIVE and (nesting.fault(unit, level) if level is unit.levels[-1] else level.doom):
            return "rollback-only"
        return status

    def commit(self, *, wait: float | None = None) -> None:
        """Commit everywhere or nowhere. A participant that is unreachable is finished in the background.

        `wait=0` returns once the decision is durable. With more, `WaitExpiredError` is raised if participants are
        still pending after that many seconds. A child hands its work to its parent.
        """
        self._check_decider("commit", wait)
        self._commit(wait)

    def rollback(self, *, wait: float | None = None) -> None:
        """Undo the transaction, with any child that is open. `wait` is as for `commit`."""
        self._check_decider("roll back", wait)
        self._rollback(wait)

    def set_rollback_only(self) -> None:
        """Make a rollback the only outcome. In a child, this concerns the child alone."""
        with self._unit.lock:
            self._check_open("mark")
            self._level.doom = self._level.doom or MarkedError("it was marked rollback-only")

    def enlist(self, resource: XAResource) -> None:
        """Start a branch in the resource, or go on with its branch.

        Recovery after a crash reaches it only if the manager has a resource for the same store.
        """
        if not is_resource(resource):
            raise UsageError(f"expected an XAResource, not {type(resource).__name__}")
        check_verbs(resource)
        self._check_innermost("enlist in")
        self._unit.join(resource).explicit = not hasattr(resource, "before_work") or resource.before_work is None

    def delist(self, resource: XAResource, flags: int = codes.TMSUCCESS) -> None:
        """End the resource's work: for good, for now (TMSUSPEND), or in failure (TMFAIL), which dooms everything."""
        if flags not in (codes.TMSUCCESS, codes.TMSUSPEND, codes.TMFAIL):
            raise UsageError(f"delist takes TMSUCCESS, TMSUSPEND or TMFAIL, not {flags!r}")
        with self._unit.lock:
            self._check_innermost("delist from")
            if (branch := self._unit.branch_of(resource)) is None:
                raise TransactionStateError(f"the resource is not enlisted in transaction {self.id}")
            if flags == codes.TMFAIL:
                self._unit.doom(MarkedError("a resource was delisted with TMFAIL"))
            with self._unit.dooming():
                branch.parked = False
                branch.end(flags)

    def before_completion(self, callback: Callable[[], object]) -> None:
        """Call `callback()` inside the transaction just before it prepares. If it raises, everything rolls back."""
        self._check_callback(callback)
        self._level.before.append(callback)

    def after_completion(self, callback: Callable[[str], object]) -> None:
        """Call `callback(status)` outside the transaction when it has ended. What it raises is only logged."""
        self._check_callback(callback)
        if self._unit.incarnation is None:
            raise TransactionStateError("only the process that began the transaction hears of its outcome")
        self._level.after.append(callback)

    def __repr__(self) -> str:
        return f"<pyxams.Transaction {self.id} {self.status}>"

    @property
    def _is_open(self) -> bool:
        return self._level.status == ACTIVE and self._unit.status == ACTIVE

    def _commit(self, wait: float | None) -> None:
        with self._unit.lock:
            if not self._is_open:
                raise self._too_late(commit=True)
            self._check_innermost("commit")
            if self._is_child:
                self._commit_child()
                return
            self._claim("commit")
        self._complete(lambda: protocol.commit(self._unit, wait), callbacks=True)

    def _rollback(self, wait: float | None) -> None:
        unit = self._unit
        with unit.lock:
            if not self._is_open:
                if self.status != records.ROLLED_BACK:
                    raise self._too_late(commit=False)
                return
            if self._is_child:
                while self._level in unit.levels:
                    unit.levels[-1].transaction._undo_child()
                return
            self._claim("roll back")
        self._complete(lambda: protocol.rollback(unit, wait), callbacks=False)

    def _complete(self, conclude: Callable[[], _T], *, callbacks: bool) -> _T:
        """Close the transaction to work, call `conclude`, and tell those who wait for the outcome."""
        try:
            if (watcher := observer.current) is None:
                return self._close_and(conclude, callbacks)
            with watcher.completing(self._unit, "commit" if callbacks else "rollback"):
                return self._close_and(conclude, callbacks)
        finally:
            self._announce()

    def _close_and(self, conclude: Callable[[], _T], callbacks: bool) -> _T:
        unit = self._unit
        try:
            if callbacks:
                self._call_before()
            with unit.lock:
                unit.status = COMPLETING
                unit.runtime.retire(unit)
                while len(unit.levels) > 1:
                    self._level.after += unit.levels.pop().after
            return conclude()
        finally:
            self._give_up()

    def _announce(self) -> None:
        unit = self._unit
        while unit.followers:
            try:
                unit.followers.pop().finish(unit.status)
            except Exception:
                logger.exception("could not tell an ORM that transaction %s is %s", self.id, unit.status)
        if unit.status != records.PREPARED:
            self._call_after(unit.status)

    def _give_up(self) -> None:
        """If completion was cut short, as by Ctrl-C, a decision may be on its way to the log."""
        unit = self._unit
        if unit.status not in (ACTIVE, COMPLETING):
            return
        unit.runtime.retire(unit)
        if unit.incarnation is None:
            sharing.await_decision(unit, UNKNOWN)
        elif any(branch.asked for branch in unit.branches):
            unit.incarnation.retired = True
        doubt.leave_to_recovery(unit, UNKNOWN)

    def _call_before(self) -> None:
        unit, level = self._unit, self._level
        if not (level.before or unit.followers) or level.doom or unit.overdue():
            return
        try:
            unit.runtime.holders.bind(unit)
            unit.unpark()
            # A callback may add another.
            nesting.flush(unit)
            while level.before and level.doom is None:
                ran(level.before.pop(0)(), "a before_completion callback")
                nesting.flush(unit)
            if len(unit.levels) > 1:
                raise TransactionStateError("a callback left a child transaction open")
        except BaseException as error:
            level.doom = error

    def _call_after(self, status: str) -> None:
        while self._level.after:
            try:
                ran(self._level.after.pop(0)(status), "an after_completion callback")
            except Exception as error:
                if isinstance(error, NotRunError):
                    self._unit.misuse = error
                logger.exception("an after_completion callback of transaction %s failed", self.id)

    def _commit_child(self) -> None:
        if self._unit.followers and not nesting.fault(self._unit, self._level):
            with contextlib.suppress(Exception), self._unit.dooming():
                nesting.flush(self._unit)
        if cause := nesting.fault(self._unit, self._level):
            self._level.doom = cause
            self._undo_child()
            raise CannotCommitError(f"a child of transaction {self.id} rolled back: {cause}") from cause
        self._level.status = records.COMMITTED
        nesting.keep(self._unit)

    def _undo_child(self) -> None:
        self._level.status = records.ROLLED_BACK
        nesting.undo(self._unit)
        self._call_after(records.ROLLED_BACK)

    def _claim(self, verb: str) -> None:
        if self._unit.claimed:
            raise TransactionStateError(f"cannot {verb} transaction {self.id}: it is already completing")
        self._unit.claimed = True

    def _too_late(self, *, commit: bool) -> Error:
        status = self.status
        error: Error
        if status == records.ROLLED_BACK:
            error = CannotCommitError(f"transaction {self.id} has rolled back: {self._level.doom or 'it was told to'}")
            error.__cause__ = self._level.doom
        elif status == records.COMMITTED and not commit:
            error = CannotRollBackError(f"transaction {self.id} has committed")
        elif status == UNKNOWN:
            error = OutcomeUnknownError(f"transaction {self.id} is left to recovery, and its outcome is not known here")
        elif status in records.HEURISTICS:
            error = HeuristicError(f"transaction {self.id} is {status}", status)
        else:
            error = TransactionStateError(f"transaction {self.id} is already {status}")
        return error

    def _check_decider(self, verb: str, wait: float | None) -> None:
        unit = self._unit
        unit.runtime.check_process()
        if wait is not None:
            seconds("wait", wait)
        if not self._is_child and (unit.incarnation is None or unit.superior is not None):
            who = "the process that began it" if unit.superior is None else "its superior"
            raise TransactionStateError(f"only {who} can {verb} transaction {self.id}; use set_rollback_only")
        if unit.holders and this_holder() not in unit.holders:
            raise TransactionStateError(f"cannot {verb} transaction {self.id}: it is current in another thread or task")
        self._level.told = True

    def _check_open(self, verb: str) -> None:
        if not self._is_open:
            raise TransactionStateError(f"cannot {verb} transaction {self.id}: it is {self.status}")

    def _check_innermost(self, verb: str) -> None:
        self._check_open(verb)
        if self._unit.levels[-1] is not self._level:
            raise TransactionStateError(f"cannot {verb} transaction {self.id} while a child of it is open")

    def _check_callback(self, callback: object) -> None:
        check_plain(callback, "a callback")
        self._check_open("add a callback to")
