"""Joins a global transaction to one of the `transaction` package, as Zope and Pyramid use."""

import contextlib
from typing import Any

import transaction as zope

from pyxams.contrib._savepoints import Savepoints
from pyxams.errors import HeuristicError, OutcomeUnknownError, TransactionStateError, causes
from pyxams.manager.manager import TransactionManager
from pyxams.manager.transactions.transaction import Transaction, level_of

__all__ = ["join"]

# PostgreSQL's serialization failure and deadlock.
_CONFLICTS = ("40001", "40P01")


def join(tm: TransactionManager, manager: Any = None, *, timeout: float | None = None) -> Transaction:
    """Begin a transaction of `tm` that ends with the current one of `manager`, or give the one already joined.

    `manager` is `transaction.manager` unless given; in Pyramid it is `request.tm`.

    Call it in each transaction before the first use of `tm`. `attempts`, `run` and `pyramid_retry` try again after a
    PostgreSQL deadlock or serialization failure.

    pyxams sorts last and commits in its `tpc_vote`: after all other data managers have voted, and before any has
    finished. If one fails up to its vote, or pyxams cannot commit, all roll back. After `OutcomeUnknownError` or
    `HeuristicError` the others abort.
    """
    outer = (zope.manager if manager is None else manager).get()
    with contextlib.suppress(KeyError):
        joined: _DataManager | None = outer.data(tm)
        if joined is not None:
            return joined.top
    joined = _DataManager(tm, tm.begin(timeout), zope.manager if manager is None else manager)
    try:
        outer.join(joined)
    except BaseException:
        joined.top.rollback()
        raise
    outer.set_data(tm, joined)
    return joined.top


class _DataManager:
    """Votes last, by committing. The package keeps no log, so our own is the only place for a decision.

    Every other data manager has voted by then, and none has finished, so a refusal on either side still aborts both.
    """

    def __init__(self, tm: TransactionManager, top: Transaction, manager: Any) -> None:
        self.top = top
        self.transaction_manager = manager
        self._tm = tm
        self._level = level_of(top)
        self._savepoints = Savepoints(self._level.managed)
        self._voting = False
        top.before_completion(self._check_voting)

    def sortKey(self) -> str:
        return f"\U0010ffffpyxams:{self.top.id}"

    def tpc_begin(self, outer: Any) -> None:
        """Others may still send or write while they flush."""

    def commit(self, outer: Any) -> None:
        """Refuse now if we already must, since some data managers commit for good when they vote."""
        with contextlib.suppress(Exception), self._level.managed.dooming():
            self._savepoints.release_all()
        if self.top.status != "active":
            self.tpc_vote(outer)

    def tpc_vote(self, outer: Any) -> None:
        self._voting = True
        self.top.commit()

    def tpc_finish(self, outer: Any) -> None:
        """The vote has done it."""

    def abort(self, outer: Any) -> None:
        """Also called after a commit, and when a savepoint from before the join is rolled back to."""
        outer.set_data(self._tm, None)
        if self._level.is_open:
            self.top.rollback()

    tpc_abort = abort

    def savepoint(self) -> "_Savepoint":
        savepoint = _Savepoint(self._savepoints)
        self._savepoints.create(savepoint)
        return savepoint

    def should_retry(self, error: BaseException) -> bool:
        """For `attempts`, `run` and pyramid_retry: a conflict in the database, after which nothing is committed."""
        chain = causes(error)
        if any(isinstance(each, OutcomeUnknownError | HeuristicError) for each in chain):
            return False
        return self.top.status != "committed" and any(getattr(each, "sqlstate", None) in _CONFLICTS for each in chain)

    def _check_voting(self) -> None:
        if not self._voting:
            raise TransactionStateError("it is joined to the `transaction` package, and only that may commit it")


class _Savepoint:
    def __init__(self, savepoints: Savepoints) -> None:
        self._savepoints = savepoints

    def rollback(self) -> None:
        self._savepoints.roll_back_to(self)
