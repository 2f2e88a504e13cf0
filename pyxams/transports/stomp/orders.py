"""Orders: how any connection has a slot's holder list or finish its branches, and how the holder obeys.

Version 1. An order and its answer are non-persistent messages whose body is a line of JSON and then any contents.
An answer goes to a temporary queue. Where those are forbidden it goes to the caller's holding queue, as an order
that has no verb, which every holder drops.
"""

import contextlib
import json
import logging
import re
import threading
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from pyxams.errors import BrokerError, Error, StorageError
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.holder import Holder
from pyxams.transports.stomp.journal import Journal
from pyxams.transports.stomp.record import Summary, check_version, envelope
from pyxams.transports.stomp.slots import queue_name
from pyxams.transports.stomp.translation import Parcel, parcel_of
from pyxams.transports.stomp.wire import Wire
from pyxams.xa.xid import Xid

log = logging.getLogger("pyxams.stomp")

# Contents past this are left out of a description, to keep the answer inside the broker's limit on a frame.
_MOST_SHOWN_BYTES = 64 * 1024 * 1024


class Letter(NamedTuple):
    fields: dict[str, Any]
    data: bytes = b""

    def to_parcel(self, destination: str, kind: str) -> Parcel:
        body = json.dumps(self.fields).encode() + b"\n" + self.data
        return parcel_of(envelope(destination, kind, persistent=False), body)

    @classmethod
    def from_frame(cls, frame: Frame) -> "Letter":
        check_version(frame.headers, "an order or its answer")
        line, _, data = frame.body.partition(b"\n")
        try:
            fields = dict(json.loads(line))
            return cls(fields | {"id": str(fields["id"])}, data)
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise StorageError("an order or its answer is damaged") from error


def _subject(fields: dict[str, Any]) -> Xid | None:
    text = fields.get("record", fields).get("xid")
    return Xid.parse(text) if text else None


class Clerk:
    """A holder, and the thread that obeys the orders on its queue while there are any.

    `in_hand` is the id of an order that its sender will pass to `obey`, so its copies on the queue are dropped.
    """

    def __init__(self, wire: Wire, name: str, slot: str, journal: Journal, in_hand: str | None = None) -> None:
        self._in_hand = in_hand
        self._lock = threading.Lock()
        self._waiting: deque[Frame] = deque()
        self._busy = False
        # A caller who hears nothing sends the order again.
        self._answers: OrderedDict[str, Letter] = OrderedDict()
        self.on_answer: Callable[[Frame], None] = lambda _: None
        self.holder = Holder(wire, name, slot, journal, self._accept)
        self.holder.queue.subscribe()

    def obey(self, order: Letter) -> Letter:
        with self.holder.wire.lock:
            place = self.holder.catch_up(_subject(order.fields))
            key = order.fields["id"]
            answer = self._answers.get(key) or self._carry_out(order)
            answer.fields.update(id=key, store=place.store)
            if answer.fields.get("done"):
                self._answers[key] = answer
                if len(self._answers) > 1000:
                    self._answers.popitem(last=False)
            return answer

    def _carry_out(self, order: Letter) -> Letter:
        holder, fields = self.holder, order.fields
        verb = fields["verb"]
        if verb == "list":
            complete = holder.is_complete
            summaries = [record.summary.fields() for record in holder.shelf.records(_subject(fields))]
            return Letter({"records": summaries, "problems": list(holder.shelf.problems), "complete": complete})
        if verb == "prune":
            holder.drop_notes([Summary.from_fields(each) for each in fields["notes"]])
            return Letter({})
        summary = Summary.from_fields(fields["record"])
        if verb == "show":
            record = holder.shelf.get(summary)
            data = b"" if record is None else record.data()
            return Letter({}, data if "reply" not in fields or len(data) <= _MOST_SHOWN_BYTES else b"")
        if verb == "finish":
            return Letter({"done": holder.finish(summary, commit=fields["commit"], forced=fields["forced"])})
        if verb == "replay":
            return Letter({"done": holder.replay(summary, order.data, commit=fields["commit"])})
        if verb == "forget":
            return Letter({"done": holder.forget(summary)})
        raise BrokerError(f"this holder does not know the order {verb!r}; upgrade pyxams")

    def _accept(self, frame: Frame) -> None:
        self.on_answer(frame)
        with self._lock:
            self._waiting.append(frame)
            if not self._busy:
                self._busy = True
                threading.Thread(target=self._serve, name="pyxams orders", daemon=True).start()

    def _serve(self) -> None:
        while True:
            # Orders come in runs, and the link's own thread is slow to take over the reading.
            with contextlib.suppress(Error):
                self.holder.wire.link.wait(lambda: self._waiting, 0.2)
            with self._lock:
                if not self._waiting:
                    self._busy = False
                    return
                frame = self._waiting.popleft()
            try:
                self.holder.queue.drop([frame.headers["message-id"]])
                self._answer(Letter.from_frame(frame))
            except Exception as error:
                log.log(logging.DEBUG if self.holder.wire.link.error else logging.WARNING, "an order failed: %r", error)

    def _answer(self, order: Letter) -> None:
        if "verb" not in order.fields or order.fields["id"] == self._in_hand:
            return
        reply = order.fields["reply"]
        to_holder = re.fullmatch(rf"/queue/{re.escape(queue_name(self.holder.name, ''))}\w+", reply)
        if not to_holder and (not reply.startswith("/remote-temp-queue/") or "," in reply):
            raise BrokerError("an order asked for its answer somewhere other than a temporary queue or a holding queue")
        try:
            answer = self.obey(order)
        except Error as error:
            answer = Letter({"id": order.fields["id"], "error": str(error), "damaged": isinstance(error, StorageError)})
        # The caller may have left, and its queue with it.
        with contextlib.suppress(BrokerError):
            self.holder.wire.send(answer.to_parcel(reply, "order" if to_holder else "answer"), "the answer to an order")
