"""The receiving half of a channel: consumers, the prefetch limit, and acknowledgements."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import kombu

from pyxams.contrib.kombu.connection import KombuConnection
from pyxams.contrib.kombu.queues import ExclusiveQueue, Loan, SharedQueue
from pyxams.errors import BrokerError, ConnectionLostError, OutcomeUnknownError, UsageError

# How far to fetch ahead with no limit, and at the most. The window widens when the limit allows more.
_WINDOW = 100


@dataclass(frozen=True, slots=True)
class _Consumer:
    queue: str
    no_ack: bool
    callback: Callable[[Any], object] | None


class Consuming:
    def __init__(self, connection: KombuConnection) -> None:
        self.closed = False
        self._connection = connection
        self._limit = 0
        self._consumers: dict[str, _Consumer] = {}
        self._shared: dict[str, SharedQueue] = {}
        self._loans: dict[int, Loan] = {}
        self._tags = itertools.count(1)

    def basic_qos(self, prefetch_size: int = 0, prefetch_count: int = 0, a_global: bool = False, **_: Any) -> None:
        self._limit = prefetch_count or 0
        self._connection.stir()

    def basic_consume(
        self,
        queue: str,
        no_ack: bool = False,
        callback: Callable[[Any], object] | None = None,
        consumer_tag: str = "",
        **_: Any,
    ) -> str:
        with self._working():
            tag = consumer_tag or f"pyxams{next(self._tags)}"
            self._sources(queue, _WINDOW if no_ack else min(self._limit or _WINDOW, _WINDOW))
            self._consumers[tag] = _Consumer(queue, bool(no_ack), callback)
        self._connection.stir()
        return tag

    def basic_cancel(self, consumer_tag: str, **_: Any) -> None:
        if (consumer := self._consumers.pop(consumer_tag, None)) is None or not self._connection.connected:
            return
        with self._connection.lock:
            self._release(self._shared.get(consumer.queue))
            private = self._connection.exchanges.private.get(consumer.queue)
            if private and private.auto_delete and not self._is_consuming(consumer.queue):
                self._connection.exchanges.drop_private(consumer.queue)

    def basic_get(self, queue: str, no_ack: bool = False, **_: Any) -> Any:
        with self._working():
            held = self._held()
            loan = next(filter(None, (source.fetch(held) for source in self._by_urgency(queue))), None)
            if loan is None and self._connection.exchanges.is_on_broker(queue):
                # A subscription of its own, which that one message fills, so that it keeps no other from a rival.
                single = SharedQueue(self._connection.transport, queue, 1, self._connection.note)
                if (loan := single.fetch(held)) is None:
                    single.close()
            if loan is None:
                return None
            message = self._lend(loan, no_ack, "")
            self._release(loan.source)
            return message

    def queue_purge(self, queue: str, **_: Any) -> int:
        with self._working():
            count = sum(source.purge(self._held()) for source in self._sources(queue, _WINDOW))
            self._release(self._shared.get(queue))
            return count

    def basic_ack(self, delivery_tag: int, multiple: bool = False) -> None:
        with self._working():
            earlier = [tag for tag in self._loans if tag < delivery_tag] if multiple else []
            for tag in (*earlier, delivery_tag):
                self._settle(tag, lambda loan: loan.source.acknowledge(loan))

    def basic_reject(self, delivery_tag: int, requeue: bool = False) -> None:
        with self._working():
            self._settle(delivery_tag, lambda loan: loan.source.requeue(loan) if requeue else loan.source.reject(loan))

    def basic_recover(self, requeue: bool = False) -> None:
        for tag in list(self._loans):
            self.basic_reject(tag, requeue=True)

    def dispatch(self) -> bool:
        with self._connection.lock:
            found = self._next()
        if found is None:
            return False
        consumer, message = found
        if consumer.callback is not None:
            consumer.callback(message)
        return True

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        self._connection.channels.remove(self)
        with contextlib.suppress(ConnectionLostError, OutcomeUnknownError):
            for tag in list(self._consumers):
                self.basic_cancel(tag)
            for source in {*self._shared.values(), *(loan.source for loan in self._loans.values())}:
                if isinstance(source, SharedQueue) and self._connection.connected:
                    source.close()
        for loan in self._loans.values():
            if isinstance(loan.source, ExclusiveQueue):
                loan.source.requeue(loan)
        self._loans.clear()
        self._shared.clear()

    def _check(self) -> None:
        self._connection.check()
        if self.closed:
            raise ConnectionLostError("the channel is closed, and the broker has its unacknowledged messages again")

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        # Checked first: after a fork, the lock may belong to a thread that is not there.
        self._check()
        with self._connection.lock:
            yield

    def _sources(self, queue: str, window: int) -> list[SharedQueue | ExclusiveQueue]:
        connection = self._connection
        if queue not in self._shared and connection.exchanges.is_on_broker(queue):
            self._shared[queue] = SharedQueue(connection.transport, queue, window, connection.note)
        return self._open_sources(queue)

    def _open_sources(self, queue: str) -> list[SharedQueue | ExclusiveQueue]:
        return [each for each in (self._connection.exchanges.private.get(queue), self._shared.get(queue)) if each]

    def _by_urgency(self, queue: str) -> list[SharedQueue | ExclusiveQueue]:
        sources = self._open_sources(queue)
        if any(source.urgency() >= 0 for source in sources):
            # Nobody need be reading the link while messages wait here, and a more urgent one may be in the socket.
            self._connection.link.wait(lambda: False, 0)
            self._connection.check()
            sources.sort(key=lambda source: -source.urgency())
        return sources

    def _next(self) -> tuple[_Consumer, Any] | None:
        full = 0 < self._limit <= len(self._loans)
        for tag, consumer in list(self._consumers.items()):
            for source in () if full and not consumer.no_ack else self._by_urgency(consumer.queue):
                if loan := source.take():
                    # Queues take turns.
                    self._consumers[tag] = self._consumers.pop(tag)
                    return consumer, self._lend(loan, consumer.no_ack, tag)
        return None

    def _lend(self, loan: Loan, no_ack: bool, consumer_tag: str) -> Any:
        envelope, tag = loan.envelope, next(self._tags)
        if no_ack:
            loan.source.acknowledge(loan, wait=False)
        else:
            self._loans[tag] = loan
        return (_Settled if no_ack else kombu.Message)(
            envelope.payload,
            channel=self,
            delivery_tag=tag,
            content_type=envelope.content_type,
            content_encoding=envelope.content_encoding,
            headers=dict(envelope.headers),
            properties=dict(envelope.properties),
            delivery_info={
                "exchange": envelope.exchange,
                "routing_key": envelope.routing_key,
                "redelivered": loan.redelivered,
                "consumer_tag": consumer_tag,
            },
        )

    def _settle(self, tag: int, settle: Callable[[Loan], None]) -> None:
        if (loan := self._loans.get(tag)) is None:
            raise UsageError(f"this channel has no unacknowledged message with the delivery tag {tag!r}")
        try:
            settle(loan)
        except BrokerError as error:
            # Only the end of the link gives back a message that can be neither consumed nor moved.
            self._connection.link.fail(f"the broker refused to settle a message: {error}")
            raise ConnectionLostError(str(self._connection.link.error)) from error
        del self._loans[tag]
        self._release(loan.source)
        self._connection.stir()

    def _is_consuming(self, queue: str) -> bool:
        return any(consumer.queue == queue for consumer in self._consumers.values())

    def _held(self) -> set[str]:
        return {loan.delivery.message.id for loan in self._loans.values()}

    def _release(self, source: SharedQueue | ExclusiveQueue | None) -> None:
        """An acknowledgement needs its subscription, so that outlives the consumer while any message is lent."""
        if not isinstance(source, SharedQueue) or source.lent:
            return
        if self._shared.get(source.name) is not source:
            source.close()
        elif not self._is_consuming(source.name):
            self._shared.pop(source.name).close()


class _Settled(kombu.Message):  # type: ignore[misc]
    """Came with `no_ack`. Callbacks that serve both kinds of consumer acknowledge it all the same."""

    def ack(self, multiple: bool = False) -> None:
        self._state = "ACK"
