"""Letting a suspect message run alone in its process, so that a death is known to be its doing."""

import os
import threading
import time
from collections.abc import Callable

_POLL = 0.01
# Neither side waits longer for the other, since one handler may be waiting for another's reply.
_PATIENCE = 60.0


class Gate:
    """A runner enters for a number of seconds, after which it is taken to be stuck and nobody waits for it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._running: dict[object, float] = {}
        self._suspect: object = None
        self._others_wait_until = self._suspects_wait_until = 0.0
        self._lock = threading.Lock()

    def enter(self, runner: object, seconds: float, stopping: Callable[[], bool]) -> bool:
        """False if told to stop first. It takes no lock: each side shows itself, and then looks for the other."""
        while True:
            self._running[runner] = (now := time.monotonic()) + seconds
            if self._suspect is None or now > self._others_wait_until:
                return True
            del self._running[runner]
            if stopping():
                return False
            time.sleep(_POLL)

    def enter_alone(self, runner: object, seconds: float, stopping: Callable[[], bool]) -> bool:
        while not self._claim(runner, seconds):
            if stopping():
                return False
            time.sleep(_POLL)
        deadline = time.monotonic() + _PATIENCE
        while (now := time.monotonic()) < deadline and any(now < each for each in self._running.copy().values()):
            if stopping():
                self.leave(runner)
                return False
            time.sleep(_POLL)
        self._others_wait_until, self._suspects_wait_until = now + min(seconds, _PATIENCE), now + seconds
        return True

    def leave(self, runner: object) -> None:
        self._running.pop(runner, None)
        if self._suspect is runner:
            self._suspect = None

    def _claim(self, runner: object, seconds: float) -> bool:
        with self._lock:
            if self._suspect is not None and time.monotonic() < self._suspects_wait_until:
                return False
            self._others_wait_until = self._suspects_wait_until = time.monotonic() + _PATIENCE + seconds
            self._suspect = runner
            return True


gate = Gate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=gate.reset)
