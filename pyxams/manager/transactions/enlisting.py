"""Putting sessions, databases and other resources to work in a transaction."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

from pyxams.calls import ran
from pyxams.client.session import Session, is_closed
from pyxams.client.troubles import Trouble
from pyxams.client.work import Work
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.guard import GuardedConnection
from pyxams.databases.link import RefusedError
from pyxams.databases.resource import DatabaseResource
from pyxams.errors import CannotCommitError, Error, TransactionStateError, UsageError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.site import Site
from pyxams.manager.commit.states import BranchState
from pyxams.manager.log import xids
from pyxams.manager.log.ledger import FENCED, Ledger, is_fenced
from pyxams.manager.log.records import Entry
from pyxams.manager.resources.brokers import NamedBroker, PooledSession
from pyxams.manager.resources.named import NamedDatabase, NamedObject
from pyxams.manager.resources.participants import add_branch_powers, participant_of
from pyxams.manager.transactions import current
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid


def broker(site: Site, name: str) -> NamedBroker:
    if not isinstance(resource := site.resource(name), NamedBroker):
        raise UsageError(f"{name} is not a broker; use tm.connection({name!r})")
    return resource


def connection(site: Site, name: str, find: Callable[[], ManagedTransaction]) -> Any:
    """What works in the transaction that `find` gives at each use. A database's branch starts at the first."""
    resource = site.resource(name)
    if isinstance(resource, NamedDatabase):
        return GuardedConnection(lambda: database(find(), resource), resource.database.driver)
    if not isinstance(resource, NamedObject):
        raise UsageError(f"{name} is a broker; use tm.session({name!r})")
    with (managed := find()).dooming():
        if managed is current.of(site):
            xa = resource.for_this_thread()
        else:
            # This thread's own may be needed for another transaction before this one ends.
            known = (each.local.xa for each in managed.branches if each.entry.resource == name)
            xa = next(known, None) or resource.make()
    managed.explicit.add(join(managed, xa, name))
    return xa


def own_session(managed: ManagedTransaction, name: str) -> Session:
    resource = broker(managed.site, name)
    with managed.lock:
        managed.check_working()
        if name not in managed.sessions or is_closed(managed.sessions[name]):
            with managed.dooming():
                managed.sessions[name] = resource.lend(lambda pooled: tie(managed, pooled))
        return managed.sessions[name]


def tie(managed: ManagedTransaction, pooled: PooledSession) -> Work | None:
    """Before each send and receive, put the session in the transaction."""
    if managed.own_work is not None:
        managed.check_working()
        managed.admit(pooled.resource)
        return managed.own_work
    branch, thread = managed.enlisted.get(id(pooled.xa)), threading.get_ident()
    if branch is not None and branch.state is BranchState.ACTIVE and pooled.thread == thread:
        managed.check_working()
        return None
    with pooled.lock:
        others = [each for each in pooled.unfinished() if each is not branch]
        for other in others:
            if other.state is BranchState.ACTIVE:
                # Tasks take turns on a thread. Between threads, a message could land in the wrong transaction.
                if pooled.thread != thread:
                    raise TransactionStateError(
                        "this session is at work in another thread's transaction; call tm.session() in each thread"
                    )
                with contextlib.suppress(Error):
                    other.end()
        pooled.branches, pooled.thread = [*others, join(managed, pooled.xa, pooled.resource)], thread
    return None


def join(managed: ManagedTransaction, xa: XAResource, resource: str | None = None) -> Branch:
    """Tie `xa` to its branch, starting one if it has none. With no `resource`, look for its name."""
    with managed.lock:
        managed.check_working()
        try:
            if branch := managed.enlisted.get(id(xa)):
                branch.rejoin()
                managed.parked.discard(branch)
                return branch
            if resource is None:
                objects = (each for each in managed.site.resources.values() if isinstance(each, NamedObject))
                resource = next((each.name for each in objects if each.reaches(xa)), "")
            if managed.own_work is not None:
                managed.admit(resource or f"a {type(xa).__name__}")
            return _start(managed, xa, resource)
        except BaseException as error:
            managed.fail(error)
            raise


def database(
    managed: ManagedTransaction, resource: NamedDatabase, xa: DatabaseResource | None = None
) -> DatabaseBranch:
    """`xa` reaches the resource's database by a connection that is someone else's."""
    managed.check_working()
    if (branch := managed.enlisted.get(id(resource))) is None:
        with managed.lock:
            managed.check_working()
            branch = managed.enlisted.get(id(resource)) or _start_database(managed, resource, xa)
    return branch.inspector  # type: ignore[return-value]


def plan(managed: ManagedTransaction, resource: NamedDatabase, xa: DatabaseResource, last_in: Ledger | None) -> Branch:
    """A database's branch that is yet to start. No I/O."""
    return Branch(Entry(_next_xid(managed), resource.name, xa.database.identity), participant_of(xa, last_in))


def park(managed: ManagedTransaction, flags: int) -> None:
    """The transaction leaves its thread, whose sessions are then free for another."""
    for branch in managed.branches:
        if branch.state is BranchState.ACTIVE and branch.inspector is None:
            with contextlib.suppress(Exception), managed.dooming():
                branch.end(flags if branch in managed.explicit else codes.TMSUCCESS)
                managed.parked |= managed.explicit & {branch}


def unpark(managed: ManagedTransaction) -> None:
    for branch in managed.branches:
        if branch in managed.parked:
            with managed.dooming():
                branch.rejoin()
                managed.parked.discard(branch)


def _next_xid(managed: ManagedTransaction) -> Xid:
    managed.started += 1
    return xids.branch_xid(managed.id, managed.site.digest, managed.started, managed.remote_id)


def _time_left(managed: ManagedTransaction) -> float:
    """Each resource rolls back by itself at the deadline, so a stuck application holds no locks past it."""
    return max(0.001, managed.deadline - time.monotonic())


def _start(managed: ManagedTransaction, xa: XAResource, resource: str) -> Branch:
    xid = _next_xid(managed)
    if hasattr(xa, "set_transaction_timeout"):
        xa.set_transaction_timeout(_time_left(managed))
    participant = participant_of(xa)
    branch = Branch(Entry(xid, resource, identity := participant.identity(resource)), participant)
    try:
        ran(xa.start(xid, codes.TMNOFLAGS), "a resource's start")  # type: ignore[func-returns-value]
        managed.branches.append(branch)
    except BaseException as error:
        _undo_if_interrupted(branch, error)
        raise
    managed.enlisted[id(xa)] = branch
    if participant.identity(resource) != identity:
        raise XAError(codes.XA_RBCOMMFAIL, f"{resource} moved to another store as branch {xid} began")
    return branch


def _start_database(managed: ManagedTransaction, resource: NamedDatabase, xa: DatabaseResource | None) -> Branch:
    refusal, by_xa = "", managed.own_work is None
    if not by_xa:
        managed.admit(resource.name)
    try:
        resource.database.refuse_standstill()
        ledger = resource.ledger if by_xa and resource.is_last() else None
        if ledger is None or not (refusal := _admit_last(managed, ledger, resource.name)):
            branch, managed.planned = managed.planned, None
            if branch is None or xa is not None:
                branch = plan(managed, resource, xa or DatabaseResource(resource.database, prepares=by_xa), ledger)
            _begin_database(managed, branch)
            managed.enlisted[id(resource)] = branch
            return branch
    except BaseException as error:
        managed.fail(error)
        # Whatever keeps us from a database, be it a wrong option or a failing hook, no message has caused.
        managed.blame.troubles.add(Trouble.DOWN)
        raise
    raise TransactionStateError(f"{resource.name} does not prepare, and so must commit last; but {refusal}")


def _begin_database(managed: ManagedTransaction, branch: Branch) -> None:
    xa: DatabaseResource = branch.local.xa  # type: ignore[assignment]
    try:
        work = xa.begin(branch.xid, _time_left(managed))
        add_branch_powers(branch, work)
        if work.link.identity != branch.entry.identity:
            branch.entry = branch.entry._replace(identity=work.link.identity)
        managed.branches.append(branch)
    except BaseException as error:
        _undo_if_interrupted(branch, error)
        raise


def _undo_if_interrupted(branch: Branch, error: BaseException) -> None:
    """After an interrupt the branch may have started."""
    if not isinstance(error, Error):
        Branch(branch.entry, branch.participant).undo()


def _admit_last(managed: ManagedTransaction, ledger: Ledger, name: str) -> str:
    """Gives the reason if it cannot be the last resource."""
    if managed.incarnation is None:
        return "only the process that began the transaction can do that"
    for other in managed.branches:
        if other.local.last_resource:
            return f"{other.entry.resource} already has that place in this transaction"
    try:
        managed.site.log.enroll(managed.incarnation, ledger, name)
    except RefusedError as error:
        if is_fenced(error):
            raise CannotCommitError(f"transaction {managed.id} can only roll back: {FENCED}") from error
        raise
    return ""
