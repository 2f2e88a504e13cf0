"""What a global transaction has beyond the protocol: children, callbacks, ORMs, and the code that it is current in."""

import contextlib
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from pyxams.client.failures import CUT_OFF, Blame
from pyxams.client.session import Session
from pyxams.client.troubles import Trouble
from pyxams.client.work import Work
from pyxams.errors import CannotCommitError, TransactionStateError
from pyxams.manager.commit import protocol
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.protocol import Overlapper
from pyxams.manager.commit.site import Site
from pyxams.manager.commit.states import Status
from pyxams.manager.commit.transaction import GlobalTransaction
from pyxams.manager.log.log import Incarnation
from pyxams.xa.xid import Xid

CLOSED = "the manager was closed"


class MarkedError(Exception):
    """The application asked for a rollback."""


@dataclass(slots=True, eq=False)
class Level:
    """The top of a transaction, or a child."""

    managed: "ManagedTransaction"
    is_child: bool
    # The `Transaction` that the application has for it.
    handle: Any = None
    # Why it can only roll back.
    doom: BaseException | None = None
    before: list[Callable[[], object]] = field(default_factory=list)
    after: list[Callable[[str], object]] = field(default_factory=list)
    # For a child, each branch that was there before it, and the way out of its savepoint there.
    savepoints: dict[Branch, Callable[[bool], None] | None] = field(default_factory=dict)
    # A child's own.
    status: Status = Status.ACTIVE
    # The application itself called commit or rollback, and so knows the outcome.
    told: bool = False
    # The last one that was cleared up after.
    interrupt: BaseException | None = None

    @property
    def is_open(self) -> bool:
        return self.status is self.managed.status is Status.ACTIVE

    def fault(self) -> BaseException | None:
        """Why it cannot commit, if anything is known against it."""
        managed = self.managed
        if self is not managed.levels[-1]:
            return self.doom
        faults = (branch.inspector.fault() for branch in managed.branches if branch.inspector)
        return self.doom or managed.overdue() or next(filter(None, faults), None)

    def shown(self) -> Status:
        status = self.managed.status if self.status is Status.ACTIVE else self.status
        if status is Status.ACTIVE and self.fault():
            return Status.ROLLBACK_ONLY
        return Status.COMPLETING if status is Status.DECIDING else status

    def check_open(self, verb: str, *, innermost: bool = False) -> None:
        if not self.is_open:
            raise TransactionStateError(f"cannot {verb} transaction {self.managed.id}: it is {self.shown()}")
        if innermost and self.managed.levels[-1] is not self:
            raise TransactionStateError(f"cannot {verb} transaction {self.managed.id} while a child of it is open")


class Follower(Protocol):
    """An ORM, whose state in memory has to keep in step with the transaction."""

    def flush(self) -> None:
        """Write what is pending: before a child begins, before it commits, and before the top prepares."""

    def enter(self, child: Level) -> None:
        """A child begins."""

    def leave(self, child: Level, *, keep: bool) -> None:
        """A child ends."""

    def has_callbacks(self) -> bool:
        """Whether `finish` will run code of the application's."""

    def finish(self, status: str) -> None:
        """The transaction has ended or voted. Called before the application's callbacks."""


@dataclass(slots=True, eq=False, weakref_slot=True)
class Binding:
    """While it has a `managed`, that is current for the `holder`. See `current.py`."""

    holder: object
    managed: "ManagedTransaction | None"


class ManagedTransaction(GlobalTransaction):
    # Set where it does not commit by XA. The session's work then goes here, and not to a branch.
    own_work: Work | None = None
    # A worker's: the places in its batch of the message that is being handled and of the last, and whether a failure
    # was only a repeat.
    turn = last_turn = 0
    is_excused = False
    # An exactly-once Celery task's, which sees to it that a retry is sent in a transaction that commits.
    takes_retries = False
    # What `pyxams.aio` keeps for it.
    lodging: Any = None
    # With `own_work`, its one database's branch, if a worker had time to make that beforehand.
    planned: Branch | None = None

    def __init__(
        self,
        site: Site,
        working: "set[ManagedTransaction]",
        id: str,
        timeout: float,
        incarnation: Incarnation | None,
        superior: Xid | None = None,
    ) -> None:
        super().__init__(site, id, timeout, incarnation, superior)
        # The manager's transactions that take work.
        self.working = working
        self.levels = [Level(self, is_child=False)]
        self.top = self.levels[0]
        self.followers: list[Follower] = []
        self.blame = Blame()
        self.overlap: Overlapper | None = None
        self.lock = threading.RLock()
        # Who has called commit or rollback. Callbacks may still work.
        self.claimant: object = None
        # Weak, since the context that a pool made for one job goes when the job does.
        self.bindings: list[weakref.ref[Binding]] = []
        # How many `with` blocks of it are running.
        self.blocks = 0
        # Another thread has rolled it back under its handler, which may still be running.
        self.evicted = False
        # It is passed around as an object, so any thread may end it.
        self.handed_over = False
        # By the `id` of the XAResource, or of the named database.
        self.enlisted: dict[int, Branch] = {}
        self.started = 0
        # Branches that the application enlisted, which alone knows when they work, and those of them that are untied
        # only because the transaction left its thread.
        self.explicit: set[Branch] = set()
        self.parked: set[Branch] = set()
        # By broker, the sessions that `Transaction.session` gave out.
        self.sessions: dict[str, Session] = {}

    def admit(self, resource: str) -> None:
        """Raise if that resource may take no part. Only one with `own_work` is asked."""

    def conclude(self, wait: float | None) -> None:
        protocol.commit(self, wait, self.overlap)

    def retire(self) -> None:
        """Once it has committed. Without its cycles it is freed at once, and the collector need not stop a worker."""
        self.top.handle = None
        self.levels[0] = self.top = Level(weakref.proxy(self), is_child=False)

    def has_callbacks(self) -> bool:
        """For after the commit. They expect to find the messages sent."""
        return bool(self.top.after or (self.followers and any(each.has_callbacks() for each in self.followers)))

    def check_working(self) -> None:
        if self.status is not Status.ACTIVE:
            raise TransactionStateError(f"transaction {self.id} takes no more work: it is {self.top.shown()}")
        if time.monotonic() >= self.deadline:
            late = self.overdue()
            raise CannotCommitError(f"transaction {self.id} can only roll back: {late}") from late

    def doom(self, cause: BaseException) -> None:
        level = self.levels[-1]
        level.doom = level.doom or cause

    def fail(self, error: BaseException) -> None:
        """A resource's failure counts even if the caller swallows it."""
        self.doom(error)
        self.blame.note_failure(error)

    @contextlib.contextmanager
    def dooming(self) -> Iterator[None]:
        try:
            yield
        except GeneratorExit:
            # Only the collector, if an interrupt kept this from being entered or left.
            raise
        except BaseException as error:
            self.fail(error)
            raise

    def note_outages(self) -> None:
        """What its databases met, which the application may have swallowed."""
        blame = self.blame
        if self.hindrance:
            blame.troubles.add(Trouble.DOWN)
        for branch in self.branches:
            if (inspector := branch.inspector) is None:
                continue
            if text := inspector.hang_up():
                blame.fatality = (CUT_OFF, text)
            blame.chose_read_only |= inspector.chose_read_only()
            if not branch.outcome and inspector.is_cut_off():
                blame.troubles.add(Trouble.DOWN)

    def may_have_waited_for_recovery(self) -> bool:
        return any(each.inspector and each.inspector.may_have_waited_for_recovery() for each in self.branches)

    def veto(self) -> BaseException | None:
        # `close` marks those that it finds, and misses one that is just beginning.
        return self.top.doom or self.overdue() or (MarkedError(CLOSED) if self.site.closed else None)

    def before_rollback(self, cause: BaseException | None) -> None:
        if cause is not None:
            self.top.doom = cause
            self.blame.note_failure(cause)
        if self.top.doom is not None:
            self.blame.blame_on(self.top.doom)
        self.note_outages()
        running = [branch for branch in self.branches if branch.participant and not branch.outcome]
        for branch in running:
            if branch.inspector and (fault := branch.inspector.fault()) and fault.__cause__:
                self.blame.note_failure(fault.__cause__, of_a_resource=False)
        for branch in running:
            with contextlib.suppress(Exception):
                if branch.local.explain:
                    branch.local.explain(branch.xid, self.blame)
                elif branch.local.excuse and self.blame.is_nobodys:
                    branch.local.excuse(branch.xid)
