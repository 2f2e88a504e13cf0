"""What one connection has declared, and where a publish goes."""

import uuid
from collections.abc import Callable, Mapping
from typing import Any

from pyxams.contrib.kombu.bindings import KINDS, Bindings, QueueBinding, topic_of
from pyxams.contrib.kombu.queues import ExclusiveQueue, queue_named
from pyxams.errors import UsageError
from pyxams.message.destination import Destination
from pyxams.transports.interface import Transport


class Exchanges:
    def __init__(self, transport: Transport, stir: Callable[[], None]) -> None:
        self.private: dict[str, ExclusiveQueue] = {}
        self._transport = transport
        self._stir = stir
        self._bindings = Bindings(transport)
        self._kinds = {f"amq.{kind}": kind for kind in KINDS}
        self._used: set[str] = set()
        self._passing: set[str] = set()

    def declare(self, exchange: str, kind: str) -> None:
        if kind not in KINDS:
            raise UsageError(f"an exchange is direct, topic or fanout, but {exchange!r} is declared as {kind!r}")
        self._kinds[exchange] = kind
        self._used.add(exchange)

    def delete(self, exchange: str) -> None:
        for binding in self._all(exchange):
            self._remove(binding)

    def declare_queue(
        self, name: str, *, durable: bool, exclusive: bool, auto_delete: bool, arguments: Mapping[str, Any]
    ) -> str:
        exclusive, name = exclusive or not name, name or f"amq.gen-{uuid.uuid4()}"
        # The marks of Celery's queues for control, events and broadcasts, each of which has one reader.
        passing = auto_delete and (name.startswith("bcast.") or (not durable and "x-expires" in arguments))
        if passing:
            self._passing.add(name)
        else:
            queue_named(name)
        if (exclusive or passing) and name not in self.private:
            self.private[name] = ExclusiveQueue(self._transport, name, self._stir, auto_delete=auto_delete)
        return name

    def is_on_broker(self, queue: str) -> bool:
        """Whether to read the broker's queue of that name too, which makes the broker create it and keep it."""
        return not (queue in self._passing and queue in self.private and self.private[queue].bindings)

    def has_stored_binding(self, queue: str) -> bool:
        return self._bindings.has_declared(queue)

    def drop_private(self, queue: str) -> None:
        if private := self.private.pop(queue, None):
            private.close()
        self._passing.discard(queue)

    def bind(self, queue: str, exchange: str, key: str) -> None:
        kind = self._kinds.get(exchange) or next((each.kind for each in self._bindings.of(exchange)), None)
        if kind is None:
            raise UsageError(f"declare the exchange {exchange!r} before binding to it, so that its type is known")
        self._used.add(exchange)
        if queue in self.private:
            self.private[queue].bind(QueueBinding(exchange, kind, key, queue))
        else:
            self._bindings.add(QueueBinding(exchange, kind, key, queue_named(queue).name))

    def unbind(self, queue: str, exchange: str, key: str) -> None:
        for binding in self._all(exchange):
            if (binding.queue, binding.key) == (queue, key):
                self._remove(binding)

    def unbind_everywhere(self, queue: str) -> None:
        if queue in self.private:
            self.drop_private(queue)
            return
        for binding in [each for exchange in self._used for each in self._bindings.of(exchange)]:
            if binding.queue == queue:
                self._bindings.remove(binding)

    def route(self, exchange: str, key: str) -> list[Destination]:
        if not exchange:
            return [queue_named(key)]
        # Read each time: a binding holds from the moment that its declaration returns, in any process.
        queues = sorted({binding.queue for binding in self._bindings.of(exchange) if binding.matches(key)})
        return [*map(queue_named, queues), topic_of(exchange)]

    def _all(self, exchange: str) -> list[QueueBinding]:
        private = (each for queue in self.private.values() for each in queue.bindings if each.exchange == exchange)
        return [*self._bindings.of(exchange), *private]

    def _remove(self, binding: QueueBinding) -> None:
        if (private := self.private.get(binding.queue)) and binding in private.bindings:
            private.unbind(binding)
        else:
            self._bindings.remove(binding)
