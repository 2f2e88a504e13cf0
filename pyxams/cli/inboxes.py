"""The rows that wait in the inboxes of some databases. Looking makes no file and no table."""

import collections
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyxams.cli import terminal
from pyxams.cli.places import DatabasePlace, Place
from pyxams.databases.link import RefusedError
from pyxams.errors import Error
from pyxams.manager.inbox.table import InboxTable, KeptRow
from pyxams.manager.recovery.findings import LEAVE, PERSON

# A live worker stamps a row well within this time.
GRACE = 5.0
# Also rows from the future, since a clock can be set back.
_ANY_AGE = -1e10


@dataclass(frozen=True, slots=True)
class WaitingRow:
    """An unstamped row."""

    kept: KeptRow
    place: DatabasePlace
    table: InboxTable

    @property
    def id(self) -> str:
        return self.kept.row.id

    @property
    def age(self) -> float:
        return max(0.0, self.kept.age)

    @property
    def is_refused(self) -> bool:
        return self.kept.refusal is not None

    @property
    def state(self) -> str:
        return "inbox-refused" if self.is_refused else "inbox-unstamped"

    @property
    def where(self) -> str:
        return self.place.resource or str(self.place)

    @property
    def advice(self) -> tuple[str, str]:
        if self.is_refused:
            return PERSON, f"the database has committed, and the outputs were refused: {self.kept.refusal}"
        return LEAVE, "it is settled already, or will be when its message comes again"

    def as_json(self) -> dict[str, Any]:
        """It has every key of a branch, since a refused row is listed among them."""
        row, (action, reason) = self.kept.row, self.advice
        return {
            "xid": row.id,
            "state": self.state,
            "age_seconds": self.age,
            "resource": self.where,
            "manager": "pyxams",
            "ours": True if self.place.resource else None,
            **dict.fromkeys(("name", "sends", "receives", "transaction", "owner", "owner_alive")),
            "decision": "commit",
            "action": action,
            "reason": reason,
            **{name: getattr(row, name) for name in ("id", "source", "message", "outcome")},
            "found": self.kept.found,
            "refusal": self.kept.refusal,
        }


class InboxSurvey:
    """One look. Unless it is to `insist`, an inbox that this user or a standby cannot read is no failure."""

    def __init__(self, places: Iterable[Place], *, insist: bool) -> None:
        self.has_inbox = False
        self.failures: list[str] = []
        self.warnings: list[str] = []
        # Two resources may be one database.
        unique: dict[tuple[str, ...], WaitingRow] = {}
        for place in places:
            if not isinstance(place, DatabasePlace):
                continue
            try:
                if rows := self._read(place, insist):
                    store = place.identity(), place.database.url.database
                    for row in rows:
                        unique.setdefault((*store, row.id), row)
            except Error as error:
                self.failures.append(f"{place.resource}: {error}" if place.resource else str(error))
        self.rows = list(unique.values())

    def _read(self, place: DatabasePlace, insist: bool) -> list[WaitingRow]:
        table, found = InboxTable(place.database), False
        try:
            found = table.find()
            self.has_inbox |= found
            return waiting_in(place, table) if found else []
        except RefusedError as error:
            if insist or error.reason not in ("denied", "standby"):
                raise
            if error.reason == "denied" and (found or not hides_tables(place)):
                self.warnings.append(f"warning: the inbox of {place.resource or place} is not listed: {error}")
            return []


def waiting_in(place: DatabasePlace, table: InboxTable) -> list[WaitingRow]:
    return [WaitingRow(kept, place, table) for kept in table.unstamped(older_than=_ANY_AGE)]


def hides_tables(place: DatabasePlace) -> bool:
    """Whether it denies a user a table alike whether or not the table is there."""
    return place.database.url.kind == "mysql"


def by_source(rows: Iterable[WaitingRow]) -> str:
    counts = collections.Counter(each.kept.row.source for each in rows)
    sources = ", ".join(f"{number:,} of {source}" for source, number in sorted(counts.items()))
    return f"{terminal.count(counts.total(), 'row')} ({sources})"
