"""A transaction that other processes take part in, by way of the log.

The initiator's row says "open" until completion begins. A participant's row, and later its vote, is written only
while that row is locked and still says so. The initiator therefore sees every participant that has done any work.
"""

import re
import time
from typing import TYPE_CHECKING

from pyxams.databases.link import RefusedError
from pyxams.errors import CannotCommitError, StorageError, TransactionStateError, UnknownTransactionError, UsageError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import is_fenced
from pyxams.manager.log.records import Entry
from pyxams.manager.transactions.managed import FENCED, Unit

if TYPE_CHECKING:
    from pyxams.manager.transactions.runtime import Runtime

_TOKEN = re.compile(r"pyxams1\.([0-9a-f]{48})\.([0-9]{1,15})")
_NEWER_TOKEN = re.compile(r"pyxams(?:[2-9]|[1-9][0-9]+)\.")


def token_of(unit: Unit) -> str:
    """The token has the seconds that are left, and no time of day, since machines disagree on that."""
    return f"pyxams1.{unit.id}.{min(10**15 - 1, max(0, round(1000 * (unit.deadline - time.monotonic()))))}"


def read_token(token: str) -> tuple[str, float]:
    if not isinstance(token, str):
        raise UsageError(f"a token is a str, not {type(token).__name__}")
    if _NEWER_TOKEN.match(token):
        raise StorageError("the token was made by a newer release of pyxams; upgrade this one")
    if not (match := _TOKEN.fullmatch(token)):
        raise UnknownTransactionError(f"{token[:80]!r} is not a token that suspend() gave")
    return match[1], int(match[2]) / 1000


def open_to_others(unit: Unit) -> None:
    if not unit.shared:
        assert unit.incarnation is not None
        unit.shared = True
        with unit.dooming():
            try:
                unit.runtime.log.decide(unit.incarnation, unit.record(records.OPEN, []).row())
            except RefusedError as error:
                if not is_fenced(error):
                    raise
                unit.incarnation.retired = True
                raise CannotCommitError(f"transaction {unit.id} can only roll back: {FENCED}") from error


def register(runtime: "Runtime", transaction: str, timeout: float) -> Unit:
    unit = Unit(runtime, transaction, timeout, None)
    try:
        write_vote(unit, None)
    except RefusedError as error:
        if not is_fenced(error):
            raise
        raise UnknownTransactionError(
            f"transaction {transaction} is not open: it has ended or is ending, its initiator has died, "
            f"or it belongs to another log than {runtime.log.ledger.url}"
        ) from None
    return unit


def write_vote(unit: Unit, vote: list[Entry] | None) -> None:
    ledger = unit.runtime.log.ledger
    owner, values = ledger.owner_row(xids.owner_of(unit.id))
    lock = "" if ledger.is_file else " FOR SHARE"
    still_open = (
        f"(SELECT owner FROM pyxams_records WHERE gtrid = ? AND part = '' AND state = ? AND owner = {owner}{lock})"
    )
    row = records.participant_row(unit.id, unit.participant, unit.runtime.name, vote)
    # Not repeated: a refusal of the second try would hide that the first took effect.
    ledger.once([ledger.fenced_write(row, (still_open, (unit.id, records.OPEN, *values)))])


def collect_votes(unit: Unit) -> None:
    """Admit nobody more, and take on the participants' branches. Raises unless every one of them voted yes."""
    ledger = unit.runtime.log.ledger
    close = "UPDATE pyxams_records SET state = ? WHERE gtrid = ? AND part = '' AND state = ?"
    ledger.repeatable([(close, (records.CLOSING, unit.id, records.OPEN))])
    record = ledger.read(xids.log_of(unit.id), unit.id)
    if record is None or record.state != records.CLOSING:
        raise TransactionStateError(f"its participants can no longer be listed: {FENCED}")
    known = {branch.entry.xid for branch in unit.branches}
    for vote in record.participants.values():
        unit.branches += [Branch(entry) for entry in vote or () if entry.xid not in known]
    if None in record.participants.values():
        raise TransactionStateError(
            "a participant in another process has not voted to commit: it failed, died, or is still at work"
        )


def await_decision(unit: Unit, status: str) -> None:
    """A participant lets go of its branches. It still finishes those that the initiator cannot reach."""
    unit.status = status
    prepared = [branch for branch in unit.branches if branch.asked and branch.outcome is None]
    for branch in prepared:
        branch.release()
    if prepared:
        unit.runtime.background.adopt(prepared)
        unit.runtime.background.watch(unit.id)
