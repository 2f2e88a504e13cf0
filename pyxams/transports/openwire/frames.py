"""Cutting a broker's bytes into frames, and reading the commands that a client has use for."""

import struct
from dataclasses import dataclass
from typing import Any

from pyxams.errors import UsageError
from pyxams.message.limits import MAX_FRAME_BYTES, MIB
from pyxams.transports.openwire import commands
from pyxams.transports.openwire.messages import Received, read_message, take_destination
from pyxams.transports.openwire.values import I32, I64, Reader, WireError
from pyxams.xa.xid import Xid

DISPATCH = 21
_RESPONSE, _INTEGER_RESPONSE = 30, 34
_NUMBER, _NUMBER_AND_VALUE = struct.Struct(">6xi"), struct.Struct(">6xii")
_DISPATCH_HEAD = struct.Struct(">6xBBBH")


@dataclass(frozen=True, slots=True)
class WireFormat:
    version: int
    options: dict[str, Any]


@dataclass(frozen=True, slots=True)
class BrokerInfo:
    id: str
    url: str


@dataclass(frozen=True, slots=True)
class Fault:
    """A Java exception. By itself, it is the broker's complaint about a command that wanted no answer."""

    kind: str
    text: str

    def __str__(self) -> str:
        kind = self.kind.rpartition(".")[2]
        return f"{self.text} ({kind})" if self.text else kind


@dataclass(slots=True)
class Answer:
    number: int
    fault: Fault | None = None
    value: Any = None


@dataclass(slots=True)
class Dispatch:
    """With no message, it ends a browse or a pull."""

    consumer: int
    received: Received | None


@dataclass(frozen=True, slots=True)
class Dismissal:
    reason: str


class Reply:
    """Filled in when the broker answers."""

    done = False
    faults: tuple[Fault, ...] = ()
    value: object = None

    def is_done(self) -> bool:
        return self.done


Incoming = WireFormat | BrokerInfo | Fault | Answer | Dispatch | Dismissal | None


class Splitter:
    def __init__(self) -> None:
        self._buffer = bytearray()
        # The length at which the buffer next holds something whole.
        self._due = 0
        self._greeted = False

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that are now whole, each without its length."""
        buffer = self._buffer
        if buffer or not self._greeted:
            buffer += data
            if not self._greeted:
                self._check_greeting()
            if len(buffer) < self._due:
                return []
            data = bytes(buffer)
            buffer.clear()
        frames, at, end = [], 0, len(data)
        while at < end:
            size = I32.unpack_from(data, at)[0] if end - at >= 4 else 1
            if not 0 < size <= MAX_FRAME_BYTES:
                raise WireError(f"a frame of {size:,} bytes came, and the limit is {MAX_FRAME_BYTES // MIB} MiB")
            if at + 4 + size > end:
                self._due = 4 + size if end - at >= 4 else 4
                buffer += data[at:]
                break
            frames.append(data[at + 4 : at + 4 + size])
            at += 4 + size
        return frames

    def _check_greeting(self) -> None:
        start = bytes(self._buffer[:13])
        if start[0] or not commands.MAGIC.startswith(start[4:]):
            hint = "it may be a STOMP port, which needs stomp://"
            if start.startswith(b"\x15\x03"):
                hint = "it is a TLS port, which needs ssl://"
            raise WireError(f"the port does not speak OpenWire; {hint}")
        self._greeted = len(start) == 13


def decode(frame: bytes) -> Incoming:
    """None for a command that asks nothing of a client."""
    if len(frame) == _NUMBER.size and frame[0] == _RESPONSE:
        return Answer(_NUMBER.unpack(frame)[0])
    if len(frame) == _NUMBER_AND_VALUE.size and frame[0] == _INTEGER_RESPONSE:
        number, value = _NUMBER_AND_VALUE.unpack(frame)
        return Answer(number, None, value)
    reader = Reader(frame)
    kind = reader.byte()
    if kind == DISPATCH:
        return read_dispatch(frame)
    if kind == 1:
        reader.take(8)
        return WireFormat(reader.size(), Reader(reader.blob() or bytes(4)).map())
    if kind in (_RESPONSE, _INTEGER_RESPONSE):
        raise WireError(f"an answer of type {kind} cannot have {len(frame)} bytes")
    reader.take(5)
    match kind:
        case 31:
            return Answer(reader.size(), _fault(reader))
        case 33:
            return Answer(reader.size(), value=_xids(reader))
        case 16:
            return _fault(reader)
        case 2:
            _expect(reader, commands.BROKER_ID)
            return BrokerInfo(reader.string() or "", reader.string() or "")
        case 11:
            return Dismissal("the broker is shutting down")
        case 17:
            take_destination(reader)
            return Dismissal("the broker closed a consumer") if reader.byte() else None
    return None


def _expect(reader: Reader, kind: int) -> None:
    if not reader.byte() or reader.byte() != kind:
        raise WireError(f"a structure of type {kind} is missing before byte {reader.at}")


def _fault(reader: Reader) -> Fault:
    if not reader.byte():
        return Fault("Exception", "")
    return Fault(reader.string() or "Exception", reader.string() or "")


def addressee(dispatch: bytes) -> tuple[int, int]:
    """The number of the consumer that a dispatch is for, and where the rest begins."""
    try:
        present, kind, named, length = _DISPATCH_HEAD.unpack_from(dispatch)
        if present and kind == commands.CONSUMER_ID and named:
            at = _DISPATCH_HEAD.size + length + 8
            return I64.unpack_from(dispatch, at)[0], at + 8
    except struct.error:
        pass
    raise WireError("a dispatch names no consumer")


def read_dispatch(frame: bytes) -> Dispatch:
    reader = Reader(frame)
    consumer, reader.at = addressee(frame)
    source = take_destination(reader)
    if not reader.byte():
        return Dispatch(consumer, None)
    # The count comes last, behind fields of the message that we need not read.
    redeliveries = max(0, int.from_bytes(frame[-4:], signed=True))
    return Dispatch(consumer, read_message(reader, source, redeliveries + 1))


def _xids(reader: Reader) -> list[Xid]:
    xids = []
    # The count has 16 bits and wraps, so the end of the frame says where the list ends.
    count = int.from_bytes(reader.take(2)) if reader.byte() else 0
    while reader.more():
        _expect(reader, commands.XA_TRANSACTION_ID)
        try:
            xids.append(Xid(reader.size(), reader.blob() or b"", reader.blob() or b""))
        except UsageError as error:
            raise WireError(f"the broker holds a branch whose name XA does not allow: {error}") from None
    if len(xids) % 0x10000 != count:
        raise WireError(f"the broker announced {count} branches and listed {len(xids)}")
    return xids
