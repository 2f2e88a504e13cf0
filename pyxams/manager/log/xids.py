"""What our xids say. No I/O.

The gtrid is the identity of the decision log, the incarnation that began the transaction, and a serial number, of
eight bytes each; in hexadecimal it is the transaction's id. The bqual is a digest of the manager's name, the branch's
number and, for work done in another process, that process's remote id.

The first half of the serial number is the incarnation's epoch (see `lineage`), or 0 where the log keeps none.
"""

import hashlib
import re
import secrets

from pyxams.xa.xid import Xid

# "PXA", then the version of this layout.
FORMAT_ID = 0x50584101
TRANSACTION_ID = re.compile(r"[0-9a-f]{48}")
_LOCAL_BQUAL = 12


def new_id() -> str:
    return secrets.token_hex(8)


def digest(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:8]


def transaction_id(log: str, incarnation: str, serial: int, epoch: int = 0) -> str:
    return f"{log}{incarnation}{epoch:08x}{serial & 0xFFFFFFFF:08x}"


def log_of(transaction: str) -> str:
    return transaction[:16]


def owner_of(transaction: str) -> str:
    return transaction[16:32]


def epoch_of(transaction: str) -> int:
    return int(transaction[32:40] or "0", 16)


def branch_xid(transaction: str, name_digest: bytes, number: int, remote_id: str) -> Xid:
    return Xid(FORMAT_ID, bytes.fromhex(transaction), name_digest + number.to_bytes(4) + bytes.fromhex(remote_id))


def is_named(xid: Xid, name_digest: bytes) -> bool:
    return xid.format_id == FORMAT_ID and len(xid.gtrid) == 24 and xid.bqual[:8] == name_digest


def is_newer(xid: Xid) -> bool:
    return FORMAT_ID < xid.format_id <= FORMAT_ID | 0xFF


def is_remote(xid: Xid) -> bool:
    """Whether another process than the initiator made the branch."""
    return len(xid.bqual) > _LOCAL_BQUAL
