"""A message's properties, made safe for every broker and for readers on STOMP."""

import re
from typing import Any
from urllib.parse import quote

from pyxams.message.destination import Queue
from pyxams.message.message import Message, delay_of, origin_of
from pyxams.transports import carried
from pyxams.transports.openwire.values import Long, Reader, Writer

GROUP_SEQUENCE = "JMSXGroupSeq"

# Classic writes a property into a STOMP frame with its name unescaped, and over any header of the same name.
_HEADERS = (
    "ack|amq-msg-type|browser|content-length|correlation-id|destination|destination-type|expires|"
    "message-id|original-destination|persistent|priority|receipt|receipt-id|redelivered|reply-to|subscription|"
    "subscription-type|timestamp|transaction|transformation|transformation-error|type|scheduledJobId"
)
_DIRECTIVES = (
    f"{carried.PREFIX}|AMQ_SCHEDULED_|_AMQ|__AMQ|__HDR_|JMSX(?:Group|DeliveryCount|UserID|ProducerTXID)|"
    "JMS(?:ActiveMQ|CorrelationID|Delivery|Destination|Expiration|MessageID|Priority|Redelivered|ReplyTo|Timestamp|Type)"
)
# Java clients disagree on how a name holds a character outside the BMP.
_UNSAFE = re.compile(rf"^(?:{_HEADERS})\Z|^(?:{_DIRECTIVES})|^\s|\s\Z|[:\\\x00-\x1f\ud800-\udfff\U00010000-\U0010ffff]")
# Artemis adds the sender's client id, and repeats two headers.
_ADDED = ("__AMQ_CID", "JMSReplyTo", "JMSType")
# It also passes on the headers of a STOMP sender's frame.
_STOMP_FRAME = ("destination", "destination-type", "receipt", "transaction", "timestamp")


class ByteArray(bytes):
    """A property that came as a Java byte array. Other bytes go as hex, since JMS and STOMP allow no such property."""

    __slots__ = ()


def encode(message: Message, *, artemis: bool = False) -> tuple[bytes | None, int]:
    """The marshalled properties, and the place in the group, which JMS shows as a property and is a field here."""
    values: dict[str, Any] = carried.history(message)
    types = []
    sequence = 0
    for name, value in message.properties.items():
        if name == GROUP_SEQUENCE and type(value) is int and 0 < abs(value) < 2**31:
            sequence = value
            continue
        if not isinstance(value, str | dict | list):
            text, letter = carried.as_text(value)
            types.append(letter + quote(name, safe="", errors="surrogatepass"))
            if isinstance(value, bytes) and not isinstance(value, ByteArray):
                value = text
        values[carried.escape(name) if _UNSAFE.search(name) else name] = value
    if types:
        values[carried.TYPES] = ",".join(types)
    if message.group_id is not None:
        # Classic does not show the group to a STOMP reader.
        values[carried.GROUP] = message.group_id
    if delay_of(message):
        values["AMQ_SCHEDULED_DELAY"] = Long(max(1, round(delay_of(message) * 1000)))
    if artemis and isinstance(origin := origin_of(message), Queue):
        # What its console's Retry goes by.
        address, _, queue = origin.name.partition("::")
        values |= {"_AMQ_ORIG_ADDRESS": address, "_AMQ_ORIG_QUEUE": queue or address}
    return (Writer().map(values).result() if values else None), sequence


def decode(data: bytes) -> dict[str, Any]:
    values = Reader(data).map()
    for name in _ADDED:
        values.pop(name, None)
    if "destination" in values and values.get("destination-type") in ("ANYCAST", "MULTICAST"):
        for name in _STOMP_FRAME:
            values.pop(name, None)
    return {name: ByteArray(value) if isinstance(value, bytes) else value for name, value in values.items()}
