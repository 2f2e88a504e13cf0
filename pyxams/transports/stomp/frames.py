"""STOMP frames to and from bytes, with no I/O.

stomp.py writes the frames, through a transport that only collects them, but for the few that every transaction
repeats. Its reader is replaced: that one is quadratic on bodies full of NULs, and ends a text body at its first NUL.
"""

import re
import threading
from dataclasses import dataclass

from stomp.protocol import Protocol11
from stomp.utils import Frame as OutgoingFrame
from stomp.utils import convert_frame

from pyxams.errors import BrokerError
from pyxams.message.limits import MAX_FRAME_BYTES, MIB

_MAX_HEAD_BYTES = 16 * MIB
_COMMANDS = ("MESSAGE", "RECEIPT", "ERROR", "CONNECTED")
_HEADER = re.compile(r"^([^:\n]*+):(.*)", re.MULTILINE)
# Classic escapes a message's values and not its names, so there the last colon parts them.
_CLASSIC_HEADER = re.compile(r"^(.*):([^:\n]*+)$", re.MULTILINE)
_ESCAPE = re.compile(r"\\[rnc\\]")
# Artemis escapes a carriage return even under STOMP 1.1.
_UNESCAPED = {"\\r": "\r", "\\n": "\n", "\\c": ":", "\\\\": "\\"}


@dataclass(slots=True)
class Frame:
    command: str
    headers: dict[str, str]
    body: bytes


class _Collector(threading.local):
    def __init__(self) -> None:
        self.lines: list[bytes] = []
        self.protocol = Protocol11(self)

    def set_listener(self, name: str, listener: object) -> None:
        """Replies are read elsewhere."""

    def transmit(self, frame: OutgoingFrame) -> None:
        self.lines = convert_frame(frame)


_collector = _Collector()


def pack(command: str, headers: dict[str, str]) -> bytes:
    """A whole frame with no body. `headers` is escaped in place."""
    _collector.protocol.send_frame(command, headers)
    return b"".join(_collector.lines)


def head_of(headers: dict[str, str]) -> str:
    """The header lines that `pack` would write."""
    lines = [f"{name}:{value}\n" for name, value in sorted(headers.items())]
    head = "".join(lines)
    if "\\" in head or not head.count(":") == head.count("\n") == len(lines):
        return "".join([f"{name}:{escape(value)}\n" for name, value in sorted(headers.items())])
    return head


def escape(value: str) -> str:
    return value.replace("\\", "\\\\").replace("\n", "\\n").replace(":", "\\c")


def read_headers(text: str, *, raw_names: bool = False) -> dict[str, str]:
    """Of two headers with one name, the first counts."""
    headers: dict[str, str] = {}
    pattern = _CLASSIC_HEADER if raw_names and text.count(":") > text.count("\n") + 1 else _HEADER
    for name, value in pattern.findall(text):
        if name not in headers:
            headers[name] = unescape(value) if "\\" in value else value
    return headers


def unescape(value: str) -> str:
    if "\\\\" not in value:
        return value.replace("\\c", ":").replace("\\n", "\n").replace("\\r", "\r")
    return _ESCAPE.sub(lambda match: _UNESCAPED[match[0]], value)


class FrameParser:
    """Cuts a stream into frames, in time linear in its length."""

    def __init__(self) -> None:
        # Classic follows each frame with a newline, which tells the end of a text body from a NUL inside it.
        self.text_end = b"\0"
        self.raw_names = False
        self._buffer = bytearray()
        self._frame: Frame | None = None
        self._length: int | None = None
        self._searched = 0

    def feed(self, data: bytes) -> list[Frame]:
        buffer, frames, at = self._buffer, [], 0
        buffer += data
        size = len(buffer)
        while at < size:
            if (frame := self._frame) is None:
                if buffer[at] in b"\r\n":
                    at += 1
                    continue
                if buffer[at] not in b"MREC":
                    raise _not_stomp(bytes(buffer[at : at + 40]))
                if (end := buffer.find(b"\n\n", at + self._searched)) < 0:
                    self._await_more(size - at, _MAX_HEAD_BYTES)
                    break
                frame = self._read_head(buffer[at:end])
                at, self._searched = end + 2, 0
            if self._length is not None:
                if (end := at + self._length) >= size:
                    break
                if buffer[end]:
                    raise BrokerError("the broker sent a frame that is longer than its content-length")
            elif (end := buffer.find(self.text_end if frame.command == "MESSAGE" else b"\0", at + self._searched)) < 0:
                self._await_more(size - at, MAX_FRAME_BYTES)
                break
            if end > at:
                with memoryview(buffer) as view:
                    frame.body = bytes(view[at:end])
            frames.append(frame)
            at, self._searched, self._frame = end + 1, 0, None
        del buffer[:at]
        return frames

    def _await_more(self, searched: int, limit: int) -> None:
        # The last byte may be the first half of the mark.
        self._searched = max(0, searched - 1)
        if searched > limit:
            raise BrokerError(f"the broker sent a frame past the limit of {limit // MIB} MiB")

    def _read_head(self, head: bytearray) -> Frame:
        command, _, lines = head.decode("utf-8", "replace").partition("\n")
        if command not in _COMMANDS:
            raise _not_stomp(bytes(head[:40]))
        self._frame = frame = Frame(
            command, read_headers(lines, raw_names=self.raw_names and command == "MESSAGE"), b""
        )
        length = frame.headers.get("content-length")
        if length is not None and not (length.isdecimal() and len(length) < 12 and int(length) <= MAX_FRAME_BYTES):
            raise BrokerError(f"the broker sent a content-length of {length[:20]!r}; the limit is {MAX_FRAME_BYTES}")
        self._length = None if length is None else int(length)
        return frame


def _not_stomp(start: bytes) -> BrokerError:
    if b"ActiveMQ" in start:
        return BrokerError("this port speaks OpenWire, not STOMP; use tcp://, or the broker's STOMP port")
    if start.startswith(b"\x15\x03"):
        return BrokerError("this port speaks TLS; use stomp+ssl://")
    return BrokerError(f"the server sent {start!r}, which is not STOMP")
