"""Stands in for the transaction context in a session that is not transacted."""

import contextlib
import threading
from collections.abc import Callable

from pyxams.client.dead_letters import Cause, dead_letter
from pyxams.client.dialer import Dialer
from pyxams.client.failures import Blame
from pyxams.client.feed import Feed
from pyxams.client.work import Loan, by_feed
from pyxams.errors import TransactionStateError
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery


class Acknowledger:
    def __init__(self, dialer: Dialer, *, automatic: bool) -> None:
        self.automatic = automatic
        self._dialer = dialer
        self._lock = threading.Lock()
        # By the identity of the object, since a copy of a message has the same id.
        self._loans: dict[int, Loan] = {}
        self.closed = False

    def working(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def send(self, message: Message) -> None:
        transport = self._dialer.transport(wait=self._dialer.patience)
        transport.send(transport.encode(message))

    def received(self, feed: Feed, delivery: Delivery) -> None:
        with self._lock:
            if self.closed:
                raise TransactionStateError("the session is closed")
            self._loans[id(delivery.message)] = (feed, delivery)

    def returner(self, message: Message) -> Callable[[], None]:
        """Gives what undoes `received`."""

        def put_back() -> None:
            for feed, delivery in self._take(message):
                feed.put_back(delivery)

        return put_back

    def acknowledge(self, message: Message | None) -> None:
        with contextlib.ExitStack() as each_in_turn:
            for feed, deliveries in by_feed(self._take(message)).items():
                each_in_turn.callback(feed.settle, len(deliveries))
                each_in_turn.callback(feed.transport.acknowledge, deliveries, wait=not self.automatic)

    def give_back(self, message: Message | None, blame: Blame) -> None:
        for feed, deliveries in by_feed(self._take(message)).items():
            feed.give_back(deliveries, blame)

    def bury(self, message: Message) -> None:
        [(feed, delivery)] = self._take(message)
        try:
            dead_letter(
                feed.transport, delivery, feed.docket.policy, Cause("rejected by its consumer"), feed.docket.source
            )
        finally:
            feed.settle(1)

    def close(self) -> None:
        self.closed = True
        self.give_back(None, Blame(spared=True))

    def _take(self, message: Message | None) -> list[Loan]:
        with self._lock:
            if message is None:
                loans, self._loans = list(self._loans.values()), {}
                return loans
            if id(message) not in self._loans:
                raise TransactionStateError("the message is already settled, or was not received by this session")
            return [self._loans.pop(id(message))]
