"""The two sources of a channel's messages: a queue on the broker, and a private queue in this process."""

import heapq
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Container
from dataclasses import dataclass

from pyxams.client.compose import copy_of
from pyxams.client.dead_letters import Cause, dead_letter
from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.contrib.kombu.bindings import QueueBinding, topic_of
from pyxams.contrib.kombu.envelope import REQUEUED, Envelope, unpack
from pyxams.errors import StorageError
from pyxams.message import destination
from pyxams.message.destination import Queue
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Interest, Subscription, Transport

log = logging.getLogger("pyxams.kombu")

_POLICY = RedeliveryPolicy()
# The broker never says that a queue is empty. These are the seconds to wait when a browse shows nothing, and something.
_GLANCE, _PATIENCE = 0.02, 1.0
_TOPIC_WINDOW = 500


@dataclass(slots=True, eq=False)
class Loan:
    source: "SharedQueue | ExclusiveQueue"
    delivery: Delivery
    envelope: Envelope
    redelivered: bool = False
    # Its turn among those of its priority in a private queue, which a requeue gives back.
    place: int = 0


def queue_named(name: str) -> Queue:
    queue = Queue(name)
    destination.target(queue)
    return queue


def depth(transport: Transport, name: str) -> int:
    """The messages that a browse shows, which on Classic include those that consumers hold."""
    return sum(1 for _ in transport.browse(queue_named(name), None))


def is_artemis(transport: Transport) -> bool:
    return "artemis" in transport.server.lower()


def _has_expired(message: Message) -> bool:
    return message.expires is not None and message.expires <= time.time()


class SharedQueue:
    """A subscription to a queue on the broker, which takes back whatever is unacknowledged when that ends."""

    def __init__(self, transport: Transport, name: str, prefetch: int, stir: Callable[[], None]) -> None:
        self.name = name
        self.lent: set[Loan] = set()
        self._transport = transport
        self._stir = stir
        self._arrived: deque[Delivery] = deque()
        self._ready: list[tuple[int, int, Delivery]] = []
        self._order = itertools.count()
        interest = Interest(destination=queue_named(name), prefetch=prefetch)
        self._subscription = transport.subscribe(interest, self._arrive, transacted=False)

    def urgency(self) -> int:
        """The highest priority that is here, or -1."""
        self._sift()
        return -self._ready[0][0] if self._ready else -1

    def take(self) -> Loan | None:
        """The most urgent message that is here. With none, ask the broker for more."""
        if (loan := self._lend()) is None:
            self._subscription.starved()
        return loan

    def fetch(self, held: Container[str]) -> Loan | None:
        """Wait for a message that is on its way, within the window as it is. `held` has the ids already lent."""
        while (loan := self._lend()) is None and self._expect(held):
            pass
        return loan

    def purge(self, held: Container[str]) -> int:
        count = 0
        while True:
            if batch := list(iter(self._next, None)):
                self._transport.acknowledge(batch, wait=True)
                count += len(batch)
            self._subscription.starved()
            if not self._expect(held):
                return count

    def acknowledge(self, loan: Loan, *, wait: bool = True) -> None:
        self._transport.acknowledge([loan.delivery], wait=wait)
        self.lent.remove(loan)

    def requeue(self, loan: Loan) -> None:
        """The broker cannot take back one message of many, so a copy replaces it, for any consumer to get."""
        copy = copy_of(loan.delivery.message, Queue(self.name), {REQUEUED: "true"})
        self._transport.commit_work([loan.delivery], [self._transport.encode(copy)])
        self.lent.remove(loan)

    def reject(self, loan: Loan) -> None:
        dead_letter(self._transport, loan.delivery, _POLICY, Cause("rejected by its consumer"))
        self.lent.remove(loan)

    def close(self) -> None:
        self._subscription.close()

    def _arrive(self, delivery: Delivery) -> None:
        self._arrived.append(delivery)
        self._stir()

    def _lend(self) -> Loan | None:
        while (delivery := self._next()) is not None:
            message = delivery.message
            if _has_expired(message):
                self._transport.discard(delivery, expired=True)
                continue
            try:
                envelope = unpack(message)
            except StorageError as error:
                dead_letter(self._transport, delivery, _POLICY, Cause(str(error)))
                continue
            loan = Loan(self, delivery, envelope, message.redelivered or REQUEUED in message.properties)
            self.lent.add(loan)
            return loan
        return None

    def _sift(self) -> None:
        while self._arrived:
            delivery = self._arrived.popleft()
            heapq.heappush(self._ready, (-delivery.message.priority, next(self._order), delivery))

    def _next(self) -> Delivery | None:
        self._sift()
        return heapq.heappop(self._ready)[2] if self._ready else None

    def _expect(self, held: Container[str]) -> bool:
        link = self._transport.link
        if link.wait(lambda: self._arrived, _GLANCE):
            return True
        if any(message.id not in held for message in self._transport.browse(Queue(self.name), None)):
            return link.wait(lambda: self._arrived, _PATIENCE)
        # A browse on Artemis leaves out a message that is on its way here.
        return link.wait(lambda: self._arrived, 10 * _GLANCE if is_artemis(self._transport) else 0)


class ExclusiveQueue:
    """A queue that ends with its connection. It listens to its exchanges' topics, so a kill leaves nothing behind."""

    def __init__(self, transport: Transport, name: str, stir: Callable[[], None], *, auto_delete: bool) -> None:
        self.name = name
        self.auto_delete = auto_delete
        self.bindings: set[QueueBinding] = set()
        self._transport = transport
        self._stir = stir
        self._arrived: deque[Delivery] = deque()
        self._ready: list[tuple[int, int, Loan]] = []
        self._order = itertools.count()
        self._subscriptions: dict[str, Subscription] = {}

    def bind(self, binding: QueueBinding) -> None:
        self._sift()
        if binding.exchange not in self._subscriptions:
            interest = Interest(destination=topic_of(binding.exchange), prefetch=_TOPIC_WINDOW)
            self._subscriptions[binding.exchange] = self._transport.subscribe(interest, self._arrive, transacted=False)
        self.bindings.add(binding)

    def unbind(self, binding: QueueBinding) -> None:
        self._sift()
        self.bindings.discard(binding)

    def urgency(self) -> int:
        # Sifting lets the broker send more, which must not pile up here behind a slow consumer.
        if len(self._ready) < _TOPIC_WINDOW:
            self._sift()
        return -self._ready[0][0] if self._ready else -1

    def take(self) -> Loan | None:
        while self.urgency() >= 0:
            if not _has_expired((loan := heapq.heappop(self._ready)[2]).delivery.message):
                return loan
        return None

    def fetch(self, held: Container[str]) -> Loan | None:
        while (loan := self.take()) is None and self._transport.link.wait(lambda: self._arrived, 5 * _GLANCE):
            pass
        return loan

    def depth(self) -> int:
        self._sift()
        return len(self._ready)

    def purge(self, held: Container[str]) -> int:
        return sum(1 for _ in iter(lambda: self.fetch(held), None))

    def acknowledge(self, loan: Loan, *, wait: bool = True) -> None:
        """The broker forgot the message when it arrived."""

    def requeue(self, loan: Loan) -> None:
        loan.redelivered = True
        self._shelve(loan)

    def reject(self, loan: Loan) -> None:
        """It was this queue's own copy, so it is dropped."""

    def close(self) -> None:
        while self._subscriptions:
            self._subscriptions.popitem()[1].close()
        self._arrived.clear()
        self._ready.clear()

    def _arrive(self, delivery: Delivery) -> None:
        self._arrived.append(delivery)
        self._stir()

    def _sift(self) -> None:
        if not (batch := [self._arrived.popleft() for _ in range(len(self._arrived))]):
            return
        self._transport.acknowledge(batch, wait=False)
        for delivery in batch:
            try:
                envelope = unpack(delivery.message)
            except StorageError as error:
                log.warning("the private queue %r drops message %r: %s", self.name, delivery.message.id, error)
                continue
            if any(each.exchange == envelope.exchange and each.matches(envelope.routing_key) for each in self.bindings):
                self._shelve(Loan(self, delivery, envelope, place=next(self._order)))

    def _shelve(self, loan: Loan) -> None:
        heapq.heappush(self._ready, (-loan.delivery.message.priority, loan.place, loan))
