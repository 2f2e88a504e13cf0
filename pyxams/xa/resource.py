"""What a transaction manager asks of a resource, and what a resource tells of a branch."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from pyxams.xa.codes import TMENDRSCAN, TMNOFLAGS, TMSTARTRSCAN, TMSUCCESS
from pyxams.xa.xid import Xid


@dataclass(frozen=True, slots=True, kw_only=True)
class BranchInfo:
    """What `find` knows of a branch. A field is None where the resource does not tell.

    `state` is active, suspended, idle, rollback-only, prepared, or heuristic-commit, -rollback, -mixed or -hazard.
    `sends` and `receives` are counts; `outputs` and `inputs` are the messages themselves.
    """

    xid: Xid
    state: str
    name: str | None = None
    age_seconds: float | None = None
    sends: int | None = None
    receives: int | None = None
    outputs: tuple[Any, ...] | None = None
    inputs: tuple[Any, ...] | None = None


@runtime_checkable
class XAResource(Protocol):
    """A participant in two-phase commit. Every failure is an `XAError`.

    It has a `code`, and keeps the broker's own words. A flag that a call does not take is XAER_INVAL, an unknown xid is
    XAER_NOTA, and a call out of order is XAER_PROTO and changes nothing.
    """

    def start(self, xid: Xid, flags: int = TMNOFLAGS) -> None:
        """Tie the session to a new branch, or to a known one with TMJOIN or TMRESUME.

        Any session of this process for which `is_same_rm` holds can join an unprepared branch. A branch receives on one
        connection only, and the sends of other connections' sessions leave through that one.

        It fails with XAER_DUPID if this process or its journal knows the xid, XAER_OUTSIDE if local work is pending,
        XAER_RMERR where the branch could not be recovered, and `XA_RB*` if it is rollback-only.
        """

    def end(self, xid: Xid, flags: int = TMSUCCESS) -> None:
        """Untie the session: for good, for now (TMSUSPEND), or leaving the branch rollback-only (TMFAIL).

        After `XA_RB*` the session is untied all the same. TMSUCCESS also ends a suspended branch.
        """

    def prepare(self, xid: Xid) -> int:
        """Vote. XA_OK promises that the branch can commit after any crash; XA_RDONLY means it is finished.

        After XA_OK its inputs are hidden and its outputs invisible. After `XA_RB*` it is rolled back and gone, as with
        XA_RBCOMMFAIL if its connection was lost. After XAER_RMFAIL it is rolled back, or `recover` lists it.
        """

    def commit(self, xid: Xid, one_phase: bool = False) -> None:
        """Commit a prepared branch, or an ended one in one phase. After XA_RETRY or XAER_RMFAIL, ask again.

        Any connection or process can commit a prepared branch, and may get `XA_HEUR*`. In one phase, `XA_RB*` means
        that it rolled back, and XAER_RMFAIL that the outcome is unknown. TMONEPHASE is accepted in place of True.
        """

    def rollback(self, xid: Xid) -> None:
        """Undo an ended or prepared branch.

        Its inputs come again. It may fail with `XA_HEUR*`. After XAER_RMFAIL, ask again.
        """

    def forget(self, xid: Xid) -> None:
        """Drop a heuristic outcome. Any other branch stays untouched."""

    def recover(self, flags: int = TMSTARTRSCAN | TMENDRSCAN) -> list[Xid]:
        """List every prepared and heuristic branch, or fail: the list is never short.

        Without TMSTARTRSCAN the list is empty. XAER_RMFAIL means that it might be short, and XAER_RMERR that a right is
        missing.
        """

    def find(self, xid: Xid) -> BranchInfo | None:
        """Describe a branch, or give None if there certainly is none."""

    def is_same_rm(self, other: "XAResource") -> bool:
        """Whether both reach one store, so that either can join or finish the other's branches.

        The spelling of the URL does not matter. The protocol does, and over STOMP so do the name and the user.
        """

    def get_transaction_timeout(self) -> float:
        """The seconds that a new branch has to prepare."""

    def set_transaction_timeout(self, seconds: float) -> bool:
        """Set the timeout of branches started later. 0 restores the default.

        That is 300 s. A branch that is not prepared by then rolls back with no further call, and its next call gives
        XA_RBTIMEOUT. Its consumer lets go of its inputs as soon as no other open branch holds a message of that
        consumer. A prepared branch never times out.
        """
