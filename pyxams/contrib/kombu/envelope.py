"""A kombu message as a broker's message: one line of JSON, then the payload.

The headers go in the body because they nest, and may be longer than a STOMP header can be.
"""

from dataclasses import dataclass, field
from typing import Any

from amqp import Message as AmqpMessage
from kombu.utils import json

from pyxams.errors import StorageError, UsageError
from pyxams.message.message import Message, is_opaque

TYPE = "kombu"
VERSION = 1
REQUEUED = "kombuRequeued"
_TRANSIENT = 1
_STANDARD = frozenset(name for name, _ in AmqpMessage.PROPERTIES)
_FIELDS = {
    "content_type": str | None,
    "content_encoding": str | None,
    "headers": dict,
    "properties": dict,
    "exchange": str,
    "routing_key": str,
}


@dataclass(slots=True, kw_only=True)
class Envelope:
    payload: bytes
    content_type: str | None
    content_encoding: str | None
    headers: dict[str, Any]
    properties: dict[str, Any] = field(default_factory=dict)
    exchange: str = ""
    routing_key: str = ""

    def pack(self) -> bytes:
        fields = {"version": VERSION} | {name: getattr(self, name) for name in _FIELDS}
        try:
            head = _dump(fields)
        except UsageError:
            # kombu makes a property of any keyword that `publish` does not know, and AMQP leaves those behind.
            kept = {name: value for name, value in self.properties.items() if name in _STANDARD or _is_fit(value)}
            head = _dump(fields | {"properties": kept})
        return head.encode() + b"\n" + self.payload

    def send_options(self) -> dict[str, Any]:
        expiration = self.properties.get("expiration")
        # A Celery worker marks an expired task as revoked, which it could not do if the broker had dropped it.
        lasting = expiration is None or ("task" in self.headers and self.headers.get("expires"))
        return {
            "type": TYPE,
            "priority": max(0, min(9, int(self.properties.get("priority") or 0))),
            "persistent": self.properties.get("delivery_mode") != _TRANSIENT,
            "ttl": None if lasting else max(1, int(expiration or 0)) / 1000,
        }


def unpack(message: Message) -> Envelope:
    body = message.body
    if is_opaque(message) or not isinstance(body, str | bytes):
        raise StorageError("kombu reads only text and bytes messages")
    if message.type != TYPE or isinstance(body, str):
        return _foreign(message, body)
    head, _, payload = body.partition(b"\n")
    try:
        fields = json.loads(head)
        version = fields["version"]
    except Exception as error:
        # kombu's decoder builds dates, decimals and registered types, each with errors of its own.
        raise StorageError("its kombu envelope is damaged") from error
    if version != VERSION:
        raise StorageError(f"its kombu envelope is not of version {VERSION}, the only one that this release reads")
    if not all(name in fields and isinstance(fields[name], kind) for name, kind in _FIELDS.items()):
        raise StorageError("its kombu envelope is damaged")
    return Envelope(payload=payload, **{name: fields[name] for name in _FIELDS})


def _dump(value: object) -> str:
    try:
        return str(json.dumps(value))
    except (TypeError, ValueError) as error:
        raise UsageError(f"the headers and properties of a message must be fit for JSON: {error}") from error


def _is_fit(value: object) -> bool:
    try:
        _dump(value)
    except UsageError:
        return False
    return True


def _foreign(message: Message, body: str | bytes) -> Envelope:
    text = isinstance(body, str)
    return Envelope(
        payload=body.encode(errors="replace") if isinstance(body, str) else body,
        content_type="text/plain" if text else "application/data",
        content_encoding="utf-8" if text else "binary",
        headers={name: value for name, value in message.properties.items() if name != REQUEUED},
        properties={"priority": message.priority, "correlation_id": message.correlation_id},
        routing_key=message.destination.name,
    )
