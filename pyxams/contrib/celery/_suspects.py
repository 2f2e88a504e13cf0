"""A task that kills its process would come again for ever. So a note is made before one that has come again runs."""

import contextlib
from typing import Any, Self

from pyxams.client.failures import CUT_OFF, DIED, MOST_STRIKES
from pyxams.client.gate import gate
from pyxams.client.notes import Note
from pyxams.contrib.celery._home import Home
from pyxams.contrib.celery._table import Attempt
from pyxams.errors import Error


class KillerError(Error):
    """The task is not to run again until a person says so."""


class Suspect:
    """A block round a task's run."""

    def __init__(self, home: Home, attempt: Attempt, request: Any, seconds: float) -> None:
        # The run took a connection with it, or left no row for another reason that may be its own.
        self.has_struck = False
        self._notes = home.notes() if (request.delivery_info or {}).get("redelivered") else None
        self._key = attempt.key
        self._seconds = seconds
        self._note = Note(0, DIED, "")

    def __enter__(self) -> Self:
        if self._notes is not None:
            with contextlib.suppress(Error, OSError):
                self._note = self._notes.read(self._key) or self._note
        strikes, kind, _ = self._note
        if strikes >= MOST_STRIKES:
            self._write(Note(0, kind, ""))
            what = "its transaction was cut off" if kind == CUT_OFF else "its process died"
            raise KillerError(f"{what} {strikes} times")
        try:
            # Or the tasks beside it would get its strikes.
            (gate.enter_alone if strikes > (kind == CUT_OFF) else gate.enter)(self, self._seconds, bool)
            self._write(Note(strikes + 1, DIED, ""))
        except BaseException:
            gate.leave(self)
            raise
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        gate.leave(self)
        if self.has_struck:
            self._write(Note(self._note.strikes + 1, CUT_OFF, ""))
        elif error is None or isinstance(error, Exception):
            self._write(self._note if error else Note(0, DIED, ""))

    def _write(self, note: Note) -> None:
        """No guarantee rests on it, so a task does not wait for it."""
        if self._notes is not None:
            with contextlib.suppress(Error, OSError):
                self._notes.write(self._key, note) if note.strikes else self._notes.erase(self._key)
