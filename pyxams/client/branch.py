"""An XA branch as this process knows it."""

import threading
import time
from collections.abc import Callable

from pyxams.client.dialer import Dialer
from pyxams.client.failures import Blame
from pyxams.client.feed import Feed
from pyxams.client.work import Work
from pyxams.errors import Error, OutcomeUnknownError
from pyxams.message.message import Message, altered
from pyxams.transports.interface import Delivery, Output, Transport
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import BranchInfo
from pyxams.xa.states import Call, State, advance
from pyxams.xa.xid import Xid

_COMPLETING = (Call.PREPARE, Call.COMMIT_ONE_PHASE, Call.ROLLBACK)


class BrokerBranch:
    """Callers hold `lock`."""

    def __init__(self, xid: Xid, dialer: Dialer, identity: str, timeout: float) -> None:
        self.xid = xid
        self.dialer = dialer
        self.identity = identity
        self.timeout = timeout
        self.deadline = time.monotonic() + timeout
        self.lock = threading.RLock()
        self.work = Work()
        self.tied: set[object] = set()
        self.suspended: set[object] = set()
        # Once the broker has the branch, or it is over, only the broker knows its state.
        self.local = True
        # Whether the registry has it.
        self.listed = False
        self.doom: tuple[int, str] | None = None
        self.told = False
        # Gives the result of a commit that began early.
        self.collect: Callable[[], bool] | None = None
        self.inputs: dict[Feed, list[Message]] = {}

    @property
    def timed_out(self) -> bool:
        return self.doom is not None and self.doom[0] == codes.XA_RBTIMEOUT

    @property
    def state(self) -> State:
        if self.doom is not None or self.work.failure is not None:
            return State.ROLLBACK_ONLY
        if self.tied:
            return State.ACTIVE
        return State.SUSPENDED if self.suspended else State.IDLE

    def allow(self, call: Call) -> None:
        """Raise what the state table says of this call, with the branch's own reason for a rollback."""
        if time.monotonic() >= self.deadline:
            self.expire_if_due()
        state = self.state
        if self.tied and call in _COMPLETING and not self.timed_out:
            state = State.ACTIVE
        elif self.suspended and call is Call.RESUME and state is State.ACTIVE:
            state = State.SUSPENDED
        if self.doom is not None and call is Call.ROLLBACK and self.timed_out and not self.told:
            raise self.verdict()
        try:
            advance(self.xid, state, call)
        except XAError as error:
            if not codes.is_rollback(error.code):
                raise
            raise self.verdict() from self.work.failure

    def verdict(self) -> XAError:
        self.told = True
        if self.doom is not None:
            return XAError(self.doom[0], f"branch {self.xid} {self.doom[1]}")
        return rolled_back(self.xid, self.work.failure)

    def condemn(self, code: int, reason: str) -> None:
        self.doom = self.doom or (code, reason)

    def expire_if_due(self) -> None:
        if self.local and not self.timed_out and time.monotonic() >= self.deadline:
            self.doom = (codes.XA_RBTIMEOUT, f"was rolled back at its timeout of {self.timeout:g} s")
            self.work.roll_back(timed_out=True)

    def hand_over(self, *, prepare: bool) -> bool:
        """Prepare, or else commit in one phase. True if the broker now has a prepared branch."""

        def on_the_same_store(transport: Transport, inputs: list[Delivery], outputs: list[Output]) -> bool:
            if transport.identity() != self.identity:
                raise XAError(codes.XA_RBCOMMFAIL, "the connection failed over to another store")
            if not prepare:
                transport.commit_work(inputs, outputs)
                return False
            self._note_inputs()
            return transport.prepare(self.xid, inputs, outputs)

        if prepare and not self.work:
            return False
        try:
            return bool(self.work.hand_over(on_the_same_store))
        except OutcomeUnknownError as error:
            raise XAError(codes.XAER_RMFAIL, f"the outcome of branch {self.xid} is unknown: {error}") from error
        except Error as error:
            raise rolled_back(self.xid, error) from error

    def describe(self) -> BranchInfo:
        self.expire_if_due()
        return BranchInfo(
            xid=self.xid,
            state=self.state.value,
            name=self.dialer.settings.name,
            age_seconds=time.monotonic() - self.deadline + self.timeout,
            sends=len(self.work.outputs),
            receives=len(self.work.loans),
            outputs=tuple(output.message for output in self.work.outputs),
            inputs=tuple(delivery.message for _, delivery in self.work.loans),
        )

    def before_rollback(self, transport: Transport) -> None:
        """Of the prepared branch: count it against each input, and keep the inputs' groups in order."""
        inputs, self.inputs = self.inputs, {}
        alone = sum(map(len, inputs.values())) == 1
        for feed, messages in inputs.items():
            # A worker judges its own.
            for message in () if feed.docket.supervised else messages:
                history = feed.docket.judge(message, None, self.work.blame or Blame(), alone=alone)
                feed.docket.remember(message, history)
            if not feed.transport.keeps_places:
                # Another connection's rollback must not wait on this one's link.
                feed.expect_back(messages, self.deadline - self.timeout, may_ask=feed.transport is transport)

    def _note_inputs(self) -> None:
        self.inputs = {}
        for feed, delivery in self.work.loans:
            # Less its body, since a branch may stay prepared for long.
            self.inputs.setdefault(feed, []).append(altered(delivery.message, body=None))


def rolled_back(xid: Xid, cause: Error | None) -> XAError:
    code = codes.XA_RBCOMMFAIL if isinstance(cause, ConnectionError) else codes.XA_RBROLLBACK
    if isinstance(cause, XAError) and codes.is_rollback(cause.code):
        code = cause.code
    return XAError(code, f"branch {xid} rolls back: {cause}")
