"""A note that outlives the process, made before a suspect message runs. One that is found again names a killer.

The broker's delivery count cannot, since it rises as well for every message that was only prefetched.
"""

import contextlib
import json
import os
import time
from typing import NamedTuple, Protocol

from pyxams.errors import StorageError

VERSION = 1
# For the notes of messages that were finished by someone who did not look.
KEPT_SECONDS = 7 * 86400


class Note(NamedTuple):
    strikes: int
    kind: str
    text: str


class Notes(Protocol):
    """A key is hexadecimal. Each call may raise `Error` or `OSError`."""

    def read(self, key: str) -> Note | None: ...

    def write(self, key: str, note: Note) -> None: ...

    def erase(self, key: str) -> None: ...


class FileNotes:
    """A file for each, in the user's state folder. They need no sync to outlive a process."""

    def __init__(self, name: str) -> None:
        import platformdirs

        self._folder = os.path.join(platformdirs.user_state_dir("pyxams"), f"{name}.attempts")
        self._pruned = False

    def read(self, key: str) -> Note | None:
        path = os.path.join(self._folder, key)
        try:
            with open(path, "rb") as file:
                version, *fields = json.load(file)
            if version != VERSION:
                raise StorageError(f"{path} has format {version}, and this release reads {VERSION}; upgrade it")
            return Note(int(fields[0]), str(fields[1]), str(fields[2]))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, IndexError):
            # A power cut can leave one empty.
            return None

    def write(self, key: str, note: Note) -> None:
        os.makedirs(self._folder, mode=0o700, exist_ok=True)
        if not self._pruned:
            self._pruned = True
            self._prune()
        path = os.path.join(self._folder, key)
        with open(draft := f"{path}.{os.getpid()}", "w", encoding="ascii") as file:
            json.dump([VERSION, *note], file)
        os.replace(draft, path)

    def erase(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(os.path.join(self._folder, key))

    def _prune(self) -> None:
        for entry in list(os.scandir(self._folder)):
            with contextlib.suppress(OSError):
                if time.time() - entry.stat().st_mtime > KEPT_SECONDS:
                    os.unlink(entry.path)
