"""Gets an order obeyed by the holder of a slot: ours, a live one elsewhere, or ourselves if we can take the slot."""

import contextlib
import threading
import time
from typing import Any

from pyxams.errors import BrokerError, ConnectionLostError, Error, StorageError
from pyxams.transports.interface import ClientIdTakenError
from pyxams.transports.stomp import slots
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.journal import Journal
from pyxams.transports.stomp.orders import Clerk, Letter
from pyxams.transports.stomp.temporary import Temporaries
from pyxams.transports.stomp.translation import spell
from pyxams.transports.stomp.wire import Wire

_PATIENCE = 10.0
# Taking a slot reads all of its records, so it is kept between the calls that finish them.
_LINGER = 1.0


class Courier:
    """For the slots of one name. Its owner makes one call at a time, under `lock`."""

    def __init__(self, wire: Wire, temporaries: Temporaries, name: str, journal: Journal, own: Clerk | None) -> None:
        self.lock = threading.RLock()
        self._wire = wire
        self._temporaries = temporaries
        self._name = name
        self._journal = journal
        self._own = own
        self._taken: dict[str, Clerk] = {}
        self._answering: set[str] = set()
        self._reply_to: str | None = None
        self._answers: dict[str, Letter | None] = {}
        self._last_use = 0.0
        self._watcher: threading.Thread | None = None
        self._closed = threading.Event()

    def at_hand(self) -> list[str]:
        """The slots that can be asked with no round trip."""
        return [*([self._own.holder.slot] if self._own and self._own.holder.shelf else []), *self._taken]

    def ask(self, slot: str, store: str, verb: str, data: bytes = b"", **fields: Any) -> Letter:
        order = Letter({"id": self._wire.new_id(), "verb": verb, **fields}, data)
        try:
            answer = self._deliver(slot, order)
        finally:
            self._last_use = time.monotonic()
            self._answers.clear()
            clerk = self._taken.get(slot)
            if clerk is not None and not (clerk.holder.shelf and clerk.holder.wire.link.error is None):
                self._taken.pop(slot).holder.wire.close()
        if "error" in answer.fields:
            kind = StorageError if answer.fields.get("damaged") else BrokerError
            raise kind(f"the holder of {slots.queue_name(self._name, slot)} says: {answer.fields['error']}")
        if answer.fields["store"] != store:
            raise ConnectionLostError(f"{self._wire.endpoint} now leads to another store")
        return answer

    def close(self) -> None:
        self._closed.set()
        while self._taken:
            with contextlib.suppress(KeyError):
                self._taken.popitem()[1].holder.wire.close()

    def _deliver(self, slot: str, order: Letter) -> Letter:
        if self._own is not None and slot == self._own.holder.slot:
            return self._own.obey(order)
        queue, key = slots.queue_name(self._name, slot), order.fields["id"]
        deadline = time.monotonic() + min(_PATIENCE, self._wire.settings.timeout)
        self._answers[key] = None
        # Trying to take a slot costs a connection, so one that has just answered gets longer.
        pause = 0.5 if slot in self._answering else 0.1
        while True:
            if slot not in self._answering and (clerk := self._taken.get(slot) or self._take(slot, key)) is not None:
                return clerk.obey(order)
            self._answering.discard(slot)
            if time.monotonic() > deadline:
                raise ConnectionLostError(f"the holder of {queue} is connected but does not answer; is it paused?")
            # Sent again each round, since a holder that is leaving may take an order with it.
            letter = Letter(order.fields | {"reply": self._reply_queue()}, order.data)
            self._wire.send(letter.to_parcel(f"/queue/{queue}", "order"), f"an order on {queue}")
            self._wire.link.wait(lambda: self._answers[key], pause)
            if (answer := self._answers[key]) is not None:
                self._answering.add(slot)
                return answer
            pause = min(1.0, pause * 2)

    def _take(self, slot: str, in_hand: str) -> Clerk | None:
        self._wire.link.check()
        try:
            wire = slots.take(self._wire.endpoint, self._wire.settings, self._name, slot)
        except ClientIdTakenError:
            return None
        try:
            self._taken[slot] = clerk = Clerk(wire, self._name, slot, self._journal, in_hand)
            if self._closed.is_set():
                # It closed while we were connecting, and nobody else would let go of this slot.
                raise ConnectionLostError(f"the connection to {self._wire.endpoint} was closed")
        except BaseException:
            wire.close()
            raise
        if self._watcher is None:
            self._watcher = threading.Thread(target=self._let_go_when_idle, name="pyxams slots", daemon=True)
            self._watcher.start()
        return clerk

    def _let_go_when_idle(self) -> None:
        while not self._closed.wait(_LINGER / 4):
            with self.lock:
                if time.monotonic() - self._last_use > _LINGER or not self._taken:
                    for slot in list(self._taken):
                        if (clerk := self._taken.pop(slot, None)) is not None:
                            with clerk.holder.wire.lock:
                                clerk.holder.wire.close()
                    self._watcher = None
                    return

    def _reply_queue(self) -> str:
        if self._reply_to is None:
            with self._wire.lock:
                temporaries_work = self._wire.working_barrier() is not None
            if not temporaries_work and self._own is not None:
                self._own.on_answer = self._on_answer
                self._reply_to = self._own.holder.queue.destination
                return self._reply_to
            destination = spell(self._temporaries.create(topic=False))
            self._wire.subscribe(self._wire.new_id(), {"destination": destination}, self._on_answer)
            self._reply_to = destination
        return self._reply_to

    def _on_answer(self, frame: Frame) -> None:
        with contextlib.suppress(Error):
            answer = Letter.from_frame(frame)
            if "verb" not in answer.fields and self._answers.get(answer.fields["id"], answer) is None:
                self._answers[answer.fields["id"]] = answer
