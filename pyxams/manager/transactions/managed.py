"""A global transaction as one process sees it: its branches, and who is working in it."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Final, Protocol

from pyxams.calls import NotRunError, ran
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.link import RefusedError
from pyxams.databases.resource import DatabaseResource
from pyxams.errors import CannotCommitError, ConnectionLostError, StorageError, TransactionStateError
from pyxams.manager.commit.branch import Branch, Tie
from pyxams.manager.log import xids
from pyxams.manager.log.ledger import is_fenced
from pyxams.manager.log.log import Incarnation
from pyxams.manager.log.records import Entry, Record
from pyxams.manager.resources.named import ForeignResource, SqlResource, identity_of
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid

if TYPE_CHECKING:
    from pyxams.manager.transactions.runtime import Runtime
    from pyxams.manager.transactions.transaction import Transaction

ACTIVE: Final = "active"
COMPLETING: Final = "completing"
UNKNOWN: Final = "unknown"
FENCED = "this process was fenced, having been paused or cut off from the database that decides for it"


@dataclass(slots=True, eq=False)
class Level:
    """The top of a transaction, or a child."""

    transaction: "Transaction"
    # Why it can only roll back.
    doom: BaseException | None = None
    before: list[Callable[[], object]] = field(default_factory=list)
    after: list[Callable[[str], object]] = field(default_factory=list)
    # For a child, a savepoint in each branch that was there before it.
    savepoints: dict[Branch, object] = field(default_factory=dict)
    status: str = ACTIVE
    # The application itself called commit or rollback, and so knows the outcome.
    told: bool = False


class Follower(Protocol):
    """An ORM, whose state in memory has to keep in step with the transaction."""

    def flush(self) -> None:
        """Write what is pending: before a child begins, before it commits, and before the top prepares."""

    def enter(self, child: Level) -> None:
        """A child begins."""

    def leave(self, child: Level, *, keep: bool) -> None:
        """A child ends."""

    def finish(self, status: str) -> None:
        """The transaction has ended or voted. Called before the application's callbacks."""


class MarkedError(Exception):
    """The application asked for a rollback."""


def is_outage(error: BaseException | None) -> bool:
    if isinstance(error, XAError):
        return error.code in (codes.XAER_RMFAIL, codes.XA_RBCOMMFAIL, codes.XA_RBTRANSIENT)
    return isinstance(error, ConnectionLostError | StorageError)


class Unit:
    def __init__(
        self, runtime: "Runtime", id: str, timeout: float, incarnation: Incarnation | None, superior: Xid | None = None
    ) -> None:
        self.runtime = runtime
        self.id = id
        self.timeout = timeout
        self.deadline = time.monotonic() + timeout
        # None in a participant, which has an id instead.
        self.incarnation = incarnation
        self.participant = "" if incarnation else xids.new_id()
        self.superior = superior
        self.levels: list[Level] = []
        self.branches: list[Branch] = []
        self.followers: list[Follower] = []
        # The threads and tasks whose current transaction this is.
        self.holders: list[object] = []
        self.status = ACTIVE
        # Someone has called commit or rollback. Callbacks may still work.
        self.claimed = False
        # A token was given out, so the log has a row for participants to find.
        self.shared = False
        # It fails through no fault of its inputs, so they come no nearer to the dead-letter queue.
        self.excused = False
        # A function of the application's did not run its work.
        self.misuse: NotRunError | None = None
        # Set by a worker whose next transaction follows at once.
        self.followed = False
        # Set by a worker that will see to the end of the brokers' phase two, while it starts its next transaction.
        self.trail: Callable[[Callable[[], None]], None] | None = None
        self.lock = threading.RLock()
        self._known: dict[int, Branch] = {}
        self._numbers = itertools.count(1)

    def record(self, state: str, branches: list[Branch]) -> Record:
        entries = {branch.entry.xid: branch.entry for branch in branches}
        return Record(self.id, self.runtime.name, str(self.superior or ""), state, entries)

    def doom(self, cause: BaseException) -> None:
        level = self.levels[-1]
        level.doom = level.doom or cause

    def overdue(self) -> XAError | None:
        if time.monotonic() < self.deadline:
            return None
        return XAError(codes.XA_RBTIMEOUT, f"the transaction passed its timeout of {self.timeout:.3g} s")

    def check_working(self) -> None:
        if self.status != ACTIVE:
            raise TransactionStateError(f"transaction {self.id} takes no more work: it is {self.status}")
        if time.monotonic() >= self.deadline:
            late = self.overdue()
            raise CannotCommitError(f"transaction {self.id} can only roll back: {late}") from late

    def branch_of(self, xa: object) -> Branch | None:
        return self._known.get(id(xa))

    def join(self, xa: XAResource, resource: str | None = None) -> Branch:
        """Tie `xa` to its branch, starting one if it has none. With no `resource`, look for its name."""
        with self.lock:
            self.check_working()
            try:
                if branch := self._known.get(id(xa)):
                    branch.rejoin()
                    return branch
                return self._start(xa, self._name_of(xa) if resource is None else resource, xa)
            except BaseException as error:
                self.fail(error)
                raise

    def database(self, resource: SqlResource, xa: DatabaseResource | None = None) -> DatabaseBranch:
        """`xa` reaches the resource's database by a connection that is someone else's."""
        self.check_working()
        branch = self._known.get(id(resource))
        if branch is None:
            with self.lock:
                self.check_working()
                branch = self._known.get(id(resource)) or self._start_database(resource, xa)
        assert branch.sql is not None
        return branch.sql

    def drop(self, branch: Branch) -> None:
        self.branches.remove(branch)
        self._known = {key: each for key, each in self._known.items() if each is not branch}

    def park(self, flags: int) -> None:
        """The transaction leaves its thread, whose sessions are then free for another."""
        for branch in self.branches:
            if branch.tie is Tie.ACTIVE and branch.sql is None:
                with contextlib.suppress(Exception), self.dooming():
                    branch.end(flags if branch.explicit else codes.TMSUCCESS)
                    branch.parked = branch.explicit

    def unpark(self) -> None:
        for branch in self.branches:
            if branch.parked:
                with self.dooming():
                    branch.rejoin()

    def fail(self, error: BaseException) -> None:
        """A resource's failure counts even if the caller swallows it."""
        self.doom(error)
        self.note(error)
        self.excused |= is_outage(error)

    def note(self, error: BaseException) -> None:
        """Neither an interrupt nor a function that never ran is the fault of an input."""
        if isinstance(error, NotRunError):
            self.misuse = error
        self.excused |= self.misuse is not None or not isinstance(error, Exception)

    @contextlib.contextmanager
    def dooming(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.fail(error)
            raise

    def _name_of(self, xa: XAResource) -> str:
        foreign = (each for each in self.runtime.resources.values() if isinstance(each, ForeignResource))
        return next((each.name for each in foreign if each.reaches(xa)), "")

    def _start(self, xa: XAResource, resource: str, key: object) -> Branch:
        xid = xids.branch_xid(self.id, self.runtime.digest, next(self._numbers), self.participant)
        # Each resource rolls back by itself at the deadline, so a stuck application holds no locks past it.
        if hasattr(xa, "set_transaction_timeout"):
            xa.set_transaction_timeout(max(0.001, self.deadline - time.monotonic()))
        identity = "" if key is not xa else identity_of(xa, resource)
        ran(xa.start(xid, codes.TMNOFLAGS), "a resource's start")  # type: ignore[func-returns-value]
        branch = self._known[id(key)] = Branch(Entry(xid, resource, identity), xa)
        branch.tie = Tie.ACTIVE
        self.branches.append(branch)
        if branch.sql is not None:
            branch.entry = Entry(xid, resource, branch.sql.link.identity)
        elif identity_of(xa, resource) != identity:
            raise XAError(codes.XA_RBCOMMFAIL, f"{resource} moved to another store as branch {xid} began")
        return branch

    def _start_database(self, resource: SqlResource, xa: DatabaseResource | None) -> Branch:
        try:
            last = resource.is_last()
        except BaseException as error:
            self.fail(error)
            raise
        if last:
            self._admit_last(resource)
        try:
            branch = self._start(xa or resource.handle(), resource.name, resource)
        except BaseException as error:
            self.fail(error)
            raise
        branch.ledger = resource.ledger if last else None
        return branch

    def _admit_last(self, resource: SqlResource) -> None:
        refusal = "does not prepare, and so must commit last; but"
        if self.incarnation is None:
            raise TransactionStateError(
                f"{resource.name} {refusal} only the process that began the transaction can do that"
            )
        for other in self.branches:
            if other.ledger is not None:
                raise TransactionStateError(
                    f"{resource.name} {refusal} {other.entry.resource} already has that place in this transaction"
                )
        assert resource.ledger is not None
        if resource.ledger in self.incarnation.deciders:
            return
        with self.dooming():
            try:
                self.runtime.log.enroll(self.incarnation, resource.ledger, resource.name)
            except RefusedError as error:
                if is_fenced(error):
                    raise CannotCommitError(f"transaction {self.id} can only roll back: {FENCED}") from error
                raise
