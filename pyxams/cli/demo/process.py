"""Starting a worker, hearing from it, and killing it."""

import contextlib
import queue
import subprocess
import sys
import threading
from pathlib import Path

from pyxams.errors import Error

PATIENCE = 30.0


class WorkerProcess:
    """`activity` gets the worker each time that it starts on an order."""

    def __init__(
        self, role: str, url: str, folder: Path, activity: "queue.SimpleQueue[WorkerProcess] | None" = None
    ) -> None:
        # With -P, no file in the user's folder is taken for a module.
        command = [sys.executable, "-P", str(Path(__file__).with_name("workers.py")), role, url, str(folder)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._first: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, args=[activity or queue.SimpleQueue()], daemon=True)
        self._reader.start()
        self.pid = self._process.pid

    def first_line(self) -> str:
        with contextlib.suppress(queue.Empty):
            if line := self._first.get(timeout=PATIENCE):
                return line
        raise Error("a worker did not start")

    def kill(self) -> None:
        self._process.kill()
        self._reader.join()
        self._process.__exit__(None, None, None)

    def _read(self, activity: "queue.SimpleQueue[WorkerProcess]") -> None:
        assert self._process.stdout is not None
        self._first.put(self._process.stdout.readline().strip())
        for _ in self._process.stdout:
            activity.put(self)
