"""A transaction that other processes take part in, by way of the log.

The initiator's row says "open" until completion begins. Another process's row, and later its vote, is written only
while that row is locked and still says so. The initiator therefore sees every process that has done any work.
"""

from pyxams.databases.link import NoAnswerError, RefusedError
from pyxams.errors import CannotCommitError, Error, TransactionStateError, UnknownTransactionError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.states import BranchState
from pyxams.manager.commit.transaction import GlobalTransaction
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import FENCED, is_fenced
from pyxams.manager.log.records import Entry


def open_to_others(transaction: GlobalTransaction) -> None:
    if not transaction.shared:
        transaction.shared = True
        transaction.ledgers.add(transaction.site.log.ledger)
        try:
            transaction.site.log.decide(transaction.owner, transaction.record(records.OPEN, []).row())
        except RefusedError as error:
            if not is_fenced(error):
                raise
            raise CannotCommitError(f"transaction {transaction.id} can only roll back: {FENCED}") from error


def register(transaction: GlobalTransaction) -> None:
    try:
        _write(transaction, None)
    except RefusedError as error:
        if not is_fenced(error):
            raise
        raise UnknownTransactionError(
            f"transaction {transaction.id} is not open: it has ended or is ending, its initiator has died, "
            f"or it belongs to another log than {transaction.site.log.ledger.url}"
        ) from None


def write_vote(transaction: GlobalTransaction) -> None:
    try:
        _write(transaction, [branch.entry for branch in transaction.having(BranchState.PREPARED)])
    except NoAnswerError:
        # The vote may be in the log, so the branches are no longer ours to roll back.
        raise
    except Error as error:
        transaction.undecided(f"the vote came too late or could not be written: {error}")
        raise


def collect_votes(transaction: GlobalTransaction) -> None:
    """Admit nobody more, and take on the other processes' branches. Raises unless every one of them voted yes."""
    record = transaction.site.log.ledger.advance(transaction.id, records.OPEN, records.CLOSING)
    if record is None or record.state != records.CLOSING:
        raise TransactionStateError(f"its participants can no longer be listed: {FENCED}")
    known = {branch.xid for branch in transaction.branches}
    for vote in record.votes.values():
        transaction.branches += [Branch(entry) for entry in vote or () if entry.xid not in known]
    if None in record.votes.values():
        raise TransactionStateError(
            "a participant in another process has not voted to commit: it failed, died, or is still at work"
        )


def _write(transaction: GlobalTransaction, vote: list[Entry] | None) -> None:
    ledger = transaction.site.log.ledger
    owner, values = ledger.owner_row(xids.owner_of(transaction.id))
    lock = "" if ledger.is_file else " FOR SHARE"
    still_open = (
        f"(SELECT owner FROM pyxams_records WHERE gtrid = ? AND part = '' AND state = ? AND owner = {owner}{lock})"
    )
    row = records.vote_row(transaction.id, transaction.remote_id, transaction.site.name, vote)
    # Not repeated: a refusal of the second try would hide that the first took effect.
    ledger.once([ledger.fenced_write(row, (still_open, (transaction.id, records.OPEN, *values)))])
