"""The AMQP verbs that kombu calls on a channel."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from amqp.protocol import queue_declare_ok_t
from kombu.transport.base import StdChannel, to_rabbitmq_queue_arguments

from pyxams.contrib.kombu.connection import KombuConnection
from pyxams.contrib.kombu.consuming import Consuming
from pyxams.contrib.kombu.envelope import Envelope
from pyxams.contrib.kombu.joining import dooming
from pyxams.contrib.kombu.queues import depth
from pyxams.errors import UsageError


class KombuChannel(Consuming, StdChannel):  # type: ignore[misc]
    def __init__(self, connection: KombuConnection, channel_id: int) -> None:
        super().__init__(connection)
        self.connection = connection
        self.channel_id = channel_id
        # kombu registers `on_return` here. ActiveMQ returns nothing.
        self.events: dict[str, set[object]] = defaultdict(set)
        connection.channels.append(self)

    def exchange_declare(self, exchange: str, type: str | None = "direct", **_: Any) -> None:
        self._connection.exchanges.declare(exchange, type or "direct")

    def exchange_delete(self, exchange: str, **_: Any) -> None:
        with self._working():
            self._connection.exchanges.delete(exchange)

    def exchange_bind(self, *_: Any, **__: Any) -> None:
        raise UsageError("an exchange cannot be bound to an exchange; bind the queues to it")

    exchange_unbind = exchange_bind

    def prepare_queue_arguments(self, arguments: dict[str, Any], **options: Any) -> Any:
        return to_rabbitmq_queue_arguments(arguments, **options)

    def queue_declare(
        self,
        queue: str = "",
        passive: bool = False,
        durable: bool = False,
        exclusive: bool = False,
        auto_delete: bool = False,
        arguments: Mapping[str, Any] | None = None,
        **_: Any,
    ) -> Any:
        """Only a passive declaration counts the messages, since that takes a browse of them all."""
        with dooming(), self._working():
            if passive:
                return queue_declare_ok_t(queue, self._depth(queue), 0)
            name = self._connection.exchanges.declare_queue(
                queue, durable=durable, exclusive=exclusive, auto_delete=auto_delete, arguments=arguments or {}
            )
            return queue_declare_ok_t(name, 0, 0)

    def queue_bind(self, queue: str, exchange: str = "", routing_key: str | None = "", **_: Any) -> None:
        with dooming(), self._working():
            if exchange:
                self._connection.exchanges.bind(queue, exchange, routing_key or "")

    def queue_unbind(self, queue: str, exchange: str = "", routing_key: str | None = "", **_: Any) -> None:
        with self._working():
            if exchange:
                self._connection.exchanges.unbind(queue, exchange, routing_key or "")

    def queue_delete(self, queue: str, if_unused: bool = False, if_empty: bool = False, **_: Any) -> int:
        if if_unused:
            raise UsageError(f"cannot delete {queue!r} if unused: the broker does not tell who consumes from it")
        with self._working():
            if if_empty and self._depth(queue):
                return 0
            count = 0 if if_empty else self.queue_purge(queue)
            self._connection.exchanges.unbind_everywhere(queue)
            return count

    def after_reply_message_received(self, queue: str) -> None:
        """With durable control queues, each client would otherwise leave a binding behind."""
        if self._connection.connected and self._connection.exchanges.has_stored_binding(queue):
            self.queue_delete(queue)

    def prepare_message(
        self,
        body: str | bytes,
        priority: int | None = None,
        content_type: str | None = None,
        content_encoding: str | None = None,
        headers: dict[str, Any] | None = None,
        properties: dict[str, Any] | None = None,
    ) -> Envelope:
        # The producer's own mapping, in which it replaces a `reply_to` queue by its name after this call.
        properties = {} if properties is None else properties
        properties["priority"] = priority
        return Envelope(
            payload=body.encode(content_encoding or "utf-8") if isinstance(body, str) else bytes(body),
            content_type=content_type,
            content_encoding=content_encoding,
            headers=headers or {},
            properties=properties,
        )

    def basic_publish(self, message: Envelope, exchange: str | None = "", routing_key: str = "", **_: Any) -> None:
        message.exchange, message.routing_key = exchange or "", routing_key or ""
        with dooming():
            self._check()
            self._connection.publish(message)

    def message_to_python(self, raw_message: Any) -> Any:
        return raw_message

    def flow(self, active: bool = True) -> None:
        raise UsageError("a channel cannot be paused; cancel its consumers")

    def _depth(self, queue: str) -> int:
        exchanges = self._connection.exchanges
        private = exchanges.private[queue].depth() if queue in exchanges.private else 0
        return private + (depth(self._connection.transport, queue) if exchanges.is_on_broker(queue) else 0)
