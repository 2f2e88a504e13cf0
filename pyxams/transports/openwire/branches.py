"""Prepared and heuristic branches, with the same answers from both brokers."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Sequence

from pyxams.errors import BrokerError, Error
from pyxams.transports.interface import Delivery, Output
from pyxams.transports.openwire import flights, lapses, verbs
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.frames import Reply
from pyxams.transports.openwire.holdings import Held, Holdings
from pyxams.transports.openwire.outcomes import Outcomes
from pyxams.transports.openwire.work import Handover
from pyxams.xa.codes import HEURISTIC_CODES, XA_HEURHAZ, XAER_NOTA, XAER_PROTO, XAError
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid

log = logging.getLogger("pyxams.openwire")

_LISTING_LIFE = 1.0
_NEAR_EXPIRY = 0.02
# Or a user who may only send would be warned of every transaction, on any broker.
_LONG_IN_DOUBT = 1.0


class Branches:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._holdings = Holdings(channel)
        self._outcomes = Outcomes(channel)
        # A listing takes time in proportion to the branches in doubt, so one serves for a while.
        self._listing: set[Xid] = set()
        self._listed_at = -math.inf

    def prepare(self, xid: Xid, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> bool:
        channel = self._channel
        late: list[Output] = []
        if not channel.artemis:
            lapses.note_inherited(channel)
            self._refuse_duplicate(xid)
            soon = time.time() + _NEAR_EXPIRY
            if late := [each for each in outputs if (each.message.expires or soon) < soon]:
                outputs = [each for each in outputs if (each.message.expires or soon) >= soon]
        handover = Handover(channel, inputs, outputs)
        try:
            stored = handover.prepare(xid)
        except BaseException:
            flights.note(channel, xid)
            raise
        if stored:
            sends = len(outputs) + len(late)
            self._holdings.add(xid, Held(inputs, handover.loans, sends, late, time.monotonic(), handover.hold))
        elif late:
            log.warning("branch %s votes read-only: its %d messages expired before the vote", xid, len(late))
        return stored

    def finish(self, xid: Xid, *, commit: bool) -> None:
        held = self._holdings.get(xid)
        listed = held is not None or self._take_over(xid, commit=commit)
        # Artemis keeps a branch that it recovered for minutes after it is finished, and finishes it again with success.
        genuine = listed or not self._channel.artemis
        if not (self._tell(xid, held, commit=commit) and genuine):
            self._explain_absence(xid, commit=commit)
        self._finished(xid, commit=commit)
        if commit and held is not None and held.late:
            with contextlib.suppress(Error):
                Handover(self._channel, [], held.late).commit()

    def commit_early(self, xid: Xid) -> Callable[[], bool]:
        """The broker syncs while the caller does its next piece of work."""
        held = self._holdings.get(xid)
        if held is None or held.late:
            return lambda: False
        reply = self._ask(xid, held, commit=True)

        def collect() -> bool:
            if finished := self._hear(xid, reply):
                self._finished(xid, commit=True)
            return finished

        return collect

    def force(self, xid: Xid, *, commit: bool) -> None:
        self._take_over(xid, commit=commit)
        if not self._outcomes.force(xid, commit=commit):
            self._raise_outcome(xid)
            raise _no_such(xid)
        self._finished(xid, commit=commit)

    def forget(self, xid: Xid) -> None:
        info = self.find(xid)
        if info is None:
            raise _no_such(xid)
        if info.state != "prepared":
            self._outcomes.forget(xid)
        elif not (self._channel.artemis and verbs.forget_at_artemis(self._channel, xid)):
            raise XAError(XAER_PROTO, f"cannot forget branch {xid}: it is prepared")

    def all(self) -> list[BranchInfo]:
        flights.land(self._channel)
        # In this order, so that a branch that is forced meanwhile is in at least one list.
        prepared = self._list()
        lapses.note_found(self._channel, prepared, whole=True)
        outcomes = self._outcomes.all()
        return [*(self._describe(xid) for xid in prepared if xid not in outcomes), *outcomes.values()]

    def find(self, xid: Xid) -> BranchInfo | None:
        flights.land(self._channel, xid)
        if xid in self._list():
            lapses.note_found(self._channel, [xid], whole=False)
            return self._describe(xid)
        return self._outcomes.all().get(xid)

    def _take_over(self, xid: Xid, *, commit: bool) -> bool:
        """Before finishing a branch that this connection may not have prepared. False if it is not listed."""
        flights.land(self._channel, xid)
        lapses.note_inherited(self._channel)
        if listed := self._take_listed(xid):
            lapses.warn(self._channel, xid, commit=commit)
        else:
            lapses.note_over(xid)
        return listed

    def _tell(self, xid: Xid, held: Held | None, *, commit: bool) -> bool:
        self._channel.link.check()
        return self._hear(xid, self._ask(xid, held, commit=commit))

    def _ask(self, xid: Xid, held: Held | None, *, commit: bool) -> Reply:
        channel = self._channel
        if commit and held is not None:
            _warn_of_own(channel, xid, held)
        try:
            with channel.order:
                if commit and held is not None:
                    for subscription, handles in held.loans.items():
                        subscription.narrow(len(handles))
                reply = channel.ask(verbs.finishing(channel, xid, commit=commit))
                channel.flush()
        except BaseException:
            flights.note(channel, xid)
            raise
        return reply

    def _hear(self, xid: Xid, reply: Reply) -> bool:
        try:
            if not reply.done:
                self._channel.link.expect(reply.is_done, "the broker to finish the branch")
        except BaseException:
            flights.note(self._channel, xid)
            raise
        return verbs.was_finished(self._channel, xid, reply)

    def _explain_absence(self, xid: Xid, *, commit: bool) -> None:
        self._raise_outcome(xid)
        if not self._channel.artemis or xid not in self._list():
            raise _no_such(xid)
        # Either it has just been prepared, or it is one that Artemis lists and cannot finish.
        if not self._tell(xid, None, commit=commit):
            raise XAError(XA_HEURHAZ, f"branch {xid} was forced in the broker's console, which tells in which way")

    def _raise_outcome(self, xid: Xid) -> None:
        if (outcome := self._outcomes.all().get(xid)) is not None:
            raise XAError(HEURISTIC_CODES[outcome.state], f"an operator forced branch {xid}: {outcome.state}")

    def _finished(self, xid: Xid, *, commit: bool) -> None:
        if self._listing:
            self._listing.discard(xid)
        self._holdings.finished(xid, commit=commit)

    def _refuse_duplicate(self, xid: Xid) -> None:
        """Classic would add our work to another client's prepared branch of the same name."""
        doubtful = (self._listing and xid in self._listing) or time.monotonic() > self._listed_at + _LISTING_LIFE
        if doubtful and xid in self._list():
            raise BrokerError(f"the broker already has a prepared branch {xid}; finish that one, or use another xid")

    def _take_listed(self, xid: Xid) -> bool:
        if xid not in self._listing or time.monotonic() > self._listed_at + _LISTING_LIFE:
            self._list()
        listed = xid in self._listing
        self._listing.discard(xid)
        return listed

    def _list(self) -> dict[Xid, None]:
        listing = verbs.prepared_at_broker(self._channel)
        self._listing = set(listing)
        self._listed_at = time.monotonic()
        return listing

    def _describe(self, xid: Xid) -> BranchInfo:
        held = self._holdings.get(xid)
        if held is None:
            return BranchInfo(xid=xid, state="prepared")
        age = time.monotonic() - held.since
        return BranchInfo(xid=xid, state="prepared", age_seconds=age, sends=held.sends, receives=len(held.inputs))


def _warn_of_own(channel: Channel, xid: Xid, held: Held) -> None:
    if time.monotonic() - held.since > _LONG_IN_DOUBT and (loose := held.hold.loose):
        lapses.warn_of_loose(channel, xid, loose)
    # Classic expires a message whether or not a prepared branch has received it.
    for delivery in () if channel.artemis else held.inputs:
        if (expires := delivery.message.expires) is not None and expires <= time.time():
            log.warning(
                "branch %s commits, and its input %r expired while it was prepared. If that message is also in the "
                "dead-letter queue, it must not be retried",
                xid,
                delivery.message.id,
            )


def _no_such(xid: Xid) -> XAError:
    return XAError(XAER_NOTA, f"the broker has no branch {xid}")
