"""The ways of deciding to commit.

Each returns once the decision stands. If it raises, the outcome is unknown, unless it has first called `undecided`.
"""

from collections.abc import Callable

from pyxams.calls import NotRunError
from pyxams.databases.link import NoAnswerError
from pyxams.errors import Error
from pyxams.manager.commit import doubt, outcomes
from pyxams.manager.commit.outcomes import OUTCOME_OF_CODE
from pyxams.manager.commit.states import BranchState
from pyxams.manager.commit.transaction import GlobalTransaction
from pyxams.manager.log import records
from pyxams.manager.log.ledger import FENCED, is_fenced
from pyxams.xa import codes
from pyxams.xa.codes import XAError

Way = Callable[[GlobalTransaction], None]

_NOT_COMMITTED = (codes.XAER_NOTA, codes.XAER_PROTO, codes.XAER_INVAL)


def choose(transaction: GlobalTransaction, *, waiting: bool) -> Way:
    """`waiting` says that the caller waits for phase two."""
    voters, spared = transaction.having(BranchState.PREPARED), transaction.having(BranchState.IDLE)
    if not voters:
        return in_one_phase
    if spared and spared[0].inspector and not spared[0].inspector.only_read():
        return by_last_resource
    return by_sole_voter if len(voters) == 1 and voters[0].participant and waiting else in_log


def in_one_phase(transaction: GlobalTransaction) -> None:
    """At most one branch has work, and its own commit decides."""
    for branch in transaction.having(BranchState.IDLE):
        try:
            outcomes.commit(branch.local, branch.entry, one_phase=True)
        except NotRunError:
            transaction.undecided()
            raise
        except XAError as error:
            if codes.is_rollback(error.code) or error.code in _NOT_COMMITTED:
                transaction.undecided()
            if error.code not in OUTCOME_OF_CODE:
                raise
            if error.code == codes.XA_HEURCOM:
                # Phase two hears the same again, and has it forgotten.
                branch.move(BranchState.PREPARED)
            else:
                branch.move(BranchState.FINISHED, OUTCOME_OF_CODE[error.code])
        else:
            branch.move(BranchState.FINISHED, records.COMMITTED)


def by_sole_voter(transaction: GlobalTransaction) -> None:
    """One branch cannot split, so it needs the log only if its commit does not go through at once."""
    (branch,) = transaction.having(BranchState.PREPARED)
    branch.move(BranchState.COMMITTING)
    try:
        outcomes.commit(branch.local, branch.entry)
    except XAError as error:
        if error.code == codes.XAER_NOTA:
            branch.move(BranchState.PREPARED)
    except Exception:
        pass
    else:
        branch.move(BranchState.FINISHED, records.COMMITTED)
        return
    in_log(transaction)


def in_log(transaction: GlobalTransaction) -> None:
    """A row in the decision log decides."""
    log, voters = transaction.site.log, [branch for branch in transaction.branches if branch.in_doubt]
    try:
        log.decide(transaction.owner, transaction.record(records.COMMIT, voters).row())
    except NoAnswerError as error:
        _raise_unless(doubt.find_out(transaction, log.ledger, transaction.owner.log), transaction, error)
    except Error as error:
        _raise_unless(False, transaction, error)
    transaction.ledgers.add(log.ledger)


def by_last_resource(transaction: GlobalTransaction) -> None:
    """The last resource's own commit decides, and the marker in it is the proof."""
    (last,), voters = transaction.having(BranchState.IDLE), transaction.having(BranchState.PREPARED)
    assert last.local.last_resource is not None
    ledger, commit_with = last.local.last_resource
    last.entry = last.entry._replace(evidence=records.MARKER)
    marker = ledger.fenced_write(transaction.record(records.COMMIT, [*voters, last]).row())
    # SQLite has one writer, so deleting old markers apart would have to queue behind the application.
    finished = ledger.finished(only_many=True) if ledger.is_file else []
    try:
        commit_with(last.xid, [marker, *ledger.deletion(finished)])
        ledger.deleted(finished)
    except XAError as error:
        if codes.is_rollback(error.code):
            fenced = is_fenced(error.__cause__)
            transaction.owner.retired |= fenced
            transaction.undecided(FENCED if fenced else "")
            raise
        _raise_unless(doubt.find_out(transaction, ledger, transaction.owner.deciders[ledger]), transaction, error)
    last.move(BranchState.FINISHED, records.COMMITTED)
    transaction.ledgers.add(ledger)


def _raise_unless(decided: bool | None, transaction: GlobalTransaction, error: Error) -> None:
    """`decided` is what is known of a decision whose write ended in `error`."""
    # A sole voter's commit that has left may take effect with no decision.
    if decided is False and not transaction.having(BranchState.COMMITTING):
        transaction.undecided(FENCED if is_fenced(error) else f"the decision could not be written: {error}")
    if not decided:
        raise error
