"""The stored form of a prepared branch, a heuristic outcome and a note. No I/O.

Version 1. The headers of a message on a holding queue are `pyxams-version`, `pyxams-kind` (record), the fields of
`Summary` as `pyxams-<field>`, and `pyxams-part` (index/count/CRC-32 of the whole). The parts' bodies join into the
contents: the numbers of outputs and inputs, then for each the lengths of its head and body, and those. Numbers are
32-bit and big-endian. Every later version keeps `pyxams-version`, `pyxams-kind`, `pyxams-id` and `pyxams-xid`.
"""

import math
import struct
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyxams.errors import StorageError
from pyxams.transports.stomp.frames import escape
from pyxams.transports.stomp.translation import Parcel, open_parcel
from pyxams.xa.codes import HEURISTIC_CODES
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid

VERSION = 1
PREPARED = "prepared"
HAZARD = "heuristic-hazard"
# A note: tells the journal that the branch was prepared with that somebody else finished it.
DONE = "done"

PART_BYTES = 1024 * 1024
_PAIR = struct.Struct(">II")


@dataclass(frozen=True, slots=True, kw_only=True)
class Summary:
    # Unique to one prepare, unlike the xid, which a manager may use again.
    id: str
    xid: Xid
    state: str
    journal: str = ""
    created: float = 0.0
    sends: int = 0
    receives: int = 0

    def fields(self) -> dict[str, str]:
        return {
            "id": self.id,
            "xid": str(self.xid),
            "state": self.state,
            "journal": self.journal,
            "created": repr(self.created),
            "sends": str(self.sends),
            "receives": str(self.receives),
        }

    @classmethod
    def from_fields(cls, fields: dict[str, str]) -> "Summary":
        summary = cls(
            id=fields["id"],
            xid=Xid.parse(fields["xid"]),
            state=fields["state"],
            journal=fields["journal"],
            created=float(fields["created"]),
            sends=int(fields["sends"]),
            receives=int(fields["receives"]),
        )
        if summary.state not in (PREPARED, DONE, *HEURISTIC_CODES) or not math.isfinite(summary.created):
            raise ValueError(f"state {summary.state!r}, created {summary.created}")
        return summary


class Contents(NamedTuple):
    outputs: Sequence[Parcel]
    # Copies, addressed to the queues that they came from.
    inputs: Sequence[Parcel]

    @property
    def timed(self) -> bool:
        """Whether the broker would act on the clock as soon as it saw the SEND of an output."""
        heads = b"\n".join([b"", *[head for head, _ in self.outputs]])
        return b"\nexpires:" in heads or b"\nAMQ_SCHEDULED_DELAY:" in heads

    def to_bytes(self) -> bytes:
        pieces = [_PAIR.pack(len(self.outputs), len(self.inputs))]
        for head, body in (*self.outputs, *self.inputs):
            pieces += (_PAIR.pack(len(head), len(body)), head, body)
        return b"".join(pieces)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Contents":
        try:
            outputs, inputs = _PAIR.unpack_from(data)
            parcels, position = [], _PAIR.size
            for _ in range(outputs + inputs):
                head, body = _PAIR.unpack_from(data, position)
                start = position + _PAIR.size
                position = start + head + body
                parcels.append(Parcel(data[start : start + head], data[start + head : position]))
        except struct.error:
            position = -1
        if position != len(data):
            raise StorageError("the contents of the branch are damaged")
        return cls(parcels[:outputs], parcels[outputs:])


def envelope(queue: str, kind: str, *, persistent: bool = True) -> dict[str, str]:
    """The headers that every private message has."""
    return {
        "destination": queue,
        "persistent": "true" if persistent else "false",
        # Or a time-stamp plug-in would give it an expiry.
        "timestamp": "0",
        "pyxams-version": str(VERSION),
        "pyxams-kind": kind,
    }


def to_parts(queue: str, summary: Summary, data: bytes = b"") -> list[Parcel]:
    """Several messages if need be, since the broker limits the size of one."""
    starts, checksum = range(0, len(data) or 1, PART_BYTES), zlib.crc32(data)
    head = (
        f"destination:{escape(queue)}\npersistent:true\npyxams-created:{summary.created!r}\n"
        f"pyxams-id:{escape(summary.id)}\npyxams-journal:{escape(summary.journal)}\npyxams-kind:record\n"
        f"pyxams-receives:{summary.receives}\npyxams-sends:{summary.sends}\npyxams-state:{summary.state}\n"
        f"pyxams-version:{VERSION}\npyxams-xid:{escape(str(summary.xid))}\ntimestamp:0\n"
    )
    parts = []
    for index, start in enumerate(starts):
        body = data[start : start + PART_BYTES]
        own = f"content-length:{len(body)}\npyxams-part:{index}/{len(starts)}/{checksum}\n"
        parts.append(Parcel((own + head).encode(), body))
    return parts


def check_version(headers: dict[str, str], what: str) -> None:
    version = headers.get("pyxams-version", "")
    if version != str(VERSION):
        raise StorageError(f"{what} has format version {version!r}, and this pyxams reads {VERSION}; upgrade pyxams")


class BranchRecord:
    """A record as it comes back from the broker, part by part."""

    def __init__(self, headers: dict[str, str], summary: Summary | None = None) -> None:
        """KeyError or ValueError if not even the xid can be read. `summary` is given for a record that we just sent."""
        self.message_ids: list[str] = []
        self.arrived = time.monotonic()
        self.problem: str | None = None
        self._parts: dict[int, bytes] = {}
        self._count = 1
        self._checksum = 0
        if summary is not None:
            self.summary = summary
            return
        fields = {name.removeprefix("pyxams-"): value for name, value in headers.items()}
        try:
            check_version(headers, "it")
            self.summary = Summary.from_fields(fields)
        except (StorageError, KeyError, ValueError) as error:
            # Listed, so that it is not overlooked, but never acted on.
            self.summary = Summary(id=fields["id"], xid=Xid.parse(fields["xid"]), state=PREPARED, created=time.time())
            self.problem = str(error) if isinstance(error, StorageError) else f"its headers are damaged ({error!r})"

    @property
    def is_whole(self) -> bool:
        return len(self._parts) == self._count

    def add(self, headers: dict[str, str], body: bytes) -> None:
        self.message_ids.append(headers["message-id"])
        try:
            index, self._count, self._checksum = map(int, headers["pyxams-part"].split("/"))
            self._parts[index] = body
        except (KeyError, ValueError):
            self.problem = self.problem or "its headers are damaged"

    def check(self) -> None:
        if self.problem is not None or not self.is_whole:
            problem = self.problem or "some of its parts are missing"
            raise StorageError(f"the record of branch {self.summary.xid} is left untouched: {problem}")

    def data(self) -> bytes:
        self.check()
        data = b"".join(body for _, body in sorted(self._parts.items()))
        if zlib.crc32(data) != self._checksum:
            raise StorageError(f"the record of branch {self.summary.xid} is left untouched: its contents are damaged")
        return data


def describe(summary: Summary, name: str, data: bytes = b"") -> BranchInfo:
    info = BranchInfo(
        xid=summary.xid,
        state=summary.state,
        name=name,
        age_seconds=max(0.0, time.time() - summary.created),
        sends=summary.sends,
        receives=summary.receives,
    )
    if not data:
        return info
    contents = Contents.from_bytes(data)
    # A copy carries the count of its next delivery.
    inputs = (
        replace(each, delivery_count=each.delivery_count - 1, redelivered=each.delivery_count > 2)
        for each in map(open_parcel, contents.inputs)
    )
    return replace(info, outputs=tuple(map(open_parcel, contents.outputs)), inputs=tuple(inputs))
