"""One participant's part in a global transaction, up to its vote."""

import contextlib
import threading
from enum import IntEnum
from functools import partial

from pyxams.calls import ran
from pyxams.errors import Error
from pyxams.manager.commit.participant import Inspector, Participant
from pyxams.manager.commit.states import IN_DOUBT, BranchState, move
from pyxams.manager.log import records
from pyxams.manager.log.records import Entry
from pyxams.xa import codes
from pyxams.xa.codes import XAError


class Position(IntEnum):
    """The order of voting and of committing."""

    # Likelier to refuse, and a message that is rolled back after its prepare loses its place. Committing first,
    # it lets whoever gets an output see the rows.
    DATABASE = 0
    OTHER = 1
    LAST_RESOURCE = 2


class Branch:
    """With no `participant`, another process prepared it."""

    def __init__(self, entry: Entry, participant: Participant | None = None) -> None:
        self.entry = entry
        self.xid = entry.xid
        self.participant = participant
        if participant is not None:
            # The same, for code that knows that there is one.
            self.local = participant
        # A database's, once its branch has started.
        self.inspector: Inspector | None = None
        self.state = BranchState.ACTIVE if participant else BranchState.PREPARED
        # As the log spells it, once it is read-only or finished.
        self.outcome: str | None = None
        # A thread may need its session back while another commits.
        self._ending = threading.RLock()

    @property
    def in_doubt(self) -> bool:
        return self.state in IN_DOUBT

    def position(self) -> Position:
        if self.inspector is None:
            return Position.OTHER
        return Position.LAST_RESOURCE if self.local.last_resource and self.inspector.used else Position.DATABASE

    def move(self, state: BranchState, outcome: str | None = None) -> None:
        self.state, self.outcome = move(self.state, state), outcome

    def rejoin(self) -> None:
        if self.state is not BranchState.ACTIVE:
            self.local.xa.start(self.xid, codes.TMRESUME if self.state is BranchState.SUSPENDED else codes.TMJOIN)
            self.move(BranchState.ACTIVE)

    def end(self, flags: int = codes.TMSUCCESS) -> None:
        after = BranchState.SUSPENDED if flags == codes.TMSUSPEND else BranchState.IDLE
        with self._ending:
            if self.state is not after and self.state in (BranchState.ACTIVE, BranchState.SUSPENDED):
                try:
                    ran(self.local.xa.end(self.xid, flags), "a resource's end")  # type: ignore[func-returns-value]
                except Error:
                    # A refusal unties it too. An interrupt may not have, so then the rollback ends it again.
                    self.move(BranchState.IDLE)
                    raise
                self.move(after)

    def prepare(self) -> None:
        self.move(BranchState.PREPARING)
        try:
            vote = ran(self.local.xa.prepare(self.xid), "a resource's prepare")
        except XAError as error:
            if codes.is_rollback(error.code):
                self.move(BranchState.IDLE)
            raise
        if type(vote) is bool or vote not in (codes.XA_OK, codes.XA_RDONLY):
            raise XAError(codes.XAER_RMERR, f"prepare of branch {self.xid} gave {vote!r}, which is no vote")
        if vote == codes.XA_RDONLY:
            self.move(BranchState.READ_ONLY, records.COMMITTED)
            return
        if self.inspector:
            self.entry = self.entry._replace(evidence=self.inspector.evidence)
        self.move(BranchState.PREPARED)

    def undo(self) -> None:
        """Roll back what was never prepared. A resource that cannot be told does so by itself."""
        for step in (partial(self.end, codes.TMFAIL), partial(self.local.xa.rollback, self.xid)):
            try:
                step()
            except Error:
                pass
            except Exception:
                # That was no answer of XA's, and may have been an interrupt.
                with contextlib.suppress(Exception):
                    step()
        self.move(BranchState.FINISHED, records.ROLLED_BACK)

    def release(self) -> None:
        if self.participant and self.participant.release:
            self.participant.release(self.xid)
