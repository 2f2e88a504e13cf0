"""The settings with which PostgreSQL itself ends a transaction at its deadline. No I/O.

None of the statements takes a snapshot, so the application's first one can still be SET TRANSACTION.
"""

import functools
import math
import re
from collections.abc import Sequence

from pyxams.databases.link import GRACE

_UNITS = {"": 1, "ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
_WHOLE = "transaction_timeout"
_MOST = 2**31 - 1
_SLACK = 0.02


class Limits:
    """A limit that the session has already is never raised."""

    def __init__(self, version: int, *, on_linux: bool) -> None:
        # The third is for a server that is sending rows to a client that has stopped reading.
        self._names = ["idle_in_transaction_session_timeout", "statement_timeout", *["tcp_user_timeout"] * on_linux]
        # The others start again with each statement. This one's timer does so only after it has been off.
        self._names += [_WHOLE] * (version >= 170000)
        self._restart = [f"SET LOCAL {_WHOLE} = 0"] * (version >= 170000)
        self.showing = [f"SHOW {name}" for name in self._names]
        # The session's own, as last shown.
        self._expected: Sequence[bytes | None] = [b"0"] * len(self._names)
        self._seconds = -math.inf
        self._opened_with: object = None
        self._opening: list[str] = []

    def opening(self, seconds: float) -> list[str]:
        # A worker's transactions all have about the same time left.
        if not 0 <= self._seconds - seconds < _SLACK or self._opened_with is not self._expected:
            self._seconds, self._opened_with = seconds + _SLACK / 2, self._expected
            self._opening = [*self._restart, *self.setting(self._expected, self._seconds)]
        return self._opening

    def corrections(self, shown: Sequence[bytes | None] | None, seconds: float) -> list[str]:
        """What is left to run after `opening`, given any answers to `showing` and the time that is really left."""
        shown = shown or self._expected
        if shown == self._expected and abs(seconds - self._seconds) < GRACE / 2:
            return []
        self._expected = shown
        return [*self._restart, *self.setting(shown, seconds)]

    def setting(self, shown: Sequence[bytes | None], seconds: float) -> list[str]:
        ours = round(min(_MOST, 1000 * (seconds + GRACE)))
        return [
            f"SET LOCAL {name} = {min(_milliseconds(own) or ours, ours)}"
            for name, own in zip(self._names, shown, strict=True)
        ]


@functools.lru_cache(maxsize=64)
def _milliseconds(shown: bytes | None) -> int:
    match = re.fullmatch(r"([0-9]+)(\w*)", (shown or b"").decode())
    return int(match[1]) * _UNITS.get(match[2], 1) if match else 0
