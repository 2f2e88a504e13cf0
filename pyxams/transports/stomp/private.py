"""A private queue, read by the one connection whose client-id gives it the right."""

import time
from collections.abc import Callable

from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.record import envelope
from pyxams.transports.stomp.subscription import EVERYTHING
from pyxams.transports.stomp.transaction import StompTransaction, Vigil
from pyxams.transports.stomp.translation import parcel_of
from pyxams.transports.stomp.wire import Batch, Wire


class PrivateQueue:
    """Keeps every message unacknowledged. All but markers and nudges go to `handler`, on the reading thread."""

    def __init__(self, wire: Wire, name: str, handler: Callable[[Frame], None]) -> None:
        self.wire = wire
        self.destination = f"/queue/{name}"
        self.subscription = wire.new_id()
        self.marker: str | None = None
        # The marker's headers, which show what the broker makes of our messages.
        self.echo: dict[str, str] = {}
        self.vigil = Vigil()
        self._handler = handler
        self._token = wire.new_id()
        self._stale: list[str] = []
        self._arrivals = 0

    def subscribe(self) -> None:
        headers = {
            "destination": self.destination,
            "ack": "client-individual",
            "activemq.prefetchSize": EVERYTHING,
            "activemq.exclusive": "true",
        }
        self.wire.subscribe(self.subscription, headers, self._on_frame)

    def mark_end(self, **fields: str) -> None:
        """Once `marker` is set, all that was on the queue before this call has arrived."""
        headers = envelope(self.destination, "marker") | {f"pyxams-{name}": value for name, value in fields.items()}
        self.marker, self._token = None, self.wire.new_id()
        # After a persistent send outside a transaction, a broker that runs short of memory reads the later
        # messages from its store again, takes them for duplicates, and deletes them.
        with self.wire.lock, StompTransaction(self.wire) as transaction:
            transaction.send(parcel_of(headers | {"pyxams-token": self._token}))
            transaction.commit_own(f"a marker on {self.destination}")

    def await_arrival(self, arrived: Callable[[], object]) -> None:
        link = self.wire.link
        deadline = time.monotonic() + link.timeout
        while not arrived():
            seen = self._arrivals
            if link.wait(lambda: arrived() or self._arrivals >= seen + 200, 0.25) and arrived():  # noqa: B023
                return
            if self._arrivals > seen:
                deadline = time.monotonic() + link.timeout
            elif time.monotonic() > deadline:
                link.fail(
                    f"timed out reading {self.destination} to its end; "
                    "the broker is short of memory, or another consumer is on that queue"
                )
                link.check()
            # The broker pages in 200 messages, and more only when something happens on the queue.
            nudge = parcel_of(envelope(self.destination, "nudge", persistent=False))
            self.wire.send(nudge, f"a nudge on {self.destination}")

    def drop(self, message_ids: list[str]) -> None:
        with self.wire.lock:
            batch = Batch(self.wire)
            for message_id in message_ids:
                batch.add("ACK", {"subscription": self.subscription, "message-id": message_id}, receipt=False)
            batch.write()

    def drop_stale(self) -> None:
        if count := len(self._stale):
            self.drop(self._stale[:count])
            del self._stale[:count]

    def _on_frame(self, frame: Frame) -> None:
        headers = frame.headers
        kind = headers.get("pyxams-kind")
        self._arrivals += kind != "nudge"
        if kind == "marker" and headers.get("pyxams-token") == self._token:
            self.echo, self.marker = headers, headers["message-id"]
        elif kind in ("marker", "nudge"):
            self._stale.append(headers["message-id"])
        else:
            self._handler(frame)
