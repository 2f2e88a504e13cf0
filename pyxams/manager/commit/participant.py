"""What the protocol asks of a resource: the verbs of XA, and some powers that it may have besides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from pyxams.databases.link import Statement
from pyxams.manager.log.ledger import Ledger
from pyxams.xa.codes import XAError
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid


class Inspector(Protocol):
    """Sees the statements of one branch."""

    # Set by a yes vote, for a `Witness` to go by.
    evidence: str
    used: bool

    def fault(self) -> XAError | None:
        """Why the branch cannot commit, if anything is known against it."""

    def has_worked(self) -> bool:
        """Bring `used` up to date."""

    def only_read(self) -> bool:
        """Whether it may not write, and so can take no marker."""

    def is_cut_off(self) -> bool:
        """Whether it has lost its server."""

    def hang_up(self) -> str:
        """How its connection ended under it, if it did."""

    def chose_read_only(self) -> bool:
        """Whether a refusal to write may be the application's own doing."""

    def may_have_waited_for_recovery(self) -> bool:
        """Whether a statement may have run out of time on the lock of a branch in doubt. It may ask the server."""


class Witness(Protocol):
    """Can tell how a branch ended after it is gone."""

    def fate(self, identity: str, evidence: str) -> bool | None:
        """Whether it committed, or None if nothing tells."""

    def has_taken_over(self, xid: Xid, evidence: str) -> bool:
        """Whether it now answers for the store that prepared the branch, under another identity."""

    def may_misreport(self, xid: Xid) -> bool:
        """Whether its OK to a commit needs checking."""


class LastResource(NamedTuple):
    """Does not prepare, but can commit its work and a decision in one transaction."""

    ledger: Ledger
    commit_with: Callable[[Xid, Sequence[Statement]], None]


@dataclass(slots=True)
class Participant:
    xa: XAResource
    # Which store it reaches now.
    identify: Callable[[], object] | None = None
    witness: Witness | None = None
    last_resource: LastResource | None = None
    # Let go of a prepared branch, for any process to finish.
    release: Callable[[Xid], None] | None = None
    # The coming rollback is not the fault of the branch's inputs.
    excuse: Callable[[Xid], None] | None = None
    # As `excuse`, for one that can be told the whole of why.
    explain: Callable[[Xid, object], None] | None = None
    # Make a savepoint. It is left by calling the result, with True to undo what came after it.
    savepoint: Callable[[Xid], Callable[[bool], None]] | None = None

    def identity(self, resource: str) -> str:
        """One that does not tell its store is known by its name, if it has one."""
        return str(self.identify()) if self.identify else resource and f"named:{resource}"
