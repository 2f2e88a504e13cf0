"""The application's handle on a global transaction, or on a child of one."""

from collections.abc import Callable
from typing import Any

from pyxams.calls import check_plain
from pyxams.client.session import Session
from pyxams.errors import TransactionStateError, UsageError
from pyxams.manager.commit.states import Status
from pyxams.manager.config.settings import check_verbs, is_resource
from pyxams.manager.resources.holders import this_holder
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions import ending, enlisting
from pyxams.manager.transactions.managed import Level, ManagedTransaction, MarkedError
from pyxams.xa import codes
from pyxams.xa.resource import XAResource


class Transaction:
    """A global transaction, or a child of one. Made by `TransactionManager.begin`."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._managed = level.managed

    @property
    def id(self) -> str:
        """The gtrid of its branches in hexadecimal, as logs and `pyxams recover` show it. A child has its parent's."""
        return self._managed.id

    @property
    def status(self) -> Status:
        """active, rollback-only, completing, prepared, committed, rolled-back, unknown, or a heuristic outcome."""
        return self._level.shown()

    def commit(self, *, wait: float | None = None) -> None:
        """Commit everywhere or nowhere. A participant that is unreachable is finished in the background.

        `wait=0` returns once the decision is durable. With more, `WaitExpiredError` is raised if participants are
        still pending after that many seconds. A child hands its work to its parent.
        """
        try:
            ending.check_may_end(self._level, "commit", wait, this_holder())
            ending.commit(self._level, wait)
        except BaseException as error:
            ending.clear_up(self._level, error)
            raise

    def rollback(self, *, wait: float | None = None) -> None:
        """Undo the transaction, with any child that is open. `wait` is as for `commit`."""
        try:
            ending.check_may_end(self._level, "roll back", wait, this_holder())
            ending.rollback(self._level, wait)
        except BaseException as error:
            ending.clear_up(self._level, error)
            raise

    def set_rollback_only(self) -> None:
        """Make a rollback the only outcome. In a child, this concerns the child alone."""
        with self._managed.lock:
            self._level.check_open("mark")
            self._level.doom = self._level.doom or MarkedError("it was marked rollback-only")

    def connection(self, name: str) -> Any:
        """As `tm.connection`, but it works in this transaction from any thread or task, whichever is current there."""
        managed = self._hand_over()
        if isinstance(resource := managed.site.resource(name), NamedDatabase):
            enlisting.database(managed, resource)
        return enlisting.connection(managed.site, name, self._hand_over)

    def session(self, name: str) -> Session:
        """A session with a broker that works in this transaction from any thread or task, and closes when it ends."""
        return enlisting.own_session(self._hand_over(), name)

    def enlist(self, resource: XAResource) -> None:
        """Start a branch in the resource, or go on with its branch.

        Recovery after a crash reaches it only if the manager has a resource for the same store.
        """
        if not is_resource(resource):
            raise UsageError(f"expected an XAResource, not {type(resource).__name__}")
        check_verbs(resource)
        self._level.check_open("enlist in", innermost=True)
        branch = enlisting.join(self._managed, resource)
        # The manager's own sessions say when they work.
        if getattr(resource, "before_work", None) is None:
            self._managed.explicit.add(branch)

    def delist(self, resource: XAResource, flags: int = codes.TMSUCCESS) -> None:
        """End the resource's work: for good, for now (TMSUSPEND), or in failure (TMFAIL), which dooms everything."""
        if flags not in (codes.TMSUCCESS, codes.TMSUSPEND, codes.TMFAIL):
            raise UsageError(f"delist takes TMSUCCESS, TMSUSPEND or TMFAIL, not {flags!r}")
        with (managed := self._managed).lock:
            self._level.check_open("delist from", innermost=True)
            if (branch := managed.enlisted.get(id(resource))) is None:
                raise TransactionStateError(f"the resource is not enlisted in transaction {self.id}")
            if flags == codes.TMFAIL:
                managed.doom(MarkedError("a resource was delisted with TMFAIL"))
            with managed.dooming():
                managed.parked.discard(branch)
                branch.end(flags)

    def before_completion(self, callback: Callable[[], object]) -> None:
        """Call `callback()` inside the transaction just before it prepares. If it raises, everything rolls back."""
        self._check_callback(callback)
        self._level.before.append(callback)

    def after_completion(self, callback: Callable[[str], object]) -> None:
        """Call `callback(status)` outside the transaction when it has ended. What it raises is only logged."""
        self._check_callback(callback)
        if self._managed.incarnation is None:
            raise TransactionStateError("only the process that began the transaction hears of its outcome")
        self._level.after.append(callback)

    def __repr__(self) -> str:
        return f"<pyxams.Transaction {self.id} {self.status}>"

    def _hand_over(self) -> ManagedTransaction:
        self._managed.site.check_process()
        self._level.check_open("work in")
        self._managed.handed_over = True
        return self._managed

    def _check_callback(self, callback: object) -> None:
        check_plain(callback, "a callback")
        self._level.check_open("add a callback to")


def handle_of(level: Level) -> Transaction:
    transaction: Transaction = level.handle or Transaction(level)
    level.handle = transaction
    return transaction


def level_of(transaction: Transaction) -> Level:
    return transaction._level  # noqa: SLF001
