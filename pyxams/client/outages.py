"""Waiting for a server to come back, a little longer each time."""

import logging
import time
from collections.abc import Callable

from pyxams import secrecy


class Outage:
    """Only its first wait is logged as a warning. A wait ends early once `stopping()` is true."""

    def __init__(
        self, what: str, logger: logging.Logger, stopping: Callable[[], bool], *, first: float, longest: float
    ) -> None:
        self._what = what
        self._logger = logger
        self._stopping = stopping
        self._first, self._longest = first, longest
        self._pause = 0.0

    def ride_out(self, error: BaseException) -> None:
        level = logging.DEBUG if self._pause else logging.WARNING
        self._logger.log(level, "waiting for %s: %s", self._what, secrecy.scrub(str(error)))
        self._pause = min(self._longest, 2 * self._pause or self._first)
        deadline = time.monotonic() + self._pause
        while not self._stopping() and time.monotonic() < deadline:
            time.sleep(0.05)

    def end(self) -> None:
        self._pause = 0.0
