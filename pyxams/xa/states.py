"""The legal transitions of a branch, as data, and the checks of an XA call's arguments.

A cell holds the next state or an XA error code; a missing cell is XAER_PROTO. ROLLBACK_ONLY answers
with XA_RBROLLBACK here, and a resource that knows a better reason gives that code instead.
"""

import math
from enum import Enum

from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid


class _Key(Enum):
    # Enum's own hash is written in Python, and every XA call looks these up.
    __hash__ = object.__hash__


class State(_Key):
    UNKNOWN = "unknown"
    ACTIVE = "active"
    SUSPENDED = "suspended"
    IDLE = "idle"
    ROLLBACK_ONLY = "rollback-only"
    PREPARED = "prepared"
    HEURISTIC = "heuristic"


class Call(_Key):
    START = "start"
    JOIN = "join"
    RESUME = "resume"
    END = "end"
    SUSPEND = "suspend"
    FAIL = "fail"
    PREPARE = "prepare"
    COMMIT = "commit"
    COMMIT_ONE_PHASE = "commit in one phase"
    ROLLBACK = "roll back"
    FORGET = "forget"


TRANSITIONS: dict[State, dict[Call, State | int]] = {
    State.UNKNOWN: {**dict.fromkeys(Call, codes.XAER_NOTA), Call.START: State.ACTIVE},
    State.ACTIVE: {
        Call.START: codes.XAER_DUPID,
        Call.JOIN: State.ACTIVE,
        Call.END: State.IDLE,
        Call.SUSPEND: State.SUSPENDED,
        Call.FAIL: State.ROLLBACK_ONLY,
    },
    State.SUSPENDED: {
        Call.START: codes.XAER_DUPID,
        Call.JOIN: State.ACTIVE,
        Call.RESUME: State.ACTIVE,
        Call.END: State.IDLE,
        Call.FAIL: State.ROLLBACK_ONLY,
    },
    State.IDLE: {
        Call.START: codes.XAER_DUPID,
        Call.JOIN: State.ACTIVE,
        Call.PREPARE: State.PREPARED,
        Call.COMMIT_ONE_PHASE: State.UNKNOWN,
        Call.ROLLBACK: State.UNKNOWN,
    },
    State.ROLLBACK_ONLY: {
        Call.START: codes.XAER_DUPID,
        **dict.fromkeys(
            (Call.JOIN, Call.RESUME, Call.END, Call.SUSPEND, Call.FAIL, Call.PREPARE, Call.COMMIT_ONE_PHASE),
            codes.XA_RBROLLBACK,
        ),
        Call.ROLLBACK: State.UNKNOWN,
    },
    State.PREPARED: {Call.START: codes.XAER_DUPID, Call.COMMIT: State.UNKNOWN, Call.ROLLBACK: State.UNKNOWN},
    # Commit and rollback change nothing here: the resource reports the outcome that it has stored.
    State.HEURISTIC: {
        Call.START: codes.XAER_DUPID,
        Call.COMMIT: State.HEURISTIC,
        Call.ROLLBACK: State.HEURISTIC,
        Call.FORGET: State.UNKNOWN,
    },
}

_START_FLAGS = {codes.TMNOFLAGS: Call.START, codes.TMJOIN: Call.JOIN, codes.TMRESUME: Call.RESUME}
_END_FLAGS = {codes.TMSUCCESS: Call.END, codes.TMSUSPEND: Call.SUSPEND, codes.TMFAIL: Call.FAIL}


def advance(xid: Xid, state: State, call: Call) -> State:
    """The state after the call, or the XAError that the call must raise."""
    cell = TRANSITIONS[state].get(call, codes.XAER_PROTO)
    if isinstance(cell, State):
        return cell
    raise XAError(cell, f"cannot {call.value} branch {xid}: it is {state.value}")


def check_xid(xid: object) -> None:
    if not isinstance(xid, Xid):
        raise XAError(codes.XAER_INVAL, f"expected a pyxams.Xid, not {type(xid).__name__}")


def start_call(flags: int) -> Call:
    if not isinstance(flags, int) or flags not in _START_FLAGS:
        raise XAError(codes.XAER_INVAL, f"start takes TMNOFLAGS, TMJOIN or TMRESUME, not {flags!r}")
    return _START_FLAGS[flags]


def end_call(flags: int) -> Call:
    if not isinstance(flags, int) or flags not in _END_FLAGS:
        raise XAError(codes.XAER_INVAL, f"end takes TMSUCCESS, TMSUSPEND or TMFAIL, not {flags!r}")
    return _END_FLAGS[flags]


def commit_call(one_phase: int) -> Call:
    """Managers written against the C interface pass TMONEPHASE where others pass True."""
    if one_phase not in (False, True, codes.TMONEPHASE):
        raise XAError(codes.XAER_INVAL, f"one_phase is True, False or TMONEPHASE, not {one_phase!r}")
    return Call.COMMIT_ONE_PHASE if one_phase else Call.COMMIT


def starts_scan(flags: int) -> bool:
    if not isinstance(flags, int) or flags & ~(codes.TMSTARTRSCAN | codes.TMENDRSCAN):
        raise XAError(codes.XAER_INVAL, f"recover takes TMSTARTRSCAN, TMENDRSCAN or TMNOFLAGS, not {flags!r}")
    return bool(flags & codes.TMSTARTRSCAN)


def check_timeout(seconds: float) -> None:
    if not isinstance(seconds, (int, float)) or not 0 <= seconds < math.inf:
        raise XAError(codes.XAER_INVAL, f"a timeout is 0 or more seconds, not {seconds!r}")
