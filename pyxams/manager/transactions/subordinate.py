"""A transaction under a superior: its vote in the log, and the decision that any incarnation can take up."""

import threading

from pyxams.databases.link import NoAnswerError
from pyxams.errors import Error, TransactionStateError
from pyxams.manager.commit import protocol
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.completion import Completion, heuristic_error
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import is_fenced
from pyxams.manager.log.records import Record
from pyxams.manager.transactions.managed import ACTIVE, FENCED, Unit
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.transactions.transaction import Transaction
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.states import State
from pyxams.xa.xid import Xid


class Subordinate:
    def __init__(self, transaction: Transaction) -> None:
        self.transaction = transaction
        self.unit = transaction._unit
        # The thread or task in which each tied coordinator started.
        self.tied: dict[object, object] = {}
        self.suspended: set[object] = set()
        self.lock = threading.RLock()
        self.told = False

    @property
    def has_voted(self) -> bool:
        return self.unit.status not in (ACTIVE, records.ROLLED_BACK)

    @property
    def state(self) -> State:
        if self.unit.overdue() or self.unit.levels[0].doom:
            return State.ROLLBACK_ONLY
        return State.ACTIVE if self.tied else State.SUSPENDED if self.suspended else State.IDLE

    def refusal(self) -> XAError:
        self.told = True
        return as_rollback(self.unit.overdue() or self.unit.levels[0].doom, f"branch {self.unit.superior} rolls back")


def as_rollback(cause: BaseException | None, message: str) -> XAError:
    code = cause.code if isinstance(cause, XAError) and codes.is_rollback(cause.code) else codes.XA_RBROLLBACK
    error = XAError(code, f"{message}: {cause}")
    error.__cause__ = cause
    return error


def vote(branch: Subordinate) -> int:
    unit = branch.unit
    with unit.lock:
        if unit.status != ACTIVE:
            raise branch.refusal()
        if len(unit.levels) > 1:
            unit.levels[0].doom = TransactionStateError("a child transaction was left open")
        branch.transaction._claim("prepare")
    return branch.transaction._complete(lambda: _prepare(unit), callbacks=True)


def _prepare(unit: Unit) -> int:
    assert unit.incarnation is not None
    protocol.prepare(unit)
    voters = [each for each in unit.branches if each.prepared]
    if not voters:
        Completion.of(unit, records.COMMIT, [], None).run()
        return codes.XA_RDONLY
    try:
        unit.runtime.log.decide(unit.incarnation, unit.record(records.PREPARED, voters).row())
    except NoAnswerError:
        # If the vote did arrive, `recover` lists it. If not, recovery rolls its branches back.
        raise
    except Error as error:
        unit.incarnation.retired |= is_fenced(error)
        protocol.refuse(unit, error, FENCED if is_fenced(error) else "")
    unit.status = records.PREPARED
    unit.runtime.active.pop(unit.id, None)
    for each in voters:
        each.release()
    return codes.XA_OK


def obey(runtime: Runtime, xid: Xid, decision: str, branch: Subordinate | None) -> None:
    """Log the superior's decision, so that it is carried out whoever dies, and carry it out."""
    ledger = runtime.log.ledger
    found = logged(runtime, xid)
    if not found:
        raise XAError(codes.XAER_NOTA, f"there is no branch {xid}")
    record: Record | None = found[0]
    transaction = found[0].id
    if outcome := found[0].heuristic():
        raise heuristic_error(found[0], outcome)
    if found[0].state == records.PREPARED:
        update = "UPDATE pyxams_records SET state = ? WHERE gtrid = ? AND part = '' AND state = ?"
        ledger.repeatable([(update, (decision, transaction, records.PREPARED))])
        record = ledger.read(xids.log_of(transaction), transaction)
    if record is None or (record.state == decision and transaction in runtime.active):
        # Another process's recovery has been quicker, or our background is still on it.
        return
    if record.state != decision:
        raise XAError(codes.XAER_PROTO, f"cannot {decision} branch {xid}: the decision was {record.state}")
    unit = branch.unit if branch else None
    own = {each.entry.xid: each for each in unit.branches} if unit else {}
    branches = [own.get(entry.xid) or Branch(entry) for entry in record.pending()]
    runtime.active[transaction] = unit
    runtime.subordinates.pop(xid, None)
    try:
        Completion(runtime, record, branches, {ledger}, unit).run()
    finally:
        if branch is not None:
            branch.transaction._call_after(branch.unit.status)


def logged(runtime: Runtime, xid: Xid | None) -> list[Record]:
    """The records of one superior's branch, or of all. Votes that others have finished are let go here."""
    voted = {key: each for key, each in list(runtime.subordinates.items()) if each.unit.status == records.PREPARED}
    which = "superior <> ?" if xid is None else "superior = ?"
    view = runtime.log.ledger.view(members=False, rows=(f"name = ? AND {which}", (runtime.name, str(xid or ""))))
    if view.identity is None:
        raise XAError(codes.XAER_RMFAIL, f"there is no decision log at {runtime.log.ledger.url}")
    found = records.assemble(view.rows)
    for key, branch in voted.items():
        if xid in (None, key) and branch.unit.id not in found:
            runtime.log.ledger.expect(xids.log_of(branch.unit.id), view.identity)
            runtime.subordinates.pop(key, None)
    if any(record.state == records.DAMAGED for record in found.values()):
        raise XAError(codes.XAER_RMFAIL, f"a record in {runtime.log.ledger.url} is damaged")
    kept = [record for record in found.values() if record.superior]
    return sorted(kept, key=lambda record: record.state != records.PREPARED)
