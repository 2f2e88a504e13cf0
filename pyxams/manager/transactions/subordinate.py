"""A transaction under a superior: its vote in the log, and the decision that any incarnation can take up."""

import threading

from pyxams.databases.link import NoAnswerError
from pyxams.errors import Error, TransactionStateError
from pyxams.manager.commit import protocol
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.completion import Completion, heuristic_error
from pyxams.manager.commit.site import Site
from pyxams.manager.commit.states import BranchState, Status
from pyxams.manager.commit.transaction import GlobalTransaction
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import FENCED, is_fenced
from pyxams.manager.log.records import Record
from pyxams.manager.transactions import ending
from pyxams.manager.transactions.managed import Binding, ManagedTransaction
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.states import State
from pyxams.xa.xid import Xid


class Subordinate:
    def __init__(self, managed: ManagedTransaction) -> None:
        self.managed = managed
        # By coordinator.
        self.tied: dict[object, Binding] = {}
        self.suspended: set[object] = set()
        self.lock = threading.RLock()
        self.told = False

    @property
    def has_voted(self) -> bool:
        return self.managed.status not in (Status.ACTIVE, Status.ROLLED_BACK)

    @property
    def state(self) -> State:
        if self.managed.veto():
            return State.ROLLBACK_ONLY
        return State.ACTIVE if self.tied else State.SUSPENDED if self.suspended else State.IDLE

    def refusal(self) -> XAError:
        self.told, managed = True, self.managed
        return as_rollback(managed.overdue() or managed.top.doom, f"branch {managed.superior} rolls back")

    def vote(self) -> int:
        with (managed := self.managed).lock:
            if managed.status is not Status.ACTIVE:
                raise self.refusal()
            if len(managed.levels) > 1:
                managed.top.doom = TransactionStateError("a child transaction was left open")
        ending.complete(managed, "prepare", lambda: _prepare(managed))
        return codes.XA_OK if managed.having(BranchState.PREPARED) else codes.XA_RDONLY


class Subordinates(dict[Xid, Subordinate]):
    """Those of this process, by the superior's xid. The log has those of every process."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def obey(self, xid: Xid, decision: str) -> None:
        """Log the superior's decision, so that it is carried out whoever dies, and carry it out."""
        site, ledger = self._site, self._site.log.ledger
        voter = self.get(xid)
        if not (found := self.logged(xid)):
            raise XAError(codes.XAER_NOTA, f"there is no branch {xid}")
        record: Record | None = found[0]
        if found[0].state == records.PREPARED and not found[0].heuristic():
            record = ledger.advance(found[0].id, records.PREPARED, decision)
        if record and (outcome := record.heuristic()):
            raise heuristic_error(record, outcome)
        if record is None or not record.state or (record.state == decision and record.id in site.active):
            # Another process's recovery has been quicker, or our background is still on it.
            return
        if record.state != decision:
            raise XAError(codes.XAER_PROTO, f"cannot {decision} branch {xid}: the decision was {record.state}")
        managed = voter.managed if voter and voter.managed.status is Status.PREPARED else None
        own = {each.xid: each for each in managed.branches} if managed else {}
        branches = [own.get(entry.xid) or Branch(entry) for entry in record.pending()]
        site.active.add(record.id)
        self.pop(xid, None)
        try:
            if managed:
                managed.move(Status(records.OUTCOME_OF[decision]))
            Completion(site, record, branches, {ledger}, managed).run()
        finally:
            if managed:
                ending.call_after(managed.top)

    def logged(self, xid: Xid | None) -> list[Record]:
        """The records of one superior's branch, or of all. Votes that others have finished are let go here."""
        ledger = self._site.log.ledger
        voted = {key: each.managed for key, each in list(self.items()) if each.managed.status is Status.PREPARED}
        which = "superior <> ?" if xid is None else "superior = ?"
        view = ledger.view(members=False, rows=(f"name = ? AND {which}", (self._site.name, str(xid or ""))))
        if view.identity is None:
            raise XAError(codes.XAER_RMFAIL, f"there is no decision log at {ledger.url}")
        found = records.assemble(view.rows)
        for key, managed in voted.items():
            if xid in (None, key) and managed.id not in found:
                ledger.expect(xids.log_of(managed.id), view.identity)
                self.pop(key, None)
        if any(record.state == records.DAMAGED for record in found.values()):
            raise XAError(codes.XAER_RMFAIL, f"a record in {ledger.url} is damaged")
        kept = [record for record in found.values() if record.superior]
        return sorted(kept, key=lambda record: record.state != records.PREPARED)


def as_rollback(cause: BaseException | None, message: str) -> XAError:
    code = cause.code if isinstance(cause, XAError) and codes.is_rollback(cause.code) else codes.XA_RBROLLBACK
    error = XAError(code, f"{message}: {cause}")
    error.__cause__ = cause
    return error


def _prepare(transaction: GlobalTransaction) -> None:
    protocol.prepare(transaction, _write_vote)
    if voters := transaction.having(BranchState.PREPARED):
        for each in voters:
            each.release()
        transaction.site.active.discard(transaction.id)
        transaction.move(Status.PREPARED)
    else:
        transaction.move(Status.COMMITTED)
        protocol.finish(transaction)


def _write_vote(transaction: GlobalTransaction) -> None:
    try:
        if voters := transaction.having(BranchState.PREPARED):
            transaction.site.log.decide(transaction.owner, transaction.record(records.PREPARED, voters).row())
    except NoAnswerError:
        # If the vote did arrive, `recover` lists it. If not, recovery rolls its branches back.
        raise
    except Error as error:
        transaction.undecided(FENCED if is_fenced(error) else "")
        raise
