"""A `Message` to and from its OpenWire command."""

import logging
import struct
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from pyxams.errors import LimitError, UsageError
from pyxams.message.destination import Destination
from pyxams.message.limits import MAX_BODY_BYTES, MAX_FRAME_BYTES, MIB
from pyxams.message.message import Message, is_bare, never_expires, origin_of
from pyxams.transports import carried
from pyxams.transports.openwire import bodies, commands, properties
from pyxams.transports.openwire.bodies import RawBody
from pyxams.transports.openwire.commands import ABSENT, Command, Speaker
from pyxams.transports.openwire.values import I32, I64, Reader, WireError, any_utf8, blob, string

log = logging.getLogger("pyxams.openwire")

_DELIVERY = struct.Struct(">?qb")
# With the flag of a reply-to, the timestamp and the flag of a type, where both are absent.
_WITHOUT_REPLY = struct.Struct(">?qb?q?")
# No first transaction, group or correlation id; no command, target consumer or compression; no brokers, and no user.
_UNGROUPED, _PLAIN_BODY, _NO_PATH_OR_USER = bytes(7), bytes(3), bytes(2)
_PRODUCER_TO_SEQUENCE = struct.Struct(">qqq8x")
_NO_GROUP_OR_CORRELATION = bytes(6)
# Whether it is persistent, the priority and the timestamp, among headers that are absent.
_BARE_HEADERS = struct.Struct(">6x?8xbxqx")
_PRESENT = struct.Struct(">?i")
# No data structure or target consumer, whether the body is compressed, and what the broker fills in.
_TAILS = {compressed: bytes([0, 0, compressed]) + bytes(34) for compressed in (False, True)}
_MESSAGE_ID, _PRODUCER_ID = bytes([1, commands.MESSAGE_ID]), bytes([1, commands.PRODUCER_ID])
_ID_WITHOUT_VIEW = _MESSAGE_ID + ABSENT + _PRODUCER_ID
# Room for the ids that a connection adds, and for the dispatch that a broker wraps around a message.
_IDS = 1024
# The end of the year 9999. Artemis's expiry-delay spares a message that has an expiry.
_NEVER = 253_402_300_799_000


@dataclass(slots=True)
class Encoded:
    """A message but for the ids of the connection and transaction that will send it."""

    kind: int
    destination: bytes
    fields: bytes
    size: int
    origin: bytes = ABSENT

    def command(self, speaker: Speaker, sequence: int, transaction: bytes = ABSENT) -> Command:
        message_id = speaker.message_id(sequence)
        parts = (speaker.producer, self.destination, transaction, self.origin, message_id, ABSENT, self.fields)
        return self.kind, b"".join(parts)


@dataclass(slots=True)
class Received:
    message: Message
    # What an acknowledgement names. `key` is the part of the id that stays the same from one delivery to the next.
    id: bytes
    key: bytes
    source: bytes
    size: int
    broker_id: str


def encode(message: Message, *, artemis: bool = False) -> Encoded:
    body = message.body
    kind, content = bodies.encode(body)
    if content is not None and len(content) - 4 * (kind == bodies.TEXT) > MAX_BODY_BYTES:
        raise LimitError(f"a body has at most {MAX_BODY_BYTES // MIB} MiB, and this one has {len(content):,} bytes")
    timestamp = round((message.timestamp or time.time()) * 1000)
    if is_bare(message):
        headers, marshalled, origin = _BARE_HEADERS.pack(True, message.priority, timestamp), ABSENT, ABSENT
    else:
        headers, marshalled, origin = _headers(message, timestamp, artemis)
    parts = (
        headers,
        ABSENT if content is None else _PRESENT.pack(True, len(content)),
        content or b"",
        marshalled,
        _TAILS[body.compressed] + body.trailer if isinstance(body, RawBody) else _TAILS[False],
    )
    destination, fields = commands.destination(message.destination), b"".join(parts)
    if (size := len(destination) + len(origin) + len(fields) + _IDS) > MAX_FRAME_BYTES:
        raise LimitError(f"a message has at most {MAX_FRAME_BYTES // MIB} MiB with its properties")
    return Encoded(kind, destination, fields, size, origin)


def _headers(message: Message, timestamp: int, artemis: bool) -> tuple[bytes, bytes, bytes]:
    """The fields before the body, the properties, and the original destination."""
    try:
        marshalled, group_sequence = properties.encode(message, artemis=artemis)
    except UnicodeEncodeError:
        raise UsageError("the name of a property holds a lone surrogate") from None
    identifiers = _NO_GROUP_OR_CORRELATION
    if group_sequence or message.group_id is not None or message.correlation_id is not None:
        identifiers = string(message.group_id) + I32.pack(group_sequence) + string(message.correlation_id)
    expires = round((message.expires or 0) * 1000)
    if never_expires(message):
        timestamp, expires = (timestamp, _NEVER) if artemis else (0, 0)
    parts = (
        identifiers,
        _DELIVERY.pack(message.persistent, expires, message.priority),
        ABSENT if message.reply_to is None else commands.destination(message.reply_to),
        I64.pack(timestamp),
        ABSENT if message.type is None else string(message.type),
    )
    origin = ABSENT if (source := origin_of(message)) is None else commands.destination(source)
    return b"".join(parts), ABSENT if marshalled is None else blob(marshalled), origin


def take_destination(reader: Reader) -> bytes:
    """As it is on the wire."""
    start = reader.at
    if reader.data[start : start + 1] == ABSENT:
        reader.at += 1
        return ABSENT
    reader.at += 2
    reader.raw_string()
    return reader.data[start : reader.at]


@lru_cache(maxsize=1024)
def _destination(data: bytes) -> Destination | None:
    if data == ABSENT:
        return None
    if data[1] not in commands.DESTINATION_TYPES:
        raise WireError(f"a destination has the unknown type {data[1]}")
    kind, temporary = commands.DESTINATION_TYPES[data[1]]
    return kind(any_utf8(data[5:]), temporary=temporary)


def read_message(reader: Reader, source: bytes, deliveries: int) -> Received:
    """Most fields are absent as a rule, so each run of them is first tried as one."""
    data = reader.data
    kind = reader.take(6)[0]
    if not bodies.EMPTY <= kind <= bodies.BLOB:
        raise WireError(f"a message has the unknown type {kind}")
    _skip_id(reader)
    target = take_destination(reader)
    _skip_id(reader)
    origin = take_destination(reader)
    start = reader.at
    text_id, broker_id = _read_message_id(reader)
    wire_id = data[start : (at := reader.at)]
    group_id = correlation_id = message_type = None
    if data[at : at + 7] == _UNGROUPED:
        group_sequence, reader.at = 0, at + 7
    else:
        _skip_id(reader)
        group_id, group_sequence, correlation_id = reader.string(), reader.size(), reader.string()
    persistent, expires, priority, has_reply_to, timestamp, has_type = reader.unpack(_WITHOUT_REPLY)
    reply_to = ABSENT
    if has_reply_to or has_type:
        reader.at -= _WITHOUT_REPLY.size - _DELIVERY.size
        reply_to = take_destination(reader)
        [timestamp], message_type = reader.unpack(I64), reader.string()
    content, marshalled = reader.blob(), reader.blob()
    compressed, user, at = False, None, reader.at
    if data[at : at + 3] == _PLAIN_BODY and data[at + 7 : at + 17 : 9] == _NO_PATH_OR_USER:
        reader.at = at + 17
    # An advisory holds a command here. It has no body to decompress, so we need go no further.
    elif not reader.byte():
        _skip_id(reader)
        compressed = bool(reader.take(5)[0])
        _skip_brokers(reader)
        reader.at += 8
        user = reader.string()
    if target == ABSENT:
        raise WireError(f"message {text_id!r} has no destination")

    values = _read_properties(marshalled, text_id) if marshalled else {}
    if group_sequence:
        values[properties.GROUP_SEQUENCE] = group_sequence
    if user is not None:
        values["JMSXUserID"] = user
    if kind == bodies.BLOB:
        body, size = RawBody.of(kind, content, compressed, _read_trailer(reader)), 0
    else:
        body, size = _read_body(kind, content, compressed, text_id)
    fields = {
        "body": body,
        "destination": _destination(target),
        "id": text_id,
        "correlation_id": correlation_id,
        "reply_to": _destination(reply_to) if has_reply_to else None,
        "type": message_type,
        "priority": priority,
        "persistent": persistent,
        "timestamp": timestamp / 1000 if timestamp else None,
        "expires": expires / 1000 if 0 < expires != _NEVER else None,
        "delivery_count": deliveries,
        "group_id": group_id,
    }
    if origin != ABSENT:
        fields["_origin"] = _destination(origin)
    message = carried.restore(fields, values)
    source = target if source == ABSENT else source
    return Received(message, wire_id, wire_id[:-8], source, max(size, len(data)), broker_id)


# One bad message must not end the link each time it is delivered, or nothing behind it would ever be read.
def _read_properties(marshalled: bytes, message_id: str) -> dict[str, Any]:
    try:
        return properties.decode(marshalled)
    except WireError as error:
        log.warning("the properties of message %r cannot be read, and are given as bytes: %s", message_id, error)
        return {"unreadableProperties": marshalled}


def _read_body(kind: int, content: bytes | None, compressed: bool, message_id: str) -> tuple[Any, int]:
    try:
        plain = bodies.inflate(kind, content) if compressed and content else content
        return bodies.decode(kind, plain), len(plain) if compressed and plain else 0
    except WireError as error:
        log.warning("the body of message %r cannot be read, and is given as bytes: %s", message_id, error)
        return RawBody.of(kind, content, compressed), 0


def _read_message_id(reader: Reader) -> tuple[str, str]:
    """As JMS shows it, and as the broker knows it. An AMQP sender chooses the first."""
    view, at = None, reader.at
    if reader.data[at : at + 5] == _ID_WITHOUT_VIEW:
        reader.at += 5
    else:
        if reader.take(2) != _MESSAGE_ID:
            raise WireError("a message has no id")
        view = reader.string()
        if reader.take(2) != _PRODUCER_ID:
            raise WireError("a message's id names no producer")
    connection = reader.string()
    producer, session, sequence = reader.unpack(_PRODUCER_TO_SEQUENCE)
    own = f"{connection}:{session}:{producer}:{sequence}"
    return own if view is None else view if view.startswith("ID:") else f"ID:{view}", own


def _skip_id(reader: Reader) -> None:
    if reader.data[reader.at : reader.at + 1] == ABSENT:
        reader.at += 1
        return
    kind = reader.take(2)[1]
    if kind in (commands.PRODUCER_ID, commands.CONSUMER_ID):
        reader.raw_string()
        reader.at += 16
    elif kind == commands.XA_TRANSACTION_ID:
        reader.take(4)
        reader.blob()
        reader.blob()
    elif kind == commands.LOCAL_TRANSACTION_ID:
        if reader.take(9)[8]:
            reader.byte()
            reader.string()
    elif kind == commands.BROKER_ID:
        reader.string()
    else:
        raise WireError(f"an id has the unknown type {kind}")


def _skip_brokers(reader: Reader) -> None:
    if reader.byte():
        for _ in range(int.from_bytes(reader.take(2))):
            _skip_id(reader)


def _read_trailer(reader: Reader) -> bytes:
    reader.take(2)
    _skip_brokers(reader)
    reader.take(17)
    return string(reader.string()) + string(reader.string()) + reader.take(1)
