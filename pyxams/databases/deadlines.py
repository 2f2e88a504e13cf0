"""One thread that watches every timeout of the process. Setting and cancelling one wakes nobody, as a rule."""

import math
import os
import threading
import time
from collections.abc import Callable


class _Deadlines:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._due: dict[object, tuple[float, Callable[[], None]]] = {}
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._next = math.inf
        self._started = False

    def set(self, key: object, deadline: float, action: Callable[[], None]) -> None:
        """Run `action` on a thread of its own when `time.monotonic()` passes the deadline."""
        with self._lock:
            self._due[key] = (deadline, action)
            if deadline < self._next:
                self._next = deadline
                self._changed.notify()
            if not self._started:
                threading.Thread(target=self._watch, name="pyxams deadlines", daemon=True).start()
                self._started = True

    def cancel(self, key: object) -> None:
        with self._lock:
            self._due.pop(key, None)

    def _watch(self) -> None:
        with self._lock:
            while True:
                now = time.monotonic()
                if now >= self._next:
                    self._fire(now)
                self._changed.wait(min(3600.0, self._next - now))

    def _fire(self, now: float) -> None:
        for key in [key for key, (deadline, _) in self._due.items() if deadline <= now]:
            threading.Thread(target=self._due.pop(key)[1], name="pyxams timeout", daemon=True).start()
        self._next = min((deadline for deadline, _ in self._due.values()), default=math.inf)


deadlines = _Deadlines()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=deadlines.reset)
