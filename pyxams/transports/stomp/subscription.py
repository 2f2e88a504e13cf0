"""A user's subscription, and a browse."""

import contextlib
import functools
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import NamedTuple

from pyxams.message.destination import Destination, Queue, is_wildcard
from pyxams.message.message import Message
from pyxams.transports import carried
from pyxams.transports.interface import Delivery, Interest
from pyxams.transports.stomp.frames import Frame, pack
from pyxams.transports.stomp.transaction import Vigil, sweep
from pyxams.transports.stomp.translation import routing_type, spell, to_message
from pyxams.transports.stomp.wire import Batch, Wire

log = logging.getLogger("pyxams.stomp")

EVERYTHING = "1000000"
# The broker pages a queue in 200 at a time, and pages again only when something happens on it.
_WINDOW = 64
_SAMPLE = 200

Translate = Callable[[Frame, Destination], Message]


class StompHandle(NamedTuple):
    subscription: "StompSubscription"
    message_id: str
    arrived: float


class StompSubscription:
    """STOMP cannot say "delivered, not yet consumed". An ACK in a transaction that will be aborted does."""

    def __init__(self, wire: Wire, interest: Interest, translate: Translate, deliver: Callable[[Delivery], None]):
        self.id = wire.new_id()
        self._wire = wire
        self._source = interest.destination
        self._window = min(interest.prefetch, _WINDOW)
        self._translate = translate
        self._deliver = deliver
        self._plain: dict[str, None] = {}
        self._credit_of: dict[str, str] = {}
        self._credits: dict[str, list[str]] = {}
        # The broker does not answer the vigil's question for a topic subscription that is not durable.
        self.vigil = Vigil() if isinstance(self._source, Queue) or interest.durable else None
        wire.subscribe(self.id, _subscribe_headers(interest, wire.artemis), self._on_frame)

    def starved(self) -> None:
        if len(self._plain) < self._window or self._wire.artemis:
            return
        with self._wire.lock:
            batch, credit = Batch(self._wire), self._wire.new_id()
            batch.step("BEGIN", credit)
            self._credits[credit] = list(self._plain)
            for message_id in self._credits[credit]:
                del self._plain[message_id]
                self._credit_of[message_id] = credit
                batch.acknowledge(self.id, message_id, credit, receipt=False)
            # Or the next COMMIT of any transaction would make these impossible to acknowledge again.
            sweep(batch)
            batch.write()

    def hides_groups(self) -> bool:
        """Classic does not show the group, but a selector can tell that there is one."""
        if not self._wire.classic or not isinstance(self._source, Queue):
            return False
        with contextlib.closing(browse(self._wire, self._source, "JMSXGroupID IS NOT NULL", str(_SAMPLE))) as frames:
            hidden = any(carried.GROUP not in frame.headers for frame in itertools.islice(frames, _SAMPLE))
        if hidden:
            log.warning(
                "%s has another client's message groups, which STOMP does not show. To keep their order, every "
                "message without a group_id now waits behind one that failed; over tcp:// only its group would",
                self._source,
            )
        return hidden

    def is_intact(self) -> bool:
        return self.vigil is not None and self.vigil.is_at_ease(holding=bool(self._plain or self._credit_of))

    def naming(self, message_id: str) -> dict[str, str]:
        return {"subscription": self.id, "message-id": message_id}

    def reclaim(self, batch: Batch, message_id: str) -> None:
        """Make a message fit for its real acknowledgement. The caller holds the wire's lock."""
        if (credit := self._credit_of.get(message_id)) is not None:
            batch.step("ABORT", credit)
            for each in self._credits.pop(credit):
                del self._credit_of[each]
                self._plain[each] = None

    @property
    def has_credit(self) -> bool:
        return bool(self._credits)

    def reclaim_all(self, batch: Batch) -> None:
        for message_id in list(self._credit_of):
            self.reclaim(batch, message_id)

    def consumed(self, message_id: str) -> None:
        self._plain.pop(message_id, None)

    def close(self, *, delivered: bool = False) -> None:
        with self._wire.lock:
            batch = Batch(self._wire)
            self.reclaim_all(batch)
            batch.write()
        self._wire.unsubscribe(self.id)

    def _on_frame(self, frame: Frame) -> None:
        # The broker dispatches on a thread of its own, so this is only as if the message came later.
        self._wire.link.postponed.append(functools.partial(self._arrive, frame, time.monotonic()))

    def _arrive(self, frame: Frame, when: float) -> None:
        message_id = frame.headers["message-id"]
        self._plain[message_id] = None
        handle = StompHandle(self, message_id, when)
        self._deliver(Delivery(self._translate(frame, self._source), self, handle, len(frame.body), message_id))


def _subscribe_headers(interest: Interest, artemis: bool) -> dict[str, str]:
    headers = {"ack": "client-individual"}
    if interest.selector is not None:
        headers["selector"] = interest.selector
    if interest.durable is not None:
        headers[durable_header(artemis)] = interest.durable
    if interest.no_local:
        headers["no-local" if artemis else "activemq.noLocal"] = "true"
    if artemis:
        source = interest.destination
        # Its window is in bytes, and 10 KiB by default.
        headers["consumer-window-size"] = str(interest.prefetch * 16 * 1024)
        return headers | {"destination": source.name, "subscription-type": routing_type(source)}
    if interest.exclusive:
        headers["activemq.exclusive"] = "true"
    return headers | {"destination": spell(interest.destination), "activemq.prefetchSize": str(interest.prefetch)}


def durable_header(artemis: bool) -> str:
    return "durable-subscription-name" if artemis else "activemq.subscriptionName"


def browse(
    wire: Wire, queue: Queue, selector: str | None = None, most: str = EVERYTHING
) -> Generator[Frame, None, None]:
    frames: deque[Frame] = deque()
    headers = {"destination": spell(queue), "browser": "true", "activemq.prefetchSize": most}
    if selector is not None:
        headers["selector"] = selector
    subscription = wire.new_id()
    if is_wildcard(queue):
        _subscribe_wildcard(wire, subscription, headers, frames.append)
    else:
        wire.subscribe(subscription, headers, frames.append)
    try:
        wire.link.backlogs[subscription] = frames
        # A wildcard that matches no queue never gets an end frame.
        if is_wildcard(queue) and not wire.link.wait(lambda: frames, min(1.0, wire.settings.timeout)):
            return
        while True:
            wire.link.expect(lambda: frames, f"a browse of {queue}")
            frame = frames.popleft()
            if frame.headers.get("browser") == "end" and frame.headers.get("message-id") == "0":
                return
            yield frame
    except GeneratorExit:
        wire.abandon(subscription)
        raise
    finally:
        wire.link.backlogs.pop(subscription, None)
        wire.unsubscribe(subscription)


def _subscribe_wildcard(
    wire: Wire, subscription: str, headers: dict[str, str], handler: Callable[[Frame], None]
) -> None:
    """With a receipt Classic starts at a prefetch of 0, and then wakes a queue that has the wildcard as its name.

    So a trial that takes no messages gets the refusal, if any, and the real subscription asks for no receipt.
    """
    trial = wire.new_id()
    wire.subscribe(trial, {**headers, "activemq.prefetchSize": "0"}, lambda _: None)
    wire.handlers[subscription] = handler
    wire.link.write(pack("SUBSCRIBE", {**headers, "id": subscription}))
    wire.unsubscribe(trial)


def translator(wire: Wire, aliases: dict[str, str]) -> Translate:
    """`aliases` maps the names that this connection alone has for its temporary destinations to their real ones."""
    trust_empty = wire.settings.copy_empty_text

    def translate(frame: Frame, source: Destination) -> Message:
        headers = frame.headers
        if (reply_to := headers.get("reply-to")) in aliases:
            headers["reply-to"] = aliases[reply_to]
        known = source if wire.artemis or not is_wildcard(source) else None
        return to_message(headers, frame.body, source=known, artemis=wire.artemis, trust_empty=trust_empty)

    return translate
