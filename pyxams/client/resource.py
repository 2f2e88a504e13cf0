"""The XAResource of a session: branch states here, durability in the transport."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import NoReturn, TypeVar

from pyxams.client.branch import BrokerBranch
from pyxams.client.dialer import Dialer
from pyxams.client.failures import Blame
from pyxams.client.registry import registry
from pyxams.errors import Error
from pyxams.transports.fitness import is_denial, unfitness
from pyxams.transports.interface import Transport
from pyxams.xa import codes, states
from pyxams.xa.codes import XAError
from pyxams.xa.resource import BranchInfo, XAResource
from pyxams.xa.states import Call, State
from pyxams.xa.timeouts import Timed
from pyxams.xa.xid import Xid

log = logging.getLogger("pyxams.xa")

_T = TypeVar("_T")


def _unanswered(error: Error, what: str, xid: Xid | str = "") -> NoReturn:
    """A failure to get an answer says nothing about the branch."""
    if isinstance(error, XAError):
        raise error
    raise XAError(codes.XAER_RMFAIL, f"could not {what} {xid}".strip() + f"; ask again: {error}") from error


def _refused(error: Error, what: str, xid: Xid | str = "") -> NoReturn:
    """Only for calls that finish no branch, since a manager may read XAER_RMERR as "rolled back"."""
    if unfitness(error) or is_denial(error):
        raise XAError(codes.XAER_RMERR, f"cannot {what} {xid}".strip() + f": {error}") from error
    _unanswered(error, what, xid)


@contextlib.contextmanager
def _asking(what: str, xid: Xid | str = "") -> Iterator[None]:
    try:
        yield
    except Error as error:
        _unanswered(error, what, xid)


class BrokerResource(Timed):
    """Implements `XAResource`, whose docstrings apply. Any thread may call."""

    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self._last: BrokerBranch | None = None

    @property
    def acting_user(self) -> str | None:
        """The user whose rights finish its branches, where that sets one resource manager apart from another."""
        return _user(self._dialer)

    @property
    def _tied(self) -> BrokerBranch | None:
        branch = self._last
        return branch if branch is not None and self in branch.tied else None

    def identity(self) -> str:
        try:
            return self._dialer.transport().identity()
        except Error as error:
            _refused(error, "identify the broker's store")

    def vet(self) -> None:
        """Make now the checks that the first `start` and `prepare` would."""
        try:
            self._dialer.transport().vet(fully=True)
        except Error as error:
            _refused(error, "use the broker for XA")

    def start(self, xid: Xid, flags: int = codes.TMNOFLAGS) -> None:
        states.check_xid(xid)
        call = states.start_call(flags)
        if (tied := self._tied) is not None:
            raise XAError(codes.XAER_PROTO, f"cannot {call.value} branch {xid}: the session is in branch {tied.xid}")
        self._check_no_local_work()
        if call is Call.START:
            self._begin(xid)
        else:
            self._unprepared(xid, call, self._join)

    def end(self, xid: Xid, flags: int = codes.TMSUCCESS) -> None:
        self._unprepared(xid, states.end_call(flags), self._untie)

    def prepare(self, xid: Xid) -> int:
        return self._concluding(lambda: self._unprepared(xid, Call.PREPARE, self._complete))

    def commit(self, xid: Xid, one_phase: bool = False) -> None:
        call = states.commit_call(one_phase)
        if call is Call.COMMIT:
            self._concluding(lambda: self._finish(xid, call))
        else:
            self._concluding(lambda: self._unprepared(xid, call, self._complete))

    def keeps_places(self, xid: Xid) -> bool:
        """Whether the branch's inputs would come next again, even if it rolled back after its prepare."""
        branch = self._lookup(xid)
        return branch is not None and branch.work.transport is not None and branch.work.transport.keeps_places

    def commit_early(self, xid: Xid) -> None:
        """For a manager that has decided: begin phase two. It must call `commit` soon, which gives the result."""
        branch = self._lookup(xid)
        if branch is None or branch.local or (transport := branch.work.transport) is None:
            return
        try:
            branch.collect = transport.commit_early(xid)
        except Error as error:
            branch.collect = functools.partial(_raise, error)

    def rollback(self, xid: Xid) -> None:
        self._concluding(lambda: self._finish(xid, Call.ROLLBACK))

    def forget(self, xid: Xid) -> None:
        branch = self._lookup(xid)
        if branch is not None and branch.local:
            with branch.lock:
                branch.allow(Call.FORGET)
        with _asking("forget", xid):
            self._dialer.transport().forget(xid)
        if branch is not None:
            registry.remove(branch)

    def recover(self, flags: int = codes.TMSTARTRSCAN | codes.TMENDRSCAN) -> list[Xid]:
        if not states.starts_scan(flags):
            return []
        try:
            return list(dict.fromkeys(info.xid for info in self._dialer.transport().branches()))
        except Error as error:
            _refused(error, "list every branch")

    def prepared_ages(self) -> dict[Xid, float | None]:
        """The branches that `recover` lists, each with its age in seconds where that is known."""
        return {info.xid: info.age_seconds for info in self._dialer.transport().branches()}

    def find(self, xid: Xid) -> BranchInfo | None:
        branch = self._lookup(xid)
        if branch is not None:
            with branch.lock:
                if branch.local:
                    return branch.describe()
        with _asking("look for", xid):
            transport = self._dialer.transport()
            info = transport.find(xid)
            if info is None and branch is not None:
                self._confirm_absent(branch, transport)
            return info

    def is_same_rm(self, other: XAResource) -> bool:
        if not isinstance(other, BrokerResource):
            return False
        return other is self or (other.identity() == self.identity() and other.acting_user == self.acting_user)

    def _check_no_local_work(self) -> None:
        """For the subclass that has local transactions too."""

    def _begin(self, xid: Xid) -> None:
        try:
            transport = self._dialer.transport()
            transport.vet()
            known = self._lookup(xid) is not None or transport.remembers(xid)
            branch = BrokerBranch(xid, self._dialer, transport.identity(), self._timeout)
        except Error as error:
            _refused(error, "start", xid)
        branch.tied.add(self)
        if (known and self.find(xid) is not None) or not registry.add(branch):
            states.advance(xid, State.ACTIVE, Call.START)
        self._last = branch

    def _join(self, branch: BrokerBranch, call: Call) -> None:
        if _user(branch.dialer) != self.acting_user:
            raise XAError(codes.XAER_NOTA, f"branch {branch.xid} belongs to another user's connection")
        branch.allow(call)
        if call is Call.RESUME and self not in branch.suspended:
            branch.suspended.pop()
        branch.suspended.discard(self)
        branch.tied.add(self)
        self._last = branch

    def _untie(self, branch: BrokerBranch, call: Call) -> None:
        if self not in branch.tied and (call is Call.SUSPEND or self not in branch.suspended):
            branch.allow(call)
            raise XAError(codes.XAER_PROTO, f"cannot {call.value} branch {branch.xid}: this session is not tied to it")
        try:
            branch.allow(call)
        finally:
            branch.tied.discard(self)
            branch.suspended.discard(self)
        if call is Call.SUSPEND:
            branch.suspended.add(self)
        elif call is Call.FAIL:
            branch.condemn(codes.XA_RBROLLBACK, "was ended with TMFAIL, and rolls back")

    def _lookup(self, xid: Xid) -> BrokerBranch | None:
        last = self._last
        if last is not None and last.xid is xid and last.listed:
            return last
        states.check_xid(xid)
        if last is not None and self in last.tied and last.xid == xid:
            return last
        if not (candidates := registry.named(xid)):
            return None
        # This connection's own branches are found with no broker, and whichever store it has reached since.
        for branch in candidates:
            if branch.dialer is self._dialer or branch is last:
                return branch
        with _asking("identify the broker's store"):
            identity = self._dialer.transport().identity()
        return next((branch for branch in candidates if branch.identity == identity), None)

    def _concluding(self, step: Callable[[], _T]) -> _T:
        """After an interrupt we cannot tell which inputs we still hold. The end of the link gives them all back."""
        try:
            return step()
        except BaseException as error:
            if not isinstance(error, Error):
                self._dialer.hang_up(f"a transaction was cut short by {type(error).__name__}")
            raise

    def _unprepared(self, xid: Xid, call: Call, step: Callable[[BrokerBranch, Call], _T]) -> _T:
        """Take a step in a branch that the broker does not have yet, or raise what the state of any other calls for."""
        branch = self._lookup(xid)
        if branch is not None:
            with branch.lock:
                if branch.local or self in branch.tied:
                    return step(branch, call)
        info = self.find(xid)
        state = State.UNKNOWN if info is None else State.PREPARED if info.state == "prepared" else State.HEURISTIC
        states.advance(xid, state, call)
        raise XAError(codes.XAER_PROTO, f"cannot {call.value} branch {xid}: another thread has just finished it")

    def _complete(self, branch: BrokerBranch, call: Call) -> int:
        """Unless the call is out of order, the branch is afterwards the broker's or gone. Gives the vote."""
        try:
            branch.allow(call)
            if call is not Call.ROLLBACK and branch.hand_over(prepare=call is Call.PREPARE):
                branch.local = False
                registry.rest(branch)
                log.debug("prepared %s", branch.xid)
                return codes.XA_OK
        except BaseException as error:
            if not (isinstance(error, XAError) and error.code == codes.XAER_PROTO):
                _drop(branch)
            raise
        _drop(branch)
        return codes.XA_RDONLY

    def _finish(self, xid: Xid, call: Call) -> None:
        branch, commit = self._lookup(xid), call is Call.COMMIT
        if branch is not None:
            with branch.lock:
                if branch.local:
                    self._complete(branch, call)
                    return
                collect, branch.collect = branch.collect, None
                try:
                    collected = collect is not None and collect()
                except Error as error:
                    _unanswered(error, call.value, xid)
                if collected:
                    log.debug("finished %s: commit", xid)
                    registry.remove(branch)
                    return
        try:
            transport = self._dialer.transport()
            if branch is not None and not commit:
                branch.before_rollback(transport)
            try:
                transport.finish(xid, commit=commit)
            except XAError as error:
                if error.code == codes.XAER_NOTA and branch is not None:
                    self._confirm_absent(branch, transport)
                raise
        except Error as error:
            _unanswered(error, call.value, xid)
        log.debug("finished %s: %s", xid, "commit" if commit else "roll back")
        if branch is not None:
            registry.remove(branch)
        if not commit:
            transport.link.wake()

    def _confirm_absent(self, branch: BrokerBranch, transport: Transport) -> None:
        if transport.identity() != branch.identity:
            raise XAError(
                codes.XAER_RMFAIL,
                f"branch {branch.xid} was prepared on another store than the one now at {transport.link.endpoint}",
            )
        registry.remove(branch)


def _drop(branch: BrokerBranch) -> None:
    if branch.local:
        branch.local = False
        branch.tied.clear()
        registry.remove(branch)
        branch.work.roll_back()


def _raise(error: Error) -> bool:
    raise error


def _user(dialer: Dialer) -> str | None:
    """Over STOMP a holder acts with its own user's rights, so two users are two resource managers."""
    endpoint = dialer.url.endpoints[0]
    return endpoint.user if endpoint.protocol == "stomp" else None


def abandon(dialer: Dialer) -> None:
    """Roll back the unprepared branches of a connection that is closing."""
    for branch in registry.unprepared(dialer):
        with branch.lock:
            if branch.local:
                branch.condemn(codes.XA_RBCOMMFAIL, "was rolled back when its connection closed")
                branch.local = False
                registry.remove(branch)
                branch.work.roll_back(Blame(spared=True))
