"""The bodies of JMS messages."""

import zlib
from typing import Any, Self

from pyxams.errors import UsageError
from pyxams.message.limits import MAX_BODY_BYTES, MIB
from pyxams.message.message import SerializedObject
from pyxams.transports.openwire.values import I32, Reader, WireError, Writer, any_utf8, java_utf8

EMPTY, BYTES, MAP, OBJECT, STREAM, TEXT, BLOB = range(23, 30)


class RawBody(bytes):
    """A body that cannot be read, as the broker stored it. Sent on, it is the same message again."""

    kind: int
    compressed: bool
    # The fields that only a Blob message has.
    trailer: bytes

    @classmethod
    def of(cls, kind: int, content: bytes | None, compressed: bool, trailer: bytes = b"") -> Self:
        body = cls(content or b"")
        body.kind, body.compressed, body.trailer = kind, compressed, trailer
        return body


def encode(body: object) -> tuple[int, bytes | None]:
    """The message's type and content."""
    if isinstance(body, str):
        data = java_utf8(body)
        return TEXT, I32.pack(len(data)) + data
    if isinstance(body, bytes):
        return (body.kind, body or None) if isinstance(body, RawBody) else (BYTES, body)
    if body is None:
        return EMPTY, None
    if isinstance(body, SerializedObject) and isinstance(body.data, bytes):
        return OBJECT, body.data or None
    if isinstance(body, dict):
        return MAP, Writer().map(body).result()
    if not isinstance(body, list):
        raise UsageError(f"OpenWire cannot carry a body of type {type(body).__name__}")
    writer = Writer()
    for item in body:
        if isinstance(item, dict | list):
            raise UsageError("a list is sent as a Stream message, which cannot hold a dict or list; use JSON text")
        writer.value(item)
    return STREAM, writer.result()


def inflate(kind: int, content: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(content[4:] if kind == BYTES else content, MAX_BODY_BYTES + 5)
    except zlib.error as error:
        raise WireError(f"the compressed body is damaged: {error}") from None
    if len(data) > MAX_BODY_BYTES + 4:
        raise WireError(f"the compressed body grows past {MAX_BODY_BYTES // MIB} MiB")
    # Artemis flushes some streams and does not finish them.
    if not inflater.eof and not content.endswith(b"\0\0\xff\xff"):
        raise WireError("the compressed body is cut short")
    # Java compresses the unused end of its buffer too, and puts the true length in front.
    return data[: int.from_bytes(content[:4])] if kind == BYTES else data


def decode(kind: int, content: bytes | None) -> Any:
    if kind == TEXT and content and int.from_bytes(content[:4]) + 4 == len(content):
        return any_utf8(content[4:])
    if kind == BYTES:
        return content or b""
    if kind == OBJECT:
        return SerializedObject(content or b"")
    if kind == EMPTY:
        return content or None
    reader = Reader(content or b"")
    if kind == TEXT:
        size = reader.size() if content else -1
        return None if size == -1 else any_utf8(reader.take(size))
    if kind == MAP:
        return reader.map() if content else {}
    items = []
    while reader.more():
        items.append(reader.value())
    return items
