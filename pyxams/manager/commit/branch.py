"""One resource's part in a global transaction, and the meaning of its answers in phase two."""

import contextlib
import logging
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

from pyxams.calls import ran
from pyxams.databases.resource import DatabaseResource
from pyxams.manager.commit.obstacles import OtherStoreError
from pyxams.manager.log import records
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.log.records import Entry
from pyxams.manager.resources.named import identity_of
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import XAResource

if TYPE_CHECKING:
    from pyxams.databases.branch import DatabaseBranch

OUTCOME_OF_CODE = {code: outcome for outcome, code in codes.HEURISTIC_CODES.items()}


logger = logging.getLogger("pyxams.manager")


class Tie(Enum):
    NONE = auto()
    ACTIVE = auto()
    SUSPENDED = auto()


class Branch:
    """`xa` is None for a branch that another process prepared."""

    def __init__(self, entry: Entry, xa: XAResource | None = None) -> None:
        self.entry = entry
        self.xa = xa
        self.tie = Tie.NONE
        # Enlisted by the application, which alone knows when it works; our own sessions tell us.
        self.explicit = False
        # Untied only because the transaction left its thread.
        self.parked = False
        # Set if this is the last resource.
        self.ledger: Ledger | None = None
        self.sql: DatabaseBranch | None = xa.branch if isinstance(xa, DatabaseResource) else None
        # From the moment prepare is called, the branch may outlive this process.
        self.asked = self.prepared = xa is None
        self.outcome: str | None = None
        self.attempts = 0
        self.due = 0.0

    @property
    def local(self) -> Any:
        assert self.xa is not None
        return self.xa

    def rejoin(self) -> None:
        if self.tie is not Tie.ACTIVE:
            self.local.start(self.entry.xid, codes.TMRESUME if self.tie is Tie.SUSPENDED else codes.TMJOIN)
            self.tie, self.parked = Tie.ACTIVE, False

    def end(self, flags: int = codes.TMSUCCESS) -> None:
        if self.tie is Tie.ACTIVE or (self.tie is Tie.SUSPENDED and flags != codes.TMSUSPEND):
            self.tie = Tie.NONE
            ran(self.local.end(self.entry.xid, flags), "a resource's end")
            self.tie = Tie.SUSPENDED if flags == codes.TMSUSPEND else Tie.NONE

    def prepare(self) -> None:
        self.asked = True
        try:
            vote = ran(self.local.prepare(self.entry.xid), "a resource's prepare")
        except XAError as error:
            self.asked = not codes.is_rollback(error.code)
            raise
        if type(vote) is bool or vote not in (codes.XA_OK, codes.XA_RDONLY):
            raise XAError(codes.XAER_RMERR, f"prepare of branch {self.entry.xid} gave {vote!r}, which is no vote")
        self.prepared = vote == codes.XA_OK
        if not self.prepared:
            self.outcome = records.COMMITTED
        elif self.sql is not None:
            self.entry = self.entry._replace(evidence=self.sql.evidence)

    def undo(self) -> None:
        """Roll back what was never prepared. A resource that cannot be told does so by itself."""
        with contextlib.suppress(Exception):
            self.end(codes.TMFAIL)
        with contextlib.suppress(Exception):
            self.local.rollback(self.entry.xid)
        self.outcome = records.ROLLED_BACK

    def release(self) -> None:
        """Leave the prepared branch for any process to finish."""
        if isinstance(self.xa, DatabaseResource):
            self.xa.release(self.entry.xid)


def finish(xa: XAResource, entry: Entry, *, commit: bool, keep_heuristic: bool) -> str | None:
    """Give the outcome, or None if the branch is gone and nothing tells how it ended. After an error, ask again.

    A heuristic outcome that agrees with the decision harms nobody, and is forgotten unless a superior must hear it.
    """
    decided = records.COMMITTED if commit else records.ROLLED_BACK
    doubted = commit and isinstance(xa, DatabaseResource) and xa.may_misreport(entry.xid)
    try:
        verb: Any = xa.commit if commit else xa.rollback
        ran(verb(entry.xid, False) if commit else verb(entry.xid), "a resource's commit or rollback")
    except XAError as error:
        if error.code == codes.XAER_NOTA:
            if commit:
                check_store(xa, entry)
            return fate(xa, entry, commit=commit)
        if codes.is_rollback(error.code):
            return records.HEURISTIC_ROLLBACK if commit else decided
        if error.code not in OUTCOME_OF_CODE:
            raise
        if keep_heuristic or error.code != (codes.XA_HEURCOM if commit else codes.XA_HEURRB):
            return OUTCOME_OF_CODE[error.code]
        forget(xa, entry)
    return (doubted and fate(xa, entry, commit=True)) or decided


def fate(xa: XAResource, entry: Entry, *, commit: bool) -> str | None:
    """The outcome of a branch that is gone, where its resource can tell."""
    try:
        committed = xa.fate(entry.identity, entry.evidence) if isinstance(xa, DatabaseResource) else None
    except XAError as error:
        if error.code != codes.XA_HEURHAZ:
            raise
        if not commit:
            return records.ROLLED_BACK
        logger.error("%s cannot show that branch %s committed: %s", entry.resource, entry.xid, error)
        return records.HAZARD
    if committed is None:
        if commit and entry.evidence:
            # Its silence may be that of another server, which the URL has just come to lead to.
            check_store(xa, entry)
        return None
    if commit:
        return records.COMMITTED if committed else records.HEURISTIC_ROLLBACK
    return records.HEURISTIC_COMMIT if committed else records.ROLLED_BACK


def forget(xa: XAResource, entry: Entry) -> None:
    try:
        xa.forget(entry.xid)
    except XAError as error:
        if error.code != codes.XAER_NOTA:
            raise


def is_store_of(xa: XAResource, identity: str, entry: Entry) -> bool:
    """`identity` is that of `xa`."""
    return identity == entry.identity or (
        isinstance(xa, DatabaseResource) and xa.has_taken_over(entry.xid, entry.evidence)
    )


def check_store(xa: XAResource, entry: Entry) -> None:
    if callable(getattr(xa, "identity", None)) and not is_store_of(xa, identity_of(xa, entry.resource), entry):
        raise OtherStoreError(
            f"{entry.resource or 'the resource'} is not the store that prepared branch {entry.xid}; bring that one back"
        )
