"""The branches that one connection prepared, and the return of their inputs.

After a rollback Classic leaves the inputs on loan to the consumer that received them, and tells it nothing. So when
another connection finishes a branch, this one has to find out that it is gone, and which way it went.
"""

import contextlib
import threading
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass

from pyxams.errors import Error
from pyxams.transports.interface import Delivery, Output
from pyxams.transports.openwire import lapses
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.subscription import Loans, OpenWireHandle, OpenWireSubscription
from pyxams.transports.openwire.verbs import prepared_at_broker
from pyxams.transports.pins import Hold
from pyxams.xa.xid import Xid

_PERIOD = 0.25

_everyone: "weakref.WeakValueDictionary[int, Holdings]" = weakref.WeakValueDictionary()


@dataclass(slots=True, eq=False)
class Held:
    inputs: Sequence[Delivery]
    loans: Loans
    sends: int
    # Outputs that had expired before the vote. Classic would have dead-lettered them there and then.
    late: Sequence[Output]
    since: float
    hold: Hold


class Holdings:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._held: dict[Xid, Held] = {}
        self._watching = threading.Lock()
        _everyone[id(self)] = self

    def get(self, xid: Xid) -> Held | None:
        return self._held.get(xid)

    def add(self, xid: Xid, held: Held) -> None:
        self._held[xid] = held
        lapses.note_kept(self._channel, xid)
        if self._watching.acquire(blocking=False):
            threading.Thread(target=self._watch, name=f"pyxams branches {self._channel.endpoint}", daemon=True).start()

    def finished(self, xid: Xid, *, commit: bool) -> None:
        """This connection has finished the branch, which any in the process may have prepared."""
        lapses.note_over(xid)
        if self._release(xid, commit=commit, narrow=False):
            return
        for reference in _everyone.valuerefs():
            if (other := reference()) is not None:
                other.finished_elsewhere(xid, self._channel.broker_id, commit=commit)

    def finished_elsewhere(self, xid: Xid, broker_id: str, *, commit: bool) -> None:
        """Another connection in this process has finished a branch on that broker."""
        if broker_id == self._channel.broker_id:
            with contextlib.suppress(Error):
                self._release(xid, commit=commit, narrow=True)

    def _release(self, xid: Xid, *, commit: bool, narrow: bool) -> bool:
        held = self._held.pop(xid, None)
        if held is None or self._channel.link.error is not None:
            return held is not None
        held.hold.release()
        for subscription, handles in held.loans.items():
            if commit:
                self._settle(subscription, handles, narrow=narrow)
            elif self._channel.artemis:
                self._write_off(subscription, handles)
            elif not subscription.closed:
                subscription.redeliver(each for each in held.inputs if each.subscription is subscription)
        return True

    def _settle(self, subscription: OpenWireSubscription, handles: list[OpenWireHandle], *, narrow: bool) -> None:
        if narrow:
            with self._channel.order:
                subscription.narrow(len(handles))
                self._channel.flush()
        subscription.settle(handles)

    def _watch(self) -> None:
        link = self._channel.link
        missing: dict[Xid, Held] = {}
        pause = _PERIOD
        try:
            while link.error is None:
                time.sleep(max(pause, link.tick()))
                # A period after they went, since Classic drops a branch before it has finished rolling it back.
                for xid, held in missing.items():
                    if self._held.get(xid) is held and self._held.pop(xid, None) is not None:
                        held.hold.release()
                        lapses.note_over(xid)
                        self._reclaim(held)
                start = time.monotonic()
                now_held = self._held.copy()
                old = {xid: held for xid, held in now_held.items() if held.since < start - pause}
                prepared = prepared_at_broker(self._channel) if old else {}
                missing = {xid: held for xid, held in old.items() if xid not in prepared}
                pause = min(5.0, max(_PERIOD, 20 * (time.monotonic() - start)))
        except Error as error:
            # The end of the link is the other way to give inputs back.
            link.fail(f"watching prepared branches failed: {error}")

    def _reclaim(self, held: Held) -> None:
        """Deliver again whatever a branch that is gone did not consume."""
        for subscription in held.loans:
            inputs = [each for each in held.inputs if each.subscription is subscription]
            if not subscription.tracked:
                self._settle(subscription, held.loans[subscription], narrow=True)
            elif self._channel.artemis:
                self._write_off(subscription, held.loans[subscription])
            else:
                self._probe(subscription, inputs)

    def _probe(self, subscription: OpenWireSubscription, inputs: list[Delivery]) -> None:
        channel = self._channel
        with channel.order:
            if subscription.closed:
                return
            reply = subscription.is_lent(inputs[0].handle)
            channel.flush()
        if channel.wait([reply], "the broker to say what it has lent"):
            self._settle(subscription, [each.handle for each in inputs], narrow=True)
        else:
            subscription.redeliver(inputs)

    def _write_off(self, subscription: OpenWireSubscription, handles: list[OpenWireHandle]) -> None:
        """Artemis has consumed or requeued these, and gives no credit back for what it requeues."""
        subscription.settle(handles, consumed=False)
        with self._channel.order, contextlib.suppress(Error):
            if not subscription.closed:
                subscription.restate_window()
                self._channel.flush()
