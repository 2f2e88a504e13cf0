"""A global transaction, as far as the protocol needs to know it."""

import time

from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.site import Site
from pyxams.manager.commit.states import BranchState, Status, move
from pyxams.manager.log import xids
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.log.log import Incarnation
from pyxams.manager.log.records import Record
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid


class GlobalTransaction:
    """With no `incarnation`, another process began it and decides. This one then has a `remote_id` in it."""

    def __init__(
        self, site: Site, id: str, timeout: float, incarnation: Incarnation | None, superior: Xid | None = None
    ) -> None:
        self.site = site
        self.id = id
        self.timeout = timeout
        self.deadline = time.monotonic() + timeout
        self.incarnation = incarnation
        self.remote_id = "" if incarnation else xids.new_id()
        self.superior = superior
        self.status = Status.ACTIVE
        self.branches: list[Branch] = []
        # A token was given out, so other processes may have branches too.
        self.shared = False
        # Those that have rows of it, to delete when it is finished.
        self.ledgers: set[Ledger] = set()
        # Why it could not be decided, if every vote was yes.
        self.hindrance = ""

    @property
    def owner(self) -> Incarnation:
        assert self.incarnation is not None
        return self.incarnation

    def move(self, status: Status) -> None:
        self.status = move(self.status, status)

    def undecided(self, hindrance: str = "") -> None:
        """It is certain that nothing was decided, and that nothing can be."""
        self.hindrance = hindrance
        self.move(Status.COMPLETING)

    def having(self, state: BranchState) -> list[Branch]:
        return [branch for branch in self.branches if branch.state is state]

    def record(self, state: str, branches: list[Branch]) -> Record:
        entries = {branch.xid: branch.entry for branch in branches}
        return Record(self.id, self.site.name, str(self.superior or ""), state, entries)

    def overdue(self) -> XAError | None:
        if time.monotonic() < self.deadline:
            return None
        return XAError(codes.XA_RBTIMEOUT, f"the transaction passed its timeout of {self.timeout:.3g} s")

    def veto(self) -> BaseException | None:
        """Why it must not commit, whatever the votes."""
        return self.overdue()

    def before_rollback(self, cause: BaseException | None) -> None:
        """For the layer above, which asks whose fault it is."""
