"""The name of a transaction branch."""

import re
from dataclasses import dataclass

from pyxams.errors import UsageError

_TEXT = re.compile(r"(-?[0-9]{1,10}):((?:[0-9a-fA-F]{2})+):((?:[0-9a-fA-F]{2})*)")


@dataclass(frozen=True, slots=True, order=True)
class Xid:
    """A branch's name: a signed 32-bit format id, a gtrid of 1 to 64 bytes and a bqual of 0 to 64 bytes."""

    format_id: int
    gtrid: bytes
    bqual: bytes = b""

    def __post_init__(self) -> None:
        if type(self.format_id) is not int or not -(2**31) <= self.format_id < 2**31:
            raise UsageError(f"an xid's format id is a signed 32-bit integer, not {self.format_id!r}")
        for part, value, least in (("gtrid", self.gtrid, 1), ("bqual", self.bqual, 0)):
            if not isinstance(value, bytes):
                raise UsageError(f"an xid's {part} is bytes, not {type(value).__name__}")
            if not least <= len(value) <= 64:
                raise UsageError(f"an xid's {part} has {least} to 64 bytes, not {len(value)}")

    def __str__(self) -> str:
        return f"{self.format_id}:{self.gtrid.hex()}:{self.bqual.hex()}"

    @classmethod
    def parse(cls, text: str) -> "Xid":
        """Read back what `str(xid)` gives.

        That is the format id, the gtrid and the bqual, as in `1:6f726465722d3137:6d71`.
        """
        match = _TEXT.fullmatch(text)
        if match is None:
            raise UsageError(f"{text!r} is not an xid; one looks like 1:6f726465722d3137:6d71")
        return cls(int(match[1]), bytes.fromhex(match[2]), bytes.fromhex(match[3]))
