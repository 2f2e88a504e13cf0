"""A session of a database as an XAResource.

A database keeps no heuristic outcomes, so `forget` never has one to drop.
"""

import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.database import Database
from pyxams.databases.guard import GuardedConnection
from pyxams.databases.link import DatabaseLink, NoAnswerError, RefusedError, Statement
from pyxams.errors import ConnectionLostError, TransactionStateError
from pyxams.xa import codes, states
from pyxams.xa.codes import XAError
from pyxams.xa.resource import BranchInfo, XAResource
from pyxams.xa.states import Call, State
from pyxams.xa.timeouts import Timed
from pyxams.xa.xid import Xid

_T = TypeVar("_T")


class DatabaseResource(Timed):
    def __init__(self, database: Database, *, prepares: bool = True) -> None:
        self.database = database
        self.prepares = prepares
        # The branch last started here, also after it has ended.
        self.branch: DatabaseBranch | None = None

    @property
    def connection(self) -> GuardedConnection:
        """The driver's connection, for work in the branch that this session is tied to."""
        return GuardedConnection(self.tied_branch, self.database.driver)

    def tied_branch(self) -> DatabaseBranch:
        if self.branch is None or self not in self.branch.active:
            raise TransactionStateError(f"cannot use {self.database.url} outside a branch; call start first")
        return self.branch

    def start(self, xid: Xid, flags: int = codes.TMNOFLAGS) -> None:
        states.check_xid(xid)
        call = states.start_call(flags)
        if self.branch is not None and self in self.branch.active:
            raise XAError(codes.XAER_PROTO, f"cannot start branch {xid}: the session is in {self.branch.xid}")
        if call is not Call.START:
            self._holding(xid, call, self._join)
        elif known := self.database.branches.get(xid):
            states.advance(xid, known.state, call)
        else:
            self.begin(xid, self._timeout)

    def begin(self, xid: Xid, timeout: float) -> DatabaseBranch:
        """`start`, for a new xid and a session that is in no branch."""
        for last_try in (False, True):
            link = None
            try:
                link = self.database.take(timeout)
                self.database.begin(link, xid, timeout, prepares=self.prepares)
                branch = DatabaseBranch(self.database, xid, link, timeout)
                break
            except BaseException as error:
                if link is not None:
                    link.close()
                if isinstance(error, NoAnswerError) and not last_try:
                    self.database.drop_idle()
                    continue
                if not isinstance(error, RefusedError | ConnectionLostError):
                    raise
                misuse = isinstance(error, RefusedError) and error.code < 0
                code = error.code if isinstance(error, RefusedError) and misuse else codes.XAER_RMFAIL
                raise XAError(code, f"cannot start branch {xid}: {error}") from error
        if self.database.branches.setdefault(xid, branch) is not branch:
            branch.discard()
            raise XAError(codes.XAER_DUPID, f"branch {xid} was started twice")
        branch.active.add(self)
        self.branch = branch
        return branch

    def end(self, xid: Xid, flags: int = codes.TMSUCCESS) -> None:
        self._holding(xid, states.end_call(flags), self._untie)

    def prepare(self, xid: Xid) -> int:
        vote = None
        try:
            vote = self._holding(xid, Call.PREPARE, _conclude)
        finally:
            self.database.voted_yes = vote == codes.XA_OK
        return vote

    def commit(self, xid: Xid, one_phase: bool = False) -> None:
        if states.commit_call(one_phase) is Call.COMMIT:
            self._finish(xid, Call.COMMIT)
        else:
            self.commit_with(xid, ())

    def commit_with(self, xid: Xid, statements: Iterable[Statement]) -> None:
        """Commit in one phase, together with a last resource's marker or an inbox's rows."""
        self._holding(xid, Call.COMMIT_ONE_PHASE, _conclude, statements)

    def rollback(self, xid: Xid) -> None:
        self._finish(xid, Call.ROLLBACK)

    def forget(self, xid: Xid) -> None:
        found = self.find(xid)
        states.advance(xid, State(found.state) if found else State.UNKNOWN, Call.FORGET)

    def recover(self, flags: int = codes.TMSTARTRSCAN | codes.TMENDRSCAN) -> list[Xid]:
        return list(self.prepared_ages()) if states.starts_scan(flags) else []

    def find(self, xid: Xid) -> BranchInfo | None:
        states.check_xid(xid)
        branch = self.database.branches.get(xid)
        if branch is not None and not branch.prepared:
            return BranchInfo(xid=xid, state=branch.state.value, age_seconds=time.monotonic() - branch.began)
        ages = self.prepared_ages()
        return BranchInfo(xid=xid, state=State.PREPARED.value, age_seconds=ages[xid]) if xid in ages else None

    def is_same_rm(self, other: XAResource) -> bool:
        return isinstance(other, DatabaseResource) and self.identity() == other.identity()

    def identity(self) -> str:
        """Which store the URL leads to now."""

        def confirmed(link: DatabaseLink) -> str:
            link.confirm()
            return link.identity

        return self._ask(confirmed)

    def fate(self, identity: str, evidence: str) -> bool | None:
        """Whether a branch that is gone was committed, where the store that prepared it can tell."""
        return self._ask(lambda link: link.fate(evidence) if evidence and link.identity == identity else None)

    def has_taken_over(self, xid: Xid, evidence: str) -> bool:
        """Whether this is a promoted replica of the MySQL that prepared the branch. It has an identity of its own."""
        if self.database.url.kind != "mysql" or not evidence:
            return False
        try:
            return xid in self.prepared_ages() or bool(self._ask(lambda link: link.fate(evidence)))
        except XAError as error:
            if error.code != codes.XA_HEURHAZ:
                raise
            return False

    def may_misreport(self, xid: Xid) -> bool:
        """MariaDB can answer OK and do nothing, if the branch's own connection is just closing."""
        branch = self.database.branches.get(xid)
        return self.database.url.kind == "mysql" and not (branch is not None and branch.holds_link)

    def release(self, xid: Xid) -> None:
        """Leave a prepared branch for any process to finish."""
        branch = self.database.branches.get(xid)
        if branch is not None and branch.prepared:
            with branch.lock:
                branch.discard()

    def _join(self, branch: DatabaseBranch, call: Call) -> None:
        if branch.doom is not None:
            branch.told = True
            raise branch.doom
        states.advance(branch.xid, State.SUSPENDED if self in branch.suspended else branch.state, call)
        if call is Call.RESUME:
            branch.suspended.remove(self if self in branch.suspended else next(iter(branch.suspended)))
        branch.suspended.discard(self)
        branch.active.add(self)
        self.branch = branch

    def _untie(self, branch: DatabaseBranch, call: Call) -> None:
        tie = State.ACTIVE if self in branch.active else State.SUSPENDED if self in branch.suspended else State.IDLE
        after = State.ROLLBACK_ONLY if branch.doom else states.advance(branch.xid, tie, call)
        branch.active.discard(self)
        branch.suspended.discard(self)
        if branch.doom is not None:
            branch.told = True
            raise branch.doom
        if after is State.SUSPENDED:
            branch.suspended.add(self)
        elif after is State.ROLLBACK_ONLY:
            branch.doom = XAError(codes.XA_RBROLLBACK, f"branch {branch.xid} was ended with TMFAIL")

    def _holding(self, xid: Xid, call: Call, step: Callable[..., _T], *more: object) -> _T:
        """Take a step in an unprepared branch of this process. For any other, raise the error that the table gives."""
        states.check_xid(xid)
        if branch := self.database.branches.get(xid):
            with branch.lock:
                if branch.holds_link and not branch.prepared:
                    return step(branch, call, *more)
        states.advance(xid, State.PREPARED if xid in self.prepared_ages() else State.UNKNOWN, call)
        raise AssertionError(call)

    def _finish(self, xid: Xid, call: Call) -> None:
        states.check_xid(xid)
        branch = self.database.branches.get(xid)
        try:
            if branch is not None:
                with branch.lock:
                    if self._finish_here(branch, call):
                        return
            # One try only: after a lost answer, a second would say "no such branch" of our own work.
            commit = call is Call.COMMIT
            ahead = commit and branch is not None and branch.followed
            self.database.once(lambda link: link.finish(xid, commit=commit, ahead=ahead))
        except (ConnectionLostError, RefusedError) as error:
            raise XAError(codes.XAER_RMFAIL, f"cannot {call.value} branch {xid} now: {error}") from error

    def _finish_here(self, branch: DatabaseBranch, call: Call) -> bool:
        """Finish a branch on its own connection, if it still has one."""
        here = branch.holds_link
        if here:
            states.advance(branch.xid, branch.state, call)
        try:
            if here and branch.prepared:
                branch.link.finish(branch.xid, commit=call is Call.COMMIT)
        finally:
            branch.discard()
        if here and branch.doom and branch.doom.code == codes.XA_RBTIMEOUT and not branch.told:
            raise branch.doom
        return here

    def prepared_ages(self) -> dict[Xid, float | None]:
        ours = [xid for xid, branch in list(self.database.branches.items()) if branch.prepared]
        listed = self._ask(lambda link: link.prepared())
        for xid in ours:
            if xid not in listed:
                self.release(xid)
        return listed

    def _ask(self, question: Callable[[DatabaseLink], _T]) -> _T:
        try:
            return self.database.ask(question)
        except (ConnectionLostError, RefusedError) as error:
            raise XAError(codes.XAER_RMFAIL, str(error)) from error


def _conclude(branch: DatabaseBranch, call: Call, statements: Iterable[Statement] = ()) -> int:
    """Prepare, or commit in one phase. Unless the branch ends prepared, it is gone afterwards. Gives the vote."""
    xid = branch.xid
    if branch.doom is None:
        states.advance(xid, branch.state, call)
    try:
        branch.stop_work()
        if fault := branch.fault():
            raise fault
        if call is Call.COMMIT_ONE_PHASE:
            branch.link.commit(xid, statements, ahead=branch.followed, meanwhile=branch.meanwhile)
        elif branch.has_worked() and (evidence := branch.link.prepare(xid, branch.meanwhile)) is not None:
            branch.prepared, branch.evidence = True, evidence
            # MySQL keeps a prepared branch on its connection.
            if branch.link.is_reusable():
                branch.release_link()
            return codes.XA_OK
    except RefusedError as error:
        branch.note_silence(error)
        if error.code == codes.XA_RBTRANSIENT and branch.link.closed:
            branch.database.forget_facts()
        raise XAError(error.code, f"branch {xid} was rolled back: {error}") from error
    except NoAnswerError as error:
        branch.note_silence(error)
        raise XAError(codes.XAER_RMFAIL, f"no answer came to {call.value} branch {xid}: {error}") from error
    finally:
        if not branch.prepared:
            branch.discard()
    return codes.XA_RDONLY
