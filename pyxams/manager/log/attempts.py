"""The notes of suspect messages, in the log's database, where every worker of the application finds them.

The table belongs to version 1 of the ledger, and is made when first needed. No guarantee rests on it.
"""

import contextlib
import logging

from pyxams.client.notes import KEPT_SECONDS, FileNotes, Note
from pyxams.databases.link import RefusedError, Rows, Statement
from pyxams.errors import Error
from pyxams.manager.log.ledger import PATIENCE, Ledger

logger = logging.getLogger("pyxams.consume")

TABLE = (
    "pyxams_attempts (name text, message text, strikes integer NOT NULL, kind text NOT NULL, cause text NOT NULL, "
    "seen double precision NOT NULL, PRIMARY KEY (name, message))"
)
_OURS = "FROM pyxams_attempts WHERE name = ? AND message = ?"


class LogNotes:
    """Implements `Notes`. What the log cannot take goes to a file, which serves the workers of one machine."""

    def __init__(self, log: Ledger, name: str) -> None:
        self._log = log
        self._name = name
        self._files = FileNotes(name)
        self._pruned = self._warned = False

    def read(self, key: str) -> Note | None:
        found = self._files.read(key)
        with contextlib.suppress(Error):
            for strikes, kind, text in self._run((f"SELECT strikes, kind, cause {_OURS}", (self._name, key))):
                return max(Note(int(strikes), kind, text), found or Note(0, "", ""))
        return found

    def write(self, key: str, note: Note) -> None:
        upsert = (
            f"INSERT INTO pyxams_attempts VALUES (?, ?, ?, ?, ?, {self._log.now}) ON CONFLICT (name, message) "
            "DO UPDATE SET strikes = excluded.strikes, kind = excluded.kind, cause = excluded.cause, "
            "seen = excluded.seen"
        )
        # Any database's encoding can hold it so.
        text = note.text.replace("\0", " ").encode("ascii", "backslashreplace").decode()
        try:
            self._insert((upsert, (self._name, key, note.strikes, note.kind, text)))
        except Error as error:
            if isinstance(error, RefusedError) and error.reason == "denied" and not self._warned:
                self._warned = True
                logger.warning(
                    "this user cannot make or write the table pyxams_attempts in %s. Without it, a message that kills "
                    "its worker is found out only where the state folder outlives that; pyxams doctor gives the SQL",
                    self._log.url,
                )
            self._files.write(key, note)
        else:
            self._files.erase(key)

    def erase(self, key: str) -> None:
        self._files.erase(key)
        with contextlib.suppress(Error):
            self._run((f"DELETE {_OURS}", (self._name, key)))

    def _insert(self, upsert: Statement) -> None:
        try:
            self._run(upsert)
        except RefusedError as error:
            if error.reason != "no-table":
                raise
            self._log.add_table(TABLE)
            self._run(upsert)
        if not self._pruned:
            self._pruned = True
            self._run((f"DELETE FROM pyxams_attempts WHERE seen < {self._log.now} - ?", (KEPT_SECONDS,)))

    def _run(self, statement: Statement) -> Rows:
        return self._log.repeatable([statement], PATIENCE)[0]
