"""Telling a decision log from a copy of it, which has the same identity and lacks the later decisions.

`pyxams_history` has a row for each incarnation, which outlives it. The row says in which place the log was, and which
epoch the incarnation had reached. The epoch goes up while it lives, and is a part of each transaction's id.
So a copy in another place is known by the row, and one that shares the place, as a snapshot of the disk does, by being
behind. A failover, a rename or a restart changes neither. A further row gives the place of each last resource.

The table belongs to version 1 of the ledger. Without it the epoch is 0, and nothing can be told.
"""

import logging
from collections.abc import Collection
from typing import NamedTuple

from pyxams.databases.link import RefusedError, Rows, Statement
from pyxams.manager.log import xids
from pyxams.manager.log.ledger import PATIENCE, Ledger, among

logger = logging.getLogger("pyxams.manager")

TABLE = (
    "pyxams_history (owner text, ledger text, place text NOT NULL, epoch bigint NOT NULL, "
    "seen double precision NOT NULL, PRIMARY KEY (owner, ledger))"
)
ADOPT = "If it was moved on purpose, and nothing uses the old one any more, run: pyxams recover --adopt"
_KEPT_SECONDS = 90 * 86400


class Trace(NamedTuple):
    place: str
    epoch: int


class Lineage:
    """What the log at `place` knows of some incarnations."""

    def __init__(self, log: Ledger, identity: str | None, place: str, owners: Collection[str]) -> None:
        self._url = log.url
        self._identity = identity
        self._place = place
        self._traces: dict[tuple[str, str], Trace] = {}
        self._denied = False
        query = "SELECT owner, ledger, place, epoch FROM pyxams_history WHERE owner IN ({})"
        try:
            for rows in log.repeatable(among(query, owners) if identity else []):
                self._traces |= {(owner, ledger): Trace(place, int(epoch)) for owner, ledger, place, epoch in rows}
        except RefusedError as error:
            if error.reason not in ("no-table", "denied"):
                raise
            self._denied = error.reason == "denied"

    def knows(self, owner: str) -> bool:
        return (owner, self._identity) in self._traces

    def is_elsewhere(self, owner: str, ledger: str | None, place: str) -> bool:
        """Whether the owner used that ledger in another place."""
        trace = self._traces.get((owner, ledger or ""))
        return trace is not None and trace.place != place

    def objection(self, transaction: str) -> str:
        """Why this log must not decide the transaction, if there is a reason."""
        if not xids.TRANSACTION_ID.fullmatch(transaction):
            return ""
        owner, epoch = xids.owner_of(transaction), xids.epoch_of(transaction)
        trace = self._traces.get((owner, self._identity or ""))
        if epoch and self._denied:
            return f"this user may not read pyxams_history in {self._url}; grant it all rights on that table"
        if epoch > (trace.epoch if trace else 0):
            return (
                f"the log at {self._url} is a copy or a backup from before this transaction, so it may lack the "
                "decision. Recover with the original, or find out what the other branches did and "
                "finish it by hand"
            )
        if self.is_elsewhere(owner, self._identity, self._place):
            return f"the log at {self._url} is a copy of the one that began this transaction. {ADOPT}"
        return ""


def begin(log: Ledger, owner: str, identity: str, place: str) -> int:
    """Give a new incarnation its first epoch."""
    try:
        try:
            note(log, owner, identity, place)
        except RefusedError as error:
            if error.reason != "no-table":
                raise
            log.add_table(TABLE)
            note(log, owner, identity, place)
    except RefusedError as error:
        if error.reason != "denied":
            raise
        logger.warning(
            "this user cannot make or write the table pyxams_history in %s. Without it, a copy of the log cannot be "
            "told from the original; pyxams doctor gives the SQL",
            log.url,
        )
        return 0
    return 1


def note(log: Ledger, owner: str, ledger: str, place: str) -> None:
    insert = f"INSERT INTO pyxams_history VALUES (?, ?, ?, 1, {log.now}) ON CONFLICT DO NOTHING"
    log.repeatable([(insert, (owner, ledger, place))])


def advance(log: Ledger, owner: str, identity: str, place: str, epoch: int) -> bool:
    """Go on from `epoch`. False if the log has been swapped for a copy."""
    ours = "WHERE owner = ? AND ledger = ? AND place = ? AND epoch >= ?"
    # Never back, although this request may arrive after later ones. The log would pass for a copy.
    update = f"UPDATE pyxams_history SET epoch = CASE epoch WHEN ? THEN epoch + 1 ELSE epoch END, seen = {log.now}"
    statements: list[Statement] = [
        (f"{update} {ours}", (epoch, owner, identity, place, epoch)),
        (f"SELECT 1 FROM pyxams_history {ours}", (owner, identity, place, epoch + 1)),
    ]
    return any(_unless_absent(log, statements, ("no-table", "denied")))


def adopt(log: Ledger, places: dict[str, str]) -> None:
    """On a person's word, the ledgers with these identities have moved to these places."""
    update = "UPDATE pyxams_history SET place = ? WHERE ledger = ?"
    _unless_absent(log, [(update, (place, identity)) for identity, place in places.items()], ("no-table",))


def prune(log: Ledger) -> None:
    tables = (("id", "incarnations"), ("owner", "deciders"), ("owner", "records"))
    unused = " AND ".join(f"owner NOT IN (SELECT {column} FROM pyxams_{table})" for column, table in tables)
    delete = f"DELETE FROM pyxams_history WHERE seen < {log.now} - ? AND {unused}"
    _unless_absent(log, [(delete, (_KEPT_SECONDS,))], ("no-table", "denied", "locked"))


def _unless_absent(log: Ledger, statements: list[Statement], excuses: tuple[str, ...]) -> list[Rows]:
    try:
        return log.repeatable(statements, PATIENCE)
    except RefusedError as error:
        if error.reason not in excuses:
            raise
        return []
