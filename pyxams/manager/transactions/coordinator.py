"""A global transaction of ours as one branch of a superior manager's."""

import contextlib
import time
from collections.abc import Iterator

from pyxams.errors import CannotCommitError, Error, HeuristicError, TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.manager.log import records
from pyxams.manager.recovery import recovery
from pyxams.manager.transactions import current, ending, enlisting
from pyxams.manager.transactions.managed import MarkedError
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.transactions.subordinate import Subordinate, as_rollback
from pyxams.manager.transactions.transaction import Transaction, handle_of
from pyxams.xa import codes, states
from pyxams.xa.codes import XAError
from pyxams.xa.resource import BranchInfo, XAResource
from pyxams.xa.states import Call, State
from pyxams.xa.xid import Xid


class NotPreparedError(XAError):
    """A coordinator was told to commit in two phases before it had prepared. The code is XAER_PROTO."""


@contextlib.contextmanager
def _in_xa_terms(xid: Xid | str = "") -> Iterator[None]:
    try:
        yield
    except XAError:
        raise
    except CannotCommitError as error:
        raise as_rollback(error.__cause__, f"branch {xid} was rolled back") from error
    except HeuristicError as error:
        raise XAError(codes.HEURISTIC_CODES[error.outcome], f"branch {xid}: {error}") from error
    except Error as error:
        raise XAError(codes.XAER_RMFAIL, f"{f'branch {xid}: ' if xid else ''}{error}") from error


class Coordinator(XAResource):
    """An `XAResource` that stands for all the resources used between its `start` and `end`.

    In that time its transaction is the current one of the thread that called `start`, so the manager's sessions and
    connections work in it. Made by `TransactionManager.coordinator`.

    A yes vote is logged, recovery leaves it alone, and any later process with the same name and log can take the outer
    manager's decision. With a last resource it commits in one phase only. `commit` before `prepare` raises
    `NotPreparedError`. Heuristic outcomes are repeated until `forget`.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._subordinates = runtime.subordinates
        self._timeout = 0.0
        self._last: Subordinate | None = None

    def enlist(self, resource: XAResource) -> None:
        """Add a resource to the branch that the coordinator is in."""
        self._transaction().enlist(resource)

    def delist(self, resource: XAResource, flags: int = codes.TMSUCCESS) -> None:
        """End a resource's work. TMFAIL makes the whole branch rollback-only."""
        self._transaction().delist(resource, flags)

    def start(self, xid: Xid, flags: int = codes.TMNOFLAGS) -> None:
        states.check_xid(xid)
        call = states.start_call(flags)
        if self._last is not None and self in self._last.tied:
            raise XAError(codes.XAER_PROTO, f"cannot start {xid}: the coordinator is in {self._last.managed.superior}")
        if (inside := current.of(self._runtime)) is not None and inside.superior is None:
            raise XAError(codes.XAER_OUTSIDE, f"cannot start {xid} inside transaction {inside.id}")
        if call is Call.START:
            self._begin(xid)
        with self._unprepared(xid, call) as branch:
            if branch.state is State.ROLLBACK_ONLY:
                raise branch.refusal()
            if call is not Call.START:
                states.advance(xid, State.SUSPENDED if branch.suspended else branch.state, call)
            if call is Call.RESUME and self not in branch.suspended:
                branch.suspended.pop()
            with branch.managed.lock:
                enlisting.unpark(branch.managed)
                branch.suspended.discard(self)
                branch.tied[self], self._last = current.bind(branch.managed), branch

    def end(self, xid: Xid, flags: int = codes.TMSUCCESS) -> None:
        states.check_xid(xid)
        call = states.end_call(flags)
        with self._unprepared(xid, call) as branch, branch.managed.lock:
            doomed = branch.state is State.ROLLBACK_ONLY
            if not doomed:
                tie = (
                    State.ACTIVE if self in branch.tied else State.SUSPENDED if self in branch.suspended else State.IDLE
                )
                states.advance(xid, tie, call)
            branch.suspended.discard(self)
            if self in branch.tied:
                branch.tied.pop(self).managed = None
            if not branch.tied:
                enlisting.park(branch.managed, codes.TMSUSPEND if call is Call.SUSPEND else codes.TMSUCCESS)
            if branch.state is State.ROLLBACK_ONLY:
                raise branch.refusal()
            if call is Call.SUSPEND:
                branch.suspended.add(self)
            elif call is Call.FAIL:
                branch.managed.top.doom = MarkedError("it was ended with TMFAIL")

    def prepare(self, xid: Xid) -> int:
        with self._concluding(xid, Call.PREPARE) as branch:
            return branch.vote()

    def commit(self, xid: Xid, one_phase: bool = False) -> None:
        call = states.commit_call(one_phase)
        if call is Call.COMMIT:
            self._finish(xid, call)
            return
        with self._concluding(xid, call) as branch:
            ending.commit(branch.managed.top)

    def rollback(self, xid: Xid) -> None:
        self._finish(xid, Call.ROLLBACK)

    def forget(self, xid: Xid) -> None:
        info = self.find(xid)
        states.advance(xid, _state_of(info), Call.FORGET)
        with _in_xa_terms(xid):
            for record in self._subordinates.logged(xid):
                recovery.forget(self._runtime, record.id)

    def recover(self, flags: int = codes.TMSTARTRSCAN | codes.TMENDRSCAN) -> list[Xid]:
        if not states.starts_scan(flags):
            return []
        with _in_xa_terms():
            kept = (
                each for each in self._subordinates.logged(None) if each.state == records.PREPARED or each.heuristic()
            )
            return list(dict.fromkeys(Xid.parse(record.superior) for record in kept))

    def find(self, xid: Xid) -> BranchInfo | None:
        states.check_xid(xid)
        name, branch = self._runtime.name, self._subordinates.get(xid)
        age = time.monotonic() - branch.managed.deadline + branch.managed.timeout if branch else None
        if branch is not None and not branch.has_voted:
            return BranchInfo(xid=xid, state=branch.state.value, name=name, age_seconds=age)
        with _in_xa_terms(xid):
            for record in self._subordinates.logged(xid):
                if (state := record.heuristic() or record.state) in (records.PREPARED, *records.HEURISTICS):
                    return BranchInfo(xid=xid, state=state, name=name, age_seconds=age)
        return None

    def is_same_rm(self, other: XAResource) -> bool:
        return isinstance(other, Coordinator) and other.identity() == self.identity()

    def identity(self) -> str:
        """Equal for coordinators of one name on one log, of which each can finish the others' branches."""
        with _in_xa_terms():
            return f"coordinator:{self._runtime.log.incarnation().log}:{self._runtime.name}"

    def get_transaction_timeout(self) -> float:
        return self._timeout or self._runtime.settings.timeout

    def set_transaction_timeout(self, seconds: float) -> bool:
        states.check_timeout(seconds)
        self._timeout = seconds
        return True

    def _transaction(self) -> Transaction:
        if self._last is None or self not in self._last.tied:
            raise TransactionStateError("the coordinator is in no branch; call start first")
        return handle_of(self._last.managed.levels[-1])

    def _begin(self, xid: Xid) -> None:
        states.advance(xid, _state_of(self.find(xid)), Call.START)
        with _in_xa_terms(xid):
            self._runtime.check_process()
            branch = Subordinate(self._runtime.begin(self._timeout, xid))
            if self._subordinates.setdefault(xid, branch) is not branch:
                ending.rollback(branch.managed.top)
                raise XAError(codes.XAER_DUPID, f"branch {xid} was started twice")

    @contextlib.contextmanager
    def _unprepared(self, xid: Xid, call: Call) -> Iterator[Subordinate]:
        if branch := self._subordinates.get(xid):
            with branch.lock:
                if not branch.has_voted and self._subordinates.get(xid) is branch:
                    yield branch
                    return
        states.advance(xid, _state_of(self.find(xid)), call)
        raise XAError(codes.XAER_PROTO, f"cannot {call.value} branch {xid}: another thread has just changed it")

    @contextlib.contextmanager
    def _concluding(self, xid: Xid, call: Call) -> Iterator[Subordinate]:
        """Unless the call is out of order or ends in a yes vote, the branch is gone afterwards."""
        states.check_xid(xid)
        with self._unprepared(xid, call) as branch:
            state = State.ACTIVE if branch.tied and not branch.managed.overdue() else branch.state
            if state is not State.ROLLBACK_ONLY:
                states.advance(xid, state, call)
            try:
                with _in_xa_terms(xid):
                    yield branch
            except BaseException as error:
                ending.clear_up(branch.managed.top, error)
                raise
            finally:
                branch.tied.clear()
                if branch.managed.status not in (Status.ACTIVE, Status.PREPARED):
                    self._subordinates.pop(xid, None)

    def _finish(self, xid: Xid, call: Call) -> None:
        states.check_xid(xid)
        branch = self._subordinates.get(xid)
        with branch.lock if branch else contextlib.nullcontext():
            if branch is not None and not branch.has_voted:
                if call is Call.COMMIT:
                    raise NotPreparedError(codes.XAER_PROTO, f"cannot commit branch {xid}: it is not prepared")
                with self._concluding(xid, call):
                    ending.rollback(branch.managed.top)
                if branch.managed.overdue() and not branch.told:
                    raise branch.refusal()
                return
            with _in_xa_terms(xid):
                self._subordinates.obey(xid, records.COMMIT if call is Call.COMMIT else records.ROLLBACK)


def _state_of(info: BranchInfo | None) -> State:
    return State.UNKNOWN if info is None else State.HEURISTIC if info.state in records.HEURISTICS else State(info.state)
