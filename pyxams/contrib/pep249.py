"""The two-phase commit extension of PEP 249, over an XA session."""

import contextlib
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, NamedTuple

from pyxams.client.session import Session, transacted
from pyxams.errors import Error, TransactionStateError, UsageError
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid

__all__ = ["Connection", "DatabaseError", "Error", "OperationalError", "ProgrammingError"]


class DatabaseError(XAError):
    """`code` is the X/Open number."""


class ProgrammingError(DatabaseError):
    """The call is out of order, or its transaction id is malformed or unknown."""


class OperationalError(DatabaseError):
    """The branch rolled back, has a heuristic outcome, or cannot be reached."""


class _Id(NamedTuple):
    format_id: int
    gtrid: str
    bqual: str


class _Stage(Enum):
    WORKING = "begun"
    PREPARED = "prepared"
    # A prepare failed, perhaps after it took effect.
    REFUSED = "not prepared, and can only roll back"
    ROLLED_BACK = "rolled back"


_MISUSE = (codes.XAER_PROTO, codes.XAER_INVAL, codes.XAER_NOTA, codes.XAER_DUPID, codes.XAER_OUTSIDE)


@contextlib.contextmanager
def _translating() -> Iterator[None]:
    try:
        yield
    except XAError as error:
        kind = ProgrammingError if error.code in _MISUSE else OperationalError
        raise kind(error.code, codes.detail_of(error)) from error


def _to_xid(parts: Sequence[Any] | Xid) -> Xid:
    if isinstance(parts, Xid):
        return parts
    try:
        format_id, *texts = parts
        gtrid, bqual = (each.encode(errors="surrogateescape") if isinstance(each, str) else each for each in texts)
        return Xid(format_id, gtrid, bqual)
    except (TypeError, ValueError) as error:
        raise ProgrammingError(codes.XAER_INVAL, f"{parts!r} is not a transaction id: {error}") from None


def _from_xid(xid: Xid) -> _Id:
    # Other managers' ids are binary. This way each is a str, as the PEP says, and still goes back unchanged.
    return _Id(xid.format_id, *(each.decode(errors="surrogateescape") for each in (xid.gtrid, xid.bqual)))


class Connection:
    """Looks like a database connection to a manager that calls `tpc_*`. Send and receive on `session`.

    An id is any sequence of a number and two texts, so psycopg's serves too. `tpc_recover` decodes binary ids with
    `surrogateescape`, and they go back unchanged. A call out of order, or an unknown id, raises `ProgrammingError`, and
    any other failure `OperationalError`. Both are a `DatabaseError` and an `XAError`, with its `code`.

    If `tpc_commit()` or `tpc_rollback()` cannot reach the broker after a prepare, repeat it with the id. PEP 249 has no
    `forget`, so after a heuristic outcome use `pyxams forget`.
    """

    Error, DatabaseError, OperationalError, ProgrammingError = Error, DatabaseError, OperationalError, ProgrammingError

    def __init__(self, session: Session) -> None:
        if not isinstance(session, Session):
            raise UsageError(f"expected a session from xa_session(), not {type(session).__name__}")
        self.session = session
        self._xa = transacted(session)
        self._xid: Xid | None = None
        self._stage = _Stage.WORKING
        self._read_only = False

    def xid(self, format_id: int, global_transaction_id: str, branch_qualifier: str) -> tuple[int, str, str]:
        """A transaction id. Each text has at most 64 bytes in UTF-8."""
        return _from_xid(_to_xid((format_id, global_transaction_id, branch_qualifier)))

    def tpc_begin(self, xid: Sequence[Any] | Xid) -> None:
        """Start a branch, in which the session then sends and receives."""
        self._check_outside("tpc_begin")
        branch = _to_xid(xid)
        with _translating():
            self._xa.start(branch, codes.TMNOFLAGS)
        self._xid, self._stage, self._read_only = branch, _Stage.WORKING, False

    def tpc_prepare(self) -> None:
        """Vote yes, or raise. After an error, call `tpc_rollback`."""
        xid = self._current("tpc_prepare", _Stage.WORKING)
        self._stage = _Stage.REFUSED
        with _translating():
            self._xa.end(xid, codes.TMSUCCESS)
            self._read_only = self._xa.prepare(xid) == codes.XA_RDONLY
        self._stage = _Stage.PREPARED

    def tpc_commit(self, xid: Sequence[Any] | Xid | None = None) -> None:
        """Commit this connection's transaction, in one phase if it is not prepared; or, in recovery, that of `xid`."""
        if xid is not None:
            self._check_outside("tpc_commit with an id")
            with _translating():
                self._xa.commit(_to_xid(xid), False)
            return
        own = self._current("tpc_commit", _Stage.WORKING, _Stage.PREPARED)
        one_phase = self._stage is _Stage.WORKING
        with _translating():
            if one_phase:
                self._stage = _Stage.REFUSED
                self._xa.end(own, codes.TMSUCCESS)
            # From here on a failure may hide a commit, so tpc_rollback() must not claim to undo it.
            self._xid = None
            try:
                if not self._read_only:
                    self._xa.commit(own, one_phase)
            except XAError as error:
                if codes.is_rollback(error.code):
                    self._xid, self._stage = own, _Stage.ROLLED_BACK
                raise

    def tpc_rollback(self, xid: Sequence[Any] | Xid | None = None) -> None:
        """Roll back this connection's transaction; or, in recovery, that of `xid`."""
        if xid is not None:
            self._check_outside("tpc_rollback with an id")
            with _translating():
                self._xa.rollback(_to_xid(xid))
            return
        own = self._current("tpc_rollback", *_Stage)
        self._xid = None
        if self._read_only or self._stage is _Stage.ROLLED_BACK:
            return
        if self._stage is _Stage.WORKING:
            with contextlib.suppress(XAError):
                self._xa.end(own, codes.TMFAIL)
        with _translating():
            try:
                self._xa.rollback(own)
            except XAError as error:
                never_prepared = error.code == codes.XAER_NOTA and self._stage is not _Stage.PREPARED
                if not (never_prepared or codes.is_rollback(error.code)):
                    raise

    def tpc_recover(self) -> list[tuple[int, str, str]]:
        """The ids of the prepared branches, and of those with a heuristic outcome."""
        with _translating():
            return [_from_xid(xid) for xid in self._xa.recover(codes.TMSTARTRSCAN | codes.TMENDRSCAN)]

    def commit(self) -> None:
        """Outside a two-phase transaction an XA session has no work, so there this does nothing."""
        self._check_outside("commit")
        if self._xa.allows_local:
            self.session.commit()

    def rollback(self) -> None:
        """Like `commit`, this is for local work only, and raises inside a two-phase transaction."""
        self._check_outside("rollback")
        if self._xa.allows_local:
            self.session.rollback()

    def close(self) -> None:
        """Close the session. A prepared branch stays, and any other rolls back."""
        if self._xid is not None and self._stage is not _Stage.PREPARED:
            with contextlib.suppress(XAError, TransactionStateError):
                self.tpc_rollback()
        self.session.close()

    def _check_outside(self, call: str) -> None:
        if self._xid is not None and self._stage is not _Stage.ROLLED_BACK:
            raise ProgrammingError(
                codes.XAER_PROTO, f"cannot call {call} in branch {self._xid}; call tpc_commit() or tpc_rollback()"
            )

    def _current(self, call: str, *allowed: _Stage) -> Xid:
        if self._xid is None:
            raise ProgrammingError(codes.XAER_PROTO, f"cannot call {call} outside a two-phase transaction")
        if self._stage not in allowed:
            raise ProgrammingError(codes.XAER_PROTO, f"cannot call {call}: branch {self._xid} is {self._stage.value}")
        return self._xid
