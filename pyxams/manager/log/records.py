"""What a ledger says of a transaction, and how the outcomes of its branches add up. No I/O.

A transaction has a main row, a row for each other process that takes part, and a row for each branch whose outcome
had to be written down. The last two kinds are separate rows so that two processes never overwrite each other.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from json.encoder import encode_basestring_ascii as _quote
from typing import Final, NamedTuple

from pyxams.manager.log import xids
from pyxams.xa.xid import Xid

# The main row: other processes may join; they may not; voted yes to a superior; decided.
OPEN: Final = "open"
CLOSING: Final = "closing"
PREPARED: Final = "prepared"
COMMIT: Final = "commit"
ROLLBACK: Final = "rollback"
DAMAGED: Final = "damaged"
# Another process's row.
JOINED: Final = "joined"
VOTED: Final = "voted"
# A branch's outcome.
COMMITTED: Final = "committed"
ROLLED_BACK: Final = "rolled-back"
FORGOTTEN: Final = "forgotten"
HEURISTIC_COMMIT: Final = "heuristic-commit"
HEURISTIC_ROLLBACK: Final = "heuristic-rollback"
MIXED: Final = "heuristic-mixed"
HAZARD: Final = "heuristic-hazard"
HEURISTICS: Final = frozenset({HEURISTIC_COMMIT, HEURISTIC_ROLLBACK, MIXED, HAZARD})
OUTCOME_OF: Final = {COMMIT: COMMITTED, ROLLBACK: ROLLED_BACK}
# The evidence of a last resource, whose commit is the decision itself.
MARKER: Final = "marker"

# Every reader of this format takes evidence for a number, and finds a resource by its identity and not by its name.
# So what follows an "@" in the evidence is stored behind the name.
_AS_OF = " as of "

_STATES = {
    "": {OPEN, CLOSING, PREPARED, COMMIT, ROLLBACK},
    "p": {JOINED, VOTED},
    "b": {COMMITTED, ROLLED_BACK, FORGOTTEN, *HEURISTICS},
}


class Entry(NamedTuple):
    """A branch: the name and identity of its resource, and what lets that tell the outcome once the branch is gone."""

    xid: Xid
    resource: str
    identity: str
    evidence: str = ""


class Row(NamedTuple):
    transaction: str
    part: str
    name: str
    superior: str
    state: str
    body: str


@dataclass(slots=True)
class Record:
    id: str
    name: str = ""
    # The xid of a superior manager, as text.
    superior: str = ""
    # Empty if there is no main row.
    state: str = ""
    entries: dict[Xid, Entry] = field(default_factory=dict)
    outcomes: dict[Xid, str] = field(default_factory=dict)
    # Each other process's prepared branches, or None if it has not voted.
    votes: dict[str, list[Entry] | None] = field(default_factory=dict)

    def row(self) -> Row:
        return Row(self.id, "", self.name, self.superior, self.state, _encode(self.entries.values()))

    def outcome_row(self, entry: Entry, outcome: str) -> Row:
        return Row(self.id, f"b{entry.xid.bqual.hex()}", self.name, self.superior, outcome, _encode([entry]))

    def pending(self) -> list[Entry]:
        return [entry for xid, entry in self.entries.items() if xid not in self.outcomes]

    def heuristic(self) -> str | None:
        """What the branches add up to, if any outcome is heuristic. Those still pending will follow the decision."""
        if HEURISTICS.isdisjoint(self.outcomes.values()):
            return None
        found = set(self.outcomes.values())
        # With no main row, the transaction was presumed aborted, and so were branches that we cannot list.
        if self.pending() or self.state not in (COMMIT, ROLLBACK):
            found.add(COMMITTED if self.state == COMMIT else ROLLED_BACK)
        committed, undone = found & {COMMITTED, HEURISTIC_COMMIT}, found & {ROLLED_BACK, HEURISTIC_ROLLBACK}
        if MIXED in found or (committed and undone):
            return MIXED
        return HAZARD if HAZARD in found else HEURISTIC_COMMIT if committed else HEURISTIC_ROLLBACK

    def describe_branches(self) -> str:
        return "; ".join(
            f"{entry.resource or 'an enlisted resource'}, branch {xid}: {self.outcomes.get(xid, 'pending')}"
            for xid, entry in self.entries.items()
        )


def vote_row(transaction: str, remote_id: str, name: str, vote: list[Entry] | None) -> Row:
    return Row(transaction, f"p{remote_id}", name, "", JOINED if vote is None else VOTED, _encode(vote or []))


def assemble(rows: Iterable[Row]) -> dict[str, Record]:
    """Of two main rows the later wins. A row that cannot be read spoils its own transaction and no other."""
    records: dict[str, Record] = {}
    damaged = set()
    for row in rows:
        record = records.setdefault(row.transaction, Record(row.transaction, row.name))
        try:
            _add(record, row)
        except (ValueError, TypeError, KeyError, RecursionError):
            damaged.add(row.transaction)
    for transaction in damaged:
        records[transaction].state = DAMAGED
    return records


def _add(record: Record, row: Row) -> None:
    kind = row.part[:1]
    if row.state not in _STATES[kind]:
        raise ValueError(row.state)
    gtrid = bytes.fromhex(row.transaction)
    entries = [
        _entry(Xid(xids.FORMAT_ID, gtrid, bytes.fromhex(bqual)), str(resource), str(identity), str(evidence))
        for bqual, resource, identity, evidence in json.loads(row.body)
    ]
    if kind == "p":
        record.votes[row.part[1:]] = entries if row.state == VOTED else None
    elif kind == "b":
        (entry,) = entries
        record.entries.setdefault(entry.xid, entry)
        record.outcomes[entry.xid] = row.state
    else:
        record.name, record.superior, record.state = row.name, row.superior, row.state
        record.entries.update((entry.xid, entry) for entry in entries)
        record.outcomes.update((entry.xid, COMMITTED) for entry in entries if entry.evidence == MARKER)


def _entry(xid: Xid, resource: str, identity: str, evidence: str) -> Entry:
    name, _, stamp = resource.partition(_AS_OF)
    return Entry(xid, name, identity, f"{evidence}@{stamp}") if stamp else Entry(xid, resource, identity, evidence)


def _encode(entries: Iterable[Entry]) -> str:
    """What `json.dumps` gives for a list of lists, less the setting up of its encoder."""
    items = []
    for xid, resource, identity, evidence in entries:
        number, _, stamp = evidence.partition("@")
        name = f"{resource}{_AS_OF}{stamp}" if stamp else resource
        items.append(f'["{xid.bqual.hex()}", {_quote(name)}, {_quote(identity)}, {_quote(number)}]')
    return f"[{', '.join(items)}]"
