"""Java's strings and typed values on the wire."""

import re
import struct
from collections.abc import Mapping
from typing import Any

from pyxams.errors import BrokerError, LimitError, UsageError

MAX_DEPTH = 32
# One byte on the wire can become a hundred in memory.
MAX_VALUES = 1_000_000

U16 = struct.Struct(">H")
I32 = struct.Struct(">i")
I64 = struct.Struct(">q")

_ASTRAL = re.compile("[\U00010000-\U0010ffff]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_NULL, _BOOLEAN, _BYTE, _CHAR, _SHORT, _INT, _LONG, _DOUBLE, _FLOAT = range(9)
_STRING, _BYTES, _MAP, _LIST, _BIG_STRING = range(9, 14)


class WireError(BrokerError):
    """The bytes are not sound OpenWire."""


# Python has one integer, one float and no character, so these remember the Java type for a value that is sent on.
class Byte(int):
    __slots__ = ()


class Short(int):
    __slots__ = ()


class Long(int):
    __slots__ = ()


class Float(float):
    __slots__ = ()


class Char(str):
    __slots__ = ()


class Unpaired(str):
    """Text from Java that has half of a surrogate pair. It may be sent on, though a program's own is refused."""

    __slots__ = ()


_NUMBERS: dict[int, tuple[struct.Struct, type]] = {
    _BOOLEAN: (struct.Struct(">?"), bool),
    _BYTE: (struct.Struct(">b"), Byte),
    _SHORT: (struct.Struct(">h"), Short),
    _INT: (I32, int),
    _LONG: (I64, Long),
    _DOUBLE: (struct.Struct(">d"), float),
    _FLOAT: (struct.Struct(">f"), Float),
}
_TAGS = {kind: tag for tag, (_, kind) in _NUMBERS.items()}


def _surrogates(match: re.Match[str]) -> str:
    high, low = divmod(ord(match[0]) - 0x10000, 0x400)
    return chr(0xD800 + high) + chr(0xDC00 + low)


def _checked(text: str) -> str:
    if not text.isascii() and not isinstance(text, Unpaired) and _SURROGATE.search(text):
        raise UsageError("the message holds text that is not valid Unicode: it has a lone surrogate")
    return text


def java_utf8(text: str) -> bytes:
    """Java's modified UTF-8: NUL takes two bytes, and a character outside the BMP is a pair of surrogates."""
    if text.isascii():
        data = text.encode()
    else:
        data = _ASTRAL.sub(_surrogates, _checked(text)).encode("utf-8", "surrogatepass")
    return data.replace(b"\0", b"\xc0\x80")


def any_utf8(data: bytes) -> str:
    """Read Java's UTF-8 or the standard one, which is what Classic stores for a STOMP client."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        pass
    try:
        text = data.replace(b"\xc0\x80", b"\0").decode("utf-8", "surrogatepass")
    except UnicodeDecodeError as error:
        raise WireError(f"a string is not UTF-8 at byte {error.start}") from None
    text = text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "surrogatepass")
    return Unpaired(text) if _SURROGATE.search(text) else text


def _short_string(text: str) -> bytes:
    data = java_utf8(text)
    if len(data) > 0xFFFF:
        raise LimitError(f"a header or name has at most 65,535 bytes, and {text[:40]!r}... has {len(data):,}")
    return U16.pack(len(data)) + data


def string(text: str | None) -> bytes:
    return b"\0" if text is None else b"\1" + _short_string(text)


def blob(data: bytes | None) -> bytes:
    return b"\0" if data is None else b"\1" + I32.pack(len(data)) + data


class Writer:
    """Typed values, as in properties and in Map and Stream bodies."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._left = MAX_VALUES

    def result(self) -> bytes:
        return b"".join(self._parts)

    def map(self, values: Mapping[str, Any], depth: int = 0) -> "Writer":
        self._parts.append(I32.pack(len(values)))
        for name, value in values.items():
            if not isinstance(name, str):
                raise UsageError(f"the keys of a Map are str, not {type(name).__name__}")
            self._parts.append(_short_string(name))
            # Java writes these strings in its own UTF-8, yet reads them back as the standard one.
            self.value(value, depth, standard=depth == 0)
        return self

    def value(self, value: object, depth: int = 0, *, standard: bool = False) -> None:
        self._left -= 1
        if self._left < 0 or depth > MAX_DEPTH:
            raise LimitError(f"a Map or Stream has at most {MAX_VALUES:,} values, nested at most {MAX_DEPTH} deep")
        add = self._parts.append
        if value is None:
            add(bytes([_NULL]))
        elif isinstance(value, Char):
            add(bytes([_CHAR]) + U16.pack(ord(value)))
        elif isinstance(value, str):
            data = _checked(value).encode("utf-8", "surrogatepass") if standard else java_utf8(value)
            small = len(data) <= 0x7FFF
            add(bytes([_STRING]) + U16.pack(len(data)) if small else bytes([_BIG_STRING]) + I32.pack(len(data)))
            add(data)
        elif isinstance(value, int | float):
            add(_number(value))
        elif isinstance(value, bytes | bytearray):
            add(bytes([_BYTES]) + I32.pack(len(value)))
            add(bytes(value))
        elif isinstance(value, dict):
            add(bytes([_MAP]))
            self.map(value, depth + 1)
        elif isinstance(value, list):
            add(bytes([_LIST]) + I32.pack(len(value)))
            for item in value:
                self.value(item, depth + 1)
        else:
            raise UsageError(f"a value is None, bool, int, float, str, bytes, dict or list, not {type(value).__name__}")


def _number(value: float) -> bytes:
    tag = _TAGS.get(type(value), _DOUBLE if isinstance(value, float) else _INT)
    if tag == _INT and not -(2**31) <= value < 2**31:
        tag = _LONG
    try:
        return bytes([tag]) + _NUMBERS[tag][0].pack(value)
    except struct.error:
        raise UsageError("an integer does not fit in 64 bits; send it as a str") from None


class Reader:
    """Reads forward through one frame or body. A length is never trusted beyond the bytes that are there."""

    __slots__ = ("_end", "_left", "at", "data")

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0
        self._end = len(data)
        self._left = MAX_VALUES

    def more(self) -> bool:
        return self.at < self._end

    def take(self, size: int) -> bytes:
        start = self.at
        self.at = end = start + size
        if size < 0 or end > self._end:
            raise self._short(start, size)
        return self.data[start:end]

    def byte(self) -> int:
        at = self.at
        if at >= self._end:
            raise self._short(at, 1)
        self.at = at + 1
        return self.data[at]

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        start = self.at
        self.at = start + layout.size
        if self.at > self._end:
            raise self._short(start, layout.size)
        return layout.unpack_from(self.data, start)

    def size(self) -> int:
        size: int = self.unpack(I32)[0]
        return size

    def text(self) -> str:
        return any_utf8(self.take(self.unpack(U16)[0]))

    def raw_string(self) -> bytes | None:
        """An optional string, not decoded."""
        data, at = self.data, self.at
        try:
            if not data[at]:
                self.at = at + 1
                return None
            self.at = end = at + 3 + (data[at + 1] << 8 | data[at + 2])
        except IndexError:
            raise self._short(at, 3) from None
        if end > self._end:
            raise self._short(at, end - at)
        return data[at + 3 : end]

    def string(self) -> str | None:
        data = self.raw_string()
        return None if data is None else any_utf8(data)

    def blob(self) -> bytes | None:
        return self.take(self.unpack(I32)[0]) if self.byte() else None

    def map(self, depth: int = 0) -> dict[str, Any]:
        return {self.text(): self.value(depth) for _ in range(self.size())}

    def value(self, depth: int = 0) -> Any:
        self._left -= 1
        if self._left < 0 or depth > MAX_DEPTH:
            raise WireError(f"more than {MAX_VALUES:,} values, or values nested more than {MAX_DEPTH} deep")
        tag = self.byte()
        if tag == _STRING:
            return self.text()
        if tag in _NUMBERS:
            layout, kind = _NUMBERS[tag]
            [number] = self.unpack(layout)
            # A wide number is a long again when it is sent, with no reminder.
            return number if tag == _LONG and not -(2**31) <= number < 2**31 else kind(number)
        if tag == _NULL:
            return None
        if tag == _CHAR:
            return Char(chr(self.unpack(U16)[0]))
        if tag == _BIG_STRING:
            return any_utf8(self.take(self.size()))
        if tag == _BYTES:
            return self.take(self.size())
        if tag == _MAP:
            return self.map(depth + 1)
        if tag == _LIST:
            return [self.value(depth + 1) for _ in range(self.size())]
        raise WireError(f"a value has the unknown type {tag}")

    def _short(self, start: int, size: int) -> WireError:
        return WireError(f"the data is cut short: {size:,} bytes are due at byte {start:,} of {self._end:,}")
