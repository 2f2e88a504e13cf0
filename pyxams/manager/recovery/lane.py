"""A job that runs when woken, on a thread that exists only while there is work."""

import threading
import time
from collections.abc import Callable

from pyxams import secrecy

logger = secrecy.logger("pyxams.manager")

_LINGER = 2.0


class Lane:
    """While `job` gives False, it is run again after `pause` seconds."""

    def __init__(self, name: str, job: Callable[[], bool], pause: float) -> None:
        self._name = name
        self._job = job
        self._pause = pause
        # Entered itself, since an interrupt can land inside a Condition's `with` and leave it locked.
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._woken = self._busy = self._stopped = False
        self._thread: threading.Thread | None = None

    def wake(self) -> None:
        with self._lock:
            if self._stopped:
                return
            self._woken = True
            self._changed.notify_all()
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, name=f"pyxams {self._name}", daemon=True)
                self._thread.start()

    def wait(self, deadline: float) -> None:
        """Until the job has run once since it was last woken."""
        with self._lock:
            self._changed.wait_for(lambda: not (self._woken or self._busy), max(0.0, deadline - time.monotonic()))

    def stop(self) -> None:
        with self._lock:
            self._stopped, self._woken = True, False
            self._changed.notify_all()

    def _run(self) -> None:
        done = True
        while True:
            with self._lock:
                if self._thread is not threading.current_thread():
                    # An interrupt cut our start short, and another has taken over.
                    return
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._woken or self._stopped, _LINGER if done else self._pause)
                if self._stopped or (done and not self._woken):
                    self._thread = None
                    return
                self._woken, self._busy = False, True
            try:
                done = self._job()
            except Exception:
                logger.exception("%s failed, and will run again", self._name)
                done = False
