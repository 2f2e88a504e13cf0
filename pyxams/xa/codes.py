"""Flags and return codes, with their X/Open numbers, and the error that carries a code."""

from typing import Any, Final

from pyxams.errors import Error

TMNOFLAGS: Final = 0
TMJOIN: Final = 0x00200000
TMENDRSCAN: Final = 0x00800000
TMSTARTRSCAN: Final = 0x01000000
TMSUSPEND: Final = 0x02000000
TMSUCCESS: Final = 0x04000000
TMRESUME: Final = 0x08000000
TMFAIL: Final = 0x20000000
TMONEPHASE: Final = 0x40000000

XA_OK: Final = 0
XA_RDONLY: Final = 3
XA_RETRY: Final = 4
XA_HEURMIX: Final = 5
XA_HEURRB: Final = 6
XA_HEURCOM: Final = 7
XA_HEURHAZ: Final = 8
XA_NOMIGRATE: Final = 9

XA_RBROLLBACK: Final = 100
XA_RBCOMMFAIL: Final = 101
XA_RBDEADLOCK: Final = 102
XA_RBINTEGRITY: Final = 103
XA_RBOTHER: Final = 104
XA_RBPROTO: Final = 105
XA_RBTIMEOUT: Final = 106
XA_RBTRANSIENT: Final = 107

XAER_ASYNC: Final = -2
XAER_RMERR: Final = -3
XAER_NOTA: Final = -4
XAER_INVAL: Final = -5
XAER_PROTO: Final = -6
XAER_RMFAIL: Final = -7
XAER_DUPID: Final = -8
XAER_OUTSIDE: Final = -9

_NAMES = {value: name for name, value in dict(globals()).items() if name.startswith(("XA_", "XAER_"))}

HEURISTIC_CODES: Final = {
    "heuristic-commit": XA_HEURCOM,
    "heuristic-rollback": XA_HEURRB,
    "heuristic-mixed": XA_HEURMIX,
    "heuristic-hazard": XA_HEURHAZ,
}


def is_rollback(code: int) -> bool:
    """Whether the code says that the branch is certainly rolled back."""
    return XA_RBROLLBACK <= code <= XA_RBTRANSIENT


class XAError(Error):
    """An XA call failed. `code` is the X/Open number, such as `XAER_NOTA`."""

    def __init__(self, code: int, message: str = "") -> None:
        name = _NAMES.get(code, f"XA code {code}")
        super().__init__(f"{name}: {message}" if message else name)
        self.code = code
        self._message = message

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self._message)


def detail_of(error: XAError) -> str:
    """The text without the code's name, for raising it again as another class."""
    return error._message  # noqa: SLF001
