"""Noticing that the source has changed. It polls, which also works on a folder that a container has mounted."""

import contextlib
import os
import time

_EVERY = 0.5
_SKIPPED = ("__pycache__", "node_modules", "site-packages")


class Sources:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._seen = self._look()
        self._due = 0.0

    def changed(self) -> str | None:
        """A file that is new, changed or gone since the last call."""
        if (began := time.monotonic()) < self._due:
            return None
        before, self._seen = self._seen, self._look()
        # A large tree must not keep a core busy.
        self._due = time.monotonic() + max(_EVERY, 5 * (time.monotonic() - began))
        return min((path for path, _ in before.items() ^ self._seen.items()), default=None)

    def _look(self) -> dict[str, tuple[int, int]]:
        found = {}
        for parent, folders, files in os.walk(self._folder):
            is_environment = "pyvenv.cfg" in files and parent != self._folder
            folders[:] = [] if is_environment else [name for name in folders if name[0] != "." and name not in _SKIPPED]
            for path in (os.path.join(parent, name) for name in files if name.endswith((".py", ".toml"))):
                with contextlib.suppress(OSError):
                    status = os.stat(path)
                    found[os.path.relpath(path, self._folder)] = (status.st_mtime_ns, status.st_size)
        return found
