"""The threads that do the waiting. They have no limit, since a commit must never queue behind a lock's waiters."""

import os
import queue
import threading
from collections.abc import Callable

_IDLE_SECONDS = 2.0

# What it gives back is called once its thread is free again, so that whoever that wakes can have the same thread.
Chore = Callable[[], Callable[[], object] | None]


class _Crew:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._idle: list[queue.SimpleQueue[Chore | None]] = []
        self._lock = threading.Lock()
        self._shift = 0

    def start(self, chore: Chore) -> None:
        with self._lock:
            tray = self._idle.pop() if self._idle else None
        if tray is None:
            tray = queue.SimpleQueue()
            threading.Thread(target=self._work, args=(tray, self._shift), name="pyxams aio", daemon=True).start()
        tray.put(chore)

    def send_home(self) -> None:
        """Each of today's threads ends as soon as it is free."""
        with self._lock:
            self._shift += 1
            while self._idle:
                self._idle.pop().put(None)

    def _work(self, tray: queue.SimpleQueue[Chore | None], shift: int) -> None:
        while self._do(self._await_chore(tray), tray, shift):
            pass

    def _await_chore(self, tray: queue.SimpleQueue[Chore | None]) -> Chore | None:
        while True:
            try:
                return tray.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                with self._lock:
                    if tray in self._idle:
                        self._idle.remove(tray)
                        return None

    def _do(self, chore: Chore | None, tray: queue.SimpleQueue[Chore | None], shift: int) -> bool:
        if chore is None:
            return False
        afterwards = chore()
        with self._lock:
            if stays := shift == self._shift:
                self._idle.append(tray)
        if afterwards is not None:
            afterwards()
        return stays


crew = _Crew()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=crew.reset)
