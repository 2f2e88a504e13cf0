"""The states of a global transaction and of its branches, and every move between them. No I/O."""

from enum import Enum, StrEnum, auto
from typing import TypeVar


class Status(StrEnum):
    ACTIVE = "active"
    # Only shown, for an active one that can no longer commit.
    ROLLBACK_ONLY = "rollback-only"
    # It takes no more work, and may still be rolled back.
    COMPLETING = "completing"
    # A decision or a vote may be on its way. The application sees "completing".
    DECIDING = "deciding"
    # It has voted yes, and another manager or process decides.
    PREPARED = "prepared"
    COMMITTED = "committed"
    ROLLED_BACK = "rolled-back"
    UNKNOWN = "unknown"
    HEURISTIC_COMMIT = "heuristic-commit"
    HEURISTIC_ROLLBACK = "heuristic-rollback"
    HEURISTIC_MIXED = "heuristic-mixed"
    HEURISTIC_HAZARD = "heuristic-hazard"

    __repr__ = str.__repr__

    def __reduce_ex__(self, _: object) -> tuple[type[str], tuple[str]]:
        # A stored pickle must not depend on where this class lives.
        return str, (self.value,)


class BranchState(Enum):
    ACTIVE = auto()
    SUSPENDED = auto()
    IDLE = auto()
    # Asked to prepare, with no clear answer yet. From here on it may outlive this process.
    PREPARING = auto()
    PREPARED = auto()
    # A commit may have left, so a later "no such branch" can be our own doing.
    COMMITTING = auto()
    READ_ONLY = auto()
    FINISHED = auto()
    LEFT_TO_RECOVERY = auto()

    # Enum's own is written in Python.
    __hash__ = object.__hash__


_S, _B = Status, BranchState
_HEURISTIC = {_S.HEURISTIC_COMMIT, _S.HEURISTIC_ROLLBACK, _S.HEURISTIC_MIXED, _S.HEURISTIC_HAZARD}

# A state with no row is final.
MOVES: dict[Enum, set[Status] | set[BranchState]] = {
    _S.ACTIVE: {_S.COMPLETING},
    _S.COMPLETING: {_S.DECIDING, _S.ROLLED_BACK},
    # The only way to a rollback is back through COMPLETING, on proof that nothing was decided and nothing can be.
    _S.DECIDING: {_S.COMMITTED, _S.PREPARED, _S.UNKNOWN, _S.COMPLETING},
    _S.PREPARED: {_S.COMMITTED, _S.ROLLED_BACK},
    _S.COMMITTED: _HEURISTIC,
    _S.ROLLED_BACK: _HEURISTIC,
    _B.ACTIVE: {_B.SUSPENDED, _B.IDLE, _B.FINISHED},
    _B.SUSPENDED: {_B.ACTIVE, _B.IDLE, _B.FINISHED},
    _B.IDLE: {_B.ACTIVE, _B.PREPARING, _B.PREPARED, _B.READ_ONLY, _B.FINISHED},
    _B.PREPARING: {_B.PREPARED, _B.READ_ONLY, _B.IDLE, _B.FINISHED, _B.LEFT_TO_RECOVERY},
    _B.PREPARED: {_B.COMMITTING, _B.FINISHED, _B.LEFT_TO_RECOVERY},
    _B.COMMITTING: {_B.PREPARED, _B.FINISHED, _B.LEFT_TO_RECOVERY},
}
UNPREPARED = frozenset({_B.ACTIVE, _B.SUSPENDED, _B.IDLE})
IN_DOUBT = frozenset({_B.PREPARING, _B.PREPARED, _B.COMMITTING, _B.LEFT_TO_RECOVERY})

_State = TypeVar("_State", Status, BranchState)


def move(old: _State, new: _State) -> _State:
    if new is not old and (old not in MOVES or new not in MOVES[old]):
        raise AssertionError(f"there is no move from {old.name} to {new.name}")
    return new
