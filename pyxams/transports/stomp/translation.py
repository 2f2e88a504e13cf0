"""A `Message` as the headers and body of a frame, and back. No I/O."""

import re
from typing import NamedTuple
from urllib.parse import quote

from pyxams.errors import LimitError, UsageError
from pyxams.message import destination as destinations
from pyxams.message.destination import Destination, Queue
from pyxams.message.limits import MAX_BODY_BYTES, MIB
from pyxams.message.message import Message, delay_of, never_expires
from pyxams.transports import carried
from pyxams.transports.stomp.frames import head_of, read_headers, unescape

# Classic drops the connection on a longer line, or on more lines.
_MAX_LINE_BYTES = 10_000
_MAX_LINES = 990

# At four bytes a character.
_PIECE = 2000

# What a broker says of each message that it delivers.
_DELIVERY_HEADERS = frozenset(
    {
        *("destination", "message-id", "redelivered", "subscription", "original-destination", "JMSXGroupID"),
        *("correlation-id", "expires", "persistent", "priority", "reply-to", "timestamp", "type"),
    }
)
# Those, and what a broker acts on in a SEND. In a delivery, the latter can only be another client's properties.
_PROTOCOL_HEADERS = _DELIVERY_HEADERS | {
    *("ack", "browser", "receipt", "receipt-id", "transaction", "transformation", "transformation-error"),
    *("destination-type", "subscription-type", "scheduledJobId"),
}
_SPELLED = ("/queue/", "/topic/", "/temp-", "/remote-temp-")
_FRAMING = ("amq-msg-type", "content-length")
_ARTEMIS_OWN = ("_AMQ", "__AMQ", "__HDR_", "JMSXDeliveryCount")
# The broker does not unescape names, and acts on those with these prefixes.
_UNSAFE_NAME = re.compile(r"[:\\\x00-\x1f]|^\s|\s$|^(JMS|AMQ_SCHEDULED_|_AMQ|__AMQ|__HDR_|pyxams-)")
_QUEUE_LINE = re.compile(rb"^destination:/queue/(.*)|^destination:(.*)\ndestination-type:ANYCAST$", re.MULTILINE)


class Parcel(NamedTuple):
    """A SEND less its command, transaction and receipt. Records store these."""

    head: bytes
    body: bytes

    @property
    def is_for_temporary(self) -> bool:
        return b"\ndestination:/remote-temp-" in b"\n" + self.head

    @property
    def queue(self) -> str | None:
        """The name of its destination, if that is a lasting queue."""
        match = _QUEUE_LINE.search(self.head)
        return None if match is None else unescape((match[1] or match[2] or b"").decode(errors="replace"))


def parcel_of(headers: dict[str, str], body: bytes = b"") -> Parcel:
    """A bytes message with just these headers."""
    return Parcel(head_of({**headers, "content-length": str(len(body))}).encode(errors="replace"), body)


def spell(destination: Destination) -> str:
    kind = "queue" if isinstance(destination, Queue) else "topic"
    return f"/{'remote-temp-' if destination.temporary else ''}{kind}/{destination.name}"


def routing_type(destination: Destination) -> str:
    return "ANYCAST" if isinstance(destination, Queue) else "MULTICAST"


def to_parcel(message: Message, *, artemis: bool = False, whole: bool = False) -> Parcel:
    """With `whole`, a long property goes in pieces, which only pyxams readers join, and is not refused."""
    try:
        headers = _headers(message, artemis)
        for name in [name for name, text in headers.items() if len(text) > _PIECE] if whole else ():
            if name not in _DELIVERY_HEADERS and len(head_of({name: headers[name]}).encode()) >= _MAX_LINE_BYTES:
                headers |= carried.pieces(name, headers.pop(name), _PIECE)
        body = _body(message, headers, artemis)
        head = head_of(headers).encode()
    except UnicodeEncodeError as error:
        raise UsageError(f"the message holds text that is not valid Unicode: {error.reason}") from None
    if len(body) > MAX_BODY_BYTES:
        raise LimitError(f"a body has at most {MAX_BODY_BYTES // MIB} MiB, not {len(body):,} bytes")
    if len(headers) > _MAX_LINES:
        raise LimitError(f"over STOMP a message has at most {_MAX_LINES} headers and properties")
    if len(head) > _MAX_LINE_BYTES and len(longest := max(head.split(b"\n"), key=len)) >= _MAX_LINE_BYTES:
        name = longest.partition(b":")[0][:60].decode(errors="replace")
        raise LimitError(f"over STOMP a header or property has at most {_MAX_LINE_BYTES:,} bytes; {name!r} has more")
    return Parcel(head, body)


def _headers(message: Message, artemis: bool) -> dict[str, str]:
    headers = carried.history(message)
    types = []
    for name, value in message.properties.items():
        text, letter = carried.as_text(value)
        unsafe = name in _PROTOCOL_HEADERS or name in _FRAMING or _UNSAFE_NAME.search(name)
        headers[carried.escape(name) if unsafe else name] = text
        if letter != "s":
            types.append(letter + quote(name, safe=""))
    if types:
        headers[carried.TYPES] = ",".join(types)
    if artemis:
        headers["destination"] = message.destination.name
        headers["destination-type"] = routing_type(message.destination)
    else:
        headers["destination"] = spell(message.destination)
    if message.persistent:
        headers["persistent"] = "true"
    if message.priority != 4:
        headers["priority"] = str(message.priority)
    if message.correlation_id is not None:
        headers["correlation-id"] = message.correlation_id
    if message.reply_to is not None:
        headers["reply-to"] = str(message.reply_to) if artemis else spell(message.reply_to)
    if message.type is not None:
        headers["type"] = message.type
    if never_expires(message):
        headers["timestamp"] = "0"
    elif message.timestamp is not None:
        headers["timestamp"] = str(round(message.timestamp * 1000))
    if message.expires is not None:
        headers["expires"] = str(round(message.expires * 1000))
    if message.group_id is not None:
        # Classic groups by the first, and does not show it to STOMP consumers.
        headers["JMSXGroupID"] = headers[carried.GROUP] = message.group_id
    if delay_of(message):
        headers["AMQ_SCHEDULED_DELAY"] = str(round(delay_of(message) * 1000))
    return headers


def _body(message: Message, headers: dict[str, str], artemis: bool) -> bytes:
    body = message.body
    if isinstance(body, bytes):
        headers["content-length"] = str(len(body))
        return body
    if not isinstance(body, str):
        raise UsageError(
            f"STOMP carries str and bytes bodies; a {type(body).__name__} body needs json=, or a tcp:// URL"
        )
    data = body.encode()
    if artemis and b"\0" in data:
        raise UsageError("Artemis cannot take text with a NUL over STOMP; send bytes, or use a tcp:// URL")
    if not artemis and (not data or b"\0" in data):
        # The length frames a NUL, and the type tells empty text from a body that STOMP cannot show.
        headers["amq-msg-type"] = "text"
        headers["content-length"] = str(len(data))
    return data


def to_message(
    headers: dict[str, str],
    body: bytes,
    *,
    source: Destination | None = None,
    artemis: bool = False,
    trust_empty: bool = False,
) -> Message:
    """`source` overrides the header, which a Java producer's property of the same name would replace."""
    if artemis:
        # Artemis gives text a length too, but appends it after all else.
        is_text = "content-length" not in headers or next(reversed(headers)) == "content-length"
        headers, properties = _from_artemis(headers)
    else:
        is_text = "content-length" not in headers or headers.get("amq-msg-type", "").lower() == "text"
        headers, properties = _from_classic(headers, source)
    reply_to = headers.get("reply-to")
    timestamp, expires = _number(headers, "timestamp", properties), _number(headers, "expires", properties)
    if 0 < expires < timestamp:
        properties["expires"], expires = headers["expires"], 0
    priority = _number(headers, "priority", properties, most=9, default=4)
    fields = {
        "body": _text(body) if is_text else body,
        "destination": source or destinations.parse(headers.get("destination", "")),
        "id": headers.get("message-id", ""),
        "correlation_id": headers.get("correlation-id"),
        "reply_to": destinations.parse(reply_to) if reply_to else None,
        "type": headers.get("type"),
        "priority": priority,
        "persistent": headers.get("persistent") == "true",
        "timestamp": timestamp / 1000 or None,
        "expires": expires / 1000 or None,
        "delivery_count": 2 if headers.get("redelivered") == "true" else 1,
        "group_id": headers.get("JMSXGroupID"),
        "_opaque": not body and "content-length" not in headers and not trust_empty,
    }
    if origin := headers.get("original-destination"):
        fields["_origin"] = destinations.parse(origin)
    return carried.restore(fields, properties)


def _from_classic(headers: dict[str, str], source: Destination | None) -> tuple[dict[str, str], dict[str, str]]:
    """The headers and the properties. A Java producer's property is written over the header of its name."""
    properties = {name: value for name, value in headers.items() if name not in _DELIVERY_HEADERS}
    odd = [name for name in ("persistent", "redelivered") if headers.get(name, "true") != "true"]
    odd += [
        name for name in ("reply-to", "original-destination") if not headers.get(name, "/queue/").startswith(_SPELLED)
    ]
    said = headers.get("destination", "/queue/")
    # A virtual topic's queue may name the topic, and an own temporary destination goes by its alias.
    another_queue = isinstance(source, Queue) and said.startswith("/queue/") and source.name not in said
    if not said.startswith(_SPELLED) or (another_queue and "destination" in headers):
        odd.append("destination")
    if odd:
        properties |= {name: headers[name] for name in odd}
        headers = {name: value for name, value in headers.items() if name not in odd}
        if "persistent" in odd:
            # A copy must not be lost for want of knowing.
            headers["persistent"] = "true"
    return headers, properties


def _from_artemis(headers: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """It passes on the headers of a STOMP sender's frame, which are no properties."""
    own = {*_DELIVERY_HEADERS, "destination-type"}
    own |= {"receipt", "transaction"} if "__HDR_MESSAGE_ID" not in headers else set()
    properties = {
        unescape(name): value
        for name, value in headers.items()
        if name not in own and not name.startswith(_ARTEMIS_OWN)
    }
    return headers | ({"JMSXGroupID": headers["_AMQ_GROUP_ID"]} if "_AMQ_GROUP_ID" in headers else {}), properties


def open_parcel(parcel: Parcel) -> Message:
    return to_message(read_headers(parcel.head.decode(errors="replace")), parcel.body)


def _number(
    headers: dict[str, str], name: str, properties: dict[str, str], *, most: int = 2**63, default: int = 0
) -> int:
    """Classic writes a Java producer's property over the header of that name, so what cannot be the header is one."""
    text = headers.get(name)
    if text is None:
        return default
    if text.isdecimal() and len(text) < 20 and (number := int(text)) <= most:
        return number
    properties[name] = text
    return default


def _text(data: bytes) -> str | bytes:
    try:
        return data.decode()
    except UnicodeDecodeError:
        pass
    try:
        # Older brokers pass on Java's own UTF-8, with a two-byte NUL and surrogate pairs.
        halves = data.replace(b"\xc0\x80", b"\0").decode(errors="surrogatepass")
        return halves.encode("utf-16", "surrogatepass").decode("utf-16")
    except UnicodeError:
        # Not text after all, and bytes lose nothing.
        return data
