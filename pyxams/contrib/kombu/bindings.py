"""Which queues an exchange feeds. The broker has no exchanges, so each binding is a message that publishers browse."""

import contextlib
import hashlib
import json
import time
from collections import deque
from dataclasses import astuple, dataclass
from urllib.parse import quote

from pyxams.contrib.kombu.sending import outgoing
from pyxams.errors import BrokerError, LimitError, StorageError
from pyxams.message.destination import Queue, Topic, fits
from pyxams.message.message import Message, altered
from pyxams.transports.interface import Delivery, Interest, Transport

KINDS = frozenset({"direct", "topic", "fanout"})
VERSION = 1
# By default a queue policy on Classic ends a browse after this many messages.
MAX_BINDINGS = 400
_LABEL = "kombuBinding"


@dataclass(frozen=True, slots=True)
class QueueBinding:
    exchange: str
    kind: str
    key: str
    queue: str

    def matches(self, routing_key: str) -> bool:
        if self.kind == "topic":
            # kombu's own matcher never lets # be no word, as AMQP does.
            return fits(_words(self.key), _words(routing_key), one="*", many="#")
        return self.kind == "fanout" or self.key == routing_key


def topic_of(exchange: str) -> Topic:
    """Carries a copy of each message of the exchange to private queues."""
    return Topic(f"kombu.exchange.{_spell(exchange)}")


class Bindings:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        # A broker that is short of memory may end a browse early. What was declared here holds regardless.
        self._declared: set[QueueBinding] = set()

    def of(self, exchange: str) -> set[QueueBinding]:
        return {*self._read(exchange), *(each for each in self._declared if each.exchange == exchange)}

    def has_declared(self, queue: str) -> bool:
        return any(each.queue == queue for each in self._declared)

    def add(self, binding: QueueBinding) -> None:
        stored = self._read(binding.exchange)
        if binding not in stored:
            if len(stored) >= MAX_BINDINGS:
                raise LimitError(f"the exchange {binding.exchange!r} has {MAX_BINDINGS} bindings, which is the limit")
            record = json.dumps({"version": VERSION, "kind": binding.kind, "key": binding.key, "queue": binding.queue})
            message = outgoing(_shelf(binding.exchange), record, properties={_LABEL: _label(binding)})
            self._transport.send(self._transport.encode(altered(message, _lasting=True)))
        self._declared.add(binding)

    def remove(self, binding: QueueBinding) -> None:
        """Consume its records: processes that declared it at the same moment have each stored one."""
        self._declared.discard(binding)
        transport = self._transport
        deadline = time.monotonic() + transport.link.timeout
        interest = Interest(destination=_shelf(binding.exchange), selector=f"{_LABEL} = '{_label(binding)}'")
        # Read with no subscription open, since a browse on Artemis leaves out what a consumer holds.
        while binding in self._read(binding.exchange):
            if time.monotonic() >= deadline:
                raise BrokerError(f"cannot unbind {binding.queue!r}: another consumer holds the binding's record")
            arrived: deque[Delivery] = deque()
            with contextlib.closing(transport.subscribe(interest, arrived.append, transacted=False)):
                if transport.link.wait(arrived.__len__, 1.0):
                    transport.acknowledge(list(arrived.copy()), wait=True)

    def _read(self, exchange: str) -> list[QueueBinding]:
        return [_parse(exchange, message) for message in self._transport.browse(_shelf(exchange), None)]


def _parse(exchange: str, message: Message) -> QueueBinding:
    try:
        record = json.loads(message.body if isinstance(message.body, str) else "")
        if record["version"] == VERSION:
            return QueueBinding(exchange, str(record["kind"]), str(record["key"]), str(record["queue"]))
    except (ValueError, LookupError, TypeError):
        pass
    raise StorageError(f"message {message.id!r} on {_shelf(exchange)} is not a binding of version {VERSION}")


def _shelf(exchange: str) -> Queue:
    return Queue(f"kombu.bindings.{_spell(exchange)}")


def _spell(exchange: str) -> str:
    """With no character that a broker reads as a wildcard, a list or an option."""
    return quote(exchange, safe="")


def _label(binding: QueueBinding) -> str:
    return hashlib.sha256(json.dumps(astuple(binding)).encode()).hexdigest()


def _words(key: str) -> list[str]:
    return key.split(".") if key else []
