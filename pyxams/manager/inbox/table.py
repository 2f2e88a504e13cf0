"""The inbox's rows and its counter of epochs, in one database."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from pyxams.databases.database import Database
from pyxams.databases.link import RefusedError, Rows, Statement
from pyxams.errors import UsageError
from pyxams.manager.inbox.dialects import DIALECTS, VERSION
from pyxams.manager.inbox.rows import InboxRow
from pyxams.manager.log.ledger import PATIENCE, among

_CHUNK = 500


class Reading(NamedTuple):
    epoch: int
    # The seconds since it was raised, by the database's clock, or below 0 while it is kept. They set the pace, and no
    # guarantee rests on them.
    age: float
    # What the check sees is another number, as after a restore.
    is_astray: bool


class KeptRow(NamedTuple):
    row: InboxRow
    age: float
    # How often a worker has had its input again.
    found: int
    refusal: str | None


class InboxTable:
    """Call `find` or `open` first."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.dialect = DIALECTS[database.url.kind](database)
        self._run = self.dialect.run

    def find(self) -> bool:
        """Whether it is there. It makes nothing."""
        if not self.dialect.find():
            return False
        self._rows, self._epoch = f"{self.dialect.home}pyxams_inbox", f"{self.dialect.home}pyxams_epoch"
        self._kept = (
            f"SELECT id, source, message, outcome, {{}}, {self.dialect.now} - decided, found, refusal FROM {self._rows}"
        )
        self._insert = f"INSERT INTO {self._rows} (id, source, message, outcome, outputs, decided) VALUES "
        self._values = f"(?, ?, ?, ?, ?, {self.dialect.now})"
        # By itself, since the other columns may have changed.
        self._check_version(self._run([(f"SELECT version FROM {self._epoch}", ())])[0])
        return True

    def open(self) -> None:
        """Make it if need be. UsageError if this user cannot keep an inbox here."""
        try:
            if not self.find():
                self.dialect.create()
                self.find()
            self.check()
        except RefusedError as error:
            if error.reason not in ("denied", "no-table", "damaged"):
                raise
            raise UsageError(
                f"cannot keep an inbox: {error}. pyxams doctor gives the SQL that makes its tables"
            ) from None

    def check(self) -> None:
        """Raise unless it is fit, and this user has every right. It changes nothing."""
        self.dialect.check_fitness()
        columns = "id, source, message, outcome, outputs, decided"
        trials = (
            f"INSERT INTO {self._rows} ({columns}) SELECT {columns} FROM {self._rows} WHERE 1 = 0",
            f"UPDATE {self._rows} SET stamp = stamp, found = found, refusal = refusal WHERE 1 = 0",
            f"DELETE FROM {self._rows} WHERE 1 = 0",
            f"UPDATE {self._epoch} SET epoch = {self.dialect.checked_epoch} WHERE 1 = 0",
        )
        self._run([(sql, ()) for sql in trials])

    def deciding(self, rows: Sequence[InboxRow], own: int) -> Iterable[Statement]:
        """For the handler's transaction. They fail if a row is there, or if the epoch `own` is too old."""
        insert, values = self._insert, self._values
        if len(rows) == 1:
            return self.dialect.guarded([(insert + values, rows[0])], own)
        chunks = (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))
        inserts: list[Statement] = [
            (insert + ", ".join([values] * len(chunk)), [each for row in chunk for each in row]) for chunk in chunks
        ]
        return self.dialect.guarded(inserts, own)

    def has_any(self, keys: Collection[str]) -> bool:
        return any(self._run(among(f"SELECT 1 FROM {self._rows} WHERE id IN ({{}})", keys)))

    def fetch(self, key: str) -> KeptRow | None:
        """A row to act on. One can be visible before a disk or a standby has it, and is not once a write follows."""
        if not self.has_any([key]):
            return None
        touch = f"UPDATE {self._rows} SET found = found + 1 WHERE id = ?"
        found = self._run([(touch, (key,)), (f"{self._kept.format('outputs')} WHERE id = ?", (key,))])[1]
        return _kept(found[0]) if found else None

    def stamp(self, keys: Collection[str]) -> None:
        stamp = f"stamp = (SELECT epoch FROM {self._epoch}), outputs = '[]', refusal = NULL"
        self._run(among(f"UPDATE {self._rows} SET {stamp} WHERE id IN ({{}})", sorted(keys)), PATIENCE)

    def note_refusal(self, key: str, text: str) -> None:
        ascii_text = text[:1000].replace("\0", " ").encode("ascii", "backslashreplace").decode()
        update = f"UPDATE {self._rows} SET refusal = ? WHERE id = ? AND stamp IS NULL"
        self._run([(update, (ascii_text, key))], PATIENCE)

    def read_epoch(self, *, firm: bool = False) -> Reading:
        """With `firm`, no crash of the database takes the counter back below it."""
        dialect = self.dialect
        query = f"SELECT version, epoch, {dialect.now} - raised, {dialect.checked_epoch} FROM {self._epoch}"
        touch = [f"UPDATE {self._epoch} SET found = found + 1"] * firm
        self._check_version(found := self._run([(sql, ()) for sql in (*touch, query)], PATIENCE)[-1])
        _, epoch, age, checked = found[0]
        return Reading(int(epoch), float(age), int(checked) != int(epoch))

    def raise_epoch(self, epoch: int) -> None:
        """From that value, unless another worker has."""
        change = f"epoch = {self.dialect.next_epoch}, raised = {self.dialect.now}"
        self._run([(f"UPDATE {self._epoch} SET {change} WHERE epoch = ?", (epoch,))], PATIENCE)

    def keep_epoch(self, epoch: int, seconds: float = 0.0) -> None:
        """Have every worker wait that long and a period more before it raises the counter from that value."""
        until = f"{self.dialect.now} + ?"
        update = f"UPDATE {self._epoch} SET raised = {until} WHERE epoch = ? AND raised < {until}"
        self._run([(update, (seconds, epoch, seconds))], PATIENCE)

    def sweep(self, epoch: int) -> None:
        self.dialect.sweep(epoch, PATIENCE)

    def unstamped(self, *, older_than: float = 0.0, source: str | None = None) -> list[KeptRow]:
        """Oldest first, and without their outputs."""
        query = f"{self._kept.format(repr('[]'))} WHERE stamp IS NULL AND decided <= {self.dialect.now} - ?"
        only = [] if source is None else [source]
        return [
            *map(
                _kept, self._run([(f"{query}{' AND source = ?' * len(only)} ORDER BY decided", (older_than, *only))])[0]
            )
        ]

    def peek(self, key: str) -> KeptRow | None:
        found = self._run([(f"{self._kept.format('outputs')} WHERE id = ? AND stamp IS NULL", (key,))])[0]
        return _kept(found[0]) if found else None

    def _check_version(self, rows: Rows) -> None:
        url = self.database.url
        if not rows:
            raise UsageError(f"pyxams_epoch in {url} has lost its row; pyxams doctor gives the SQL")
        if str(rows[0][0]) != str(VERSION):
            raise UsageError(
                f"the inbox in {url} has format {rows[0][0]}, and this release reads {VERSION}; upgrade it"
            )


def _kept(values: Sequence[object]) -> KeptRow:
    *row, age, found, refusal = (None if each is None else str(each) for each in values)
    return KeptRow(InboxRow(*(each or "" for each in row)), float(age or 0), int(found or 0), refusal)
