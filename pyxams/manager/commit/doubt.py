"""What a process does when it does not know whether its own decision was written."""

import contextlib
import time

from pyxams.databases.link import RefusedError
from pyxams.errors import ConnectionLostError, Error
from pyxams.manager.commit import outcomes
from pyxams.manager.commit.states import UNPREPARED, BranchState, Status
from pyxams.manager.commit.transaction import GlobalTransaction
from pyxams.manager.log import records
from pyxams.manager.log.ledger import Ledger
from pyxams.xa import codes

# Long enough for a database to restart.
_PATIENCE = 5.0


def find_out(transaction: GlobalTransaction, ledger: Ledger, identity: str) -> bool | None:
    """Whether the transaction committed, or None if that cannot be known now.

    The write may still be on its way, so the process first fences itself. What it reads after that is final.
    """
    transaction.owner.retired = True
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            first, record = ledger.fence_and_read(identity, transaction.id)
            if not first and (record is None or record.state != records.COMMIT):
                # Recovery moves the markers of a fenced process to the log.
                record = transaction.site.log.ledger.read(transaction.owner.log, transaction.id)
            break
        except (ConnectionLostError, RefusedError):
            if time.monotonic() > deadline:
                return None
            time.sleep(0.05)
        except Error:
            return None
    if record is not None and record.state in (records.COMMIT, records.DAMAGED):
        return record.state == records.COMMIT or None
    # If another process fenced us first, it may have finished the transaction and deleted the decision.
    return False if first else _ask_the_branches(transaction)


def leave_to_recovery(transaction: GlobalTransaction, status: Status) -> None:
    """Let go of the transaction. Its prepared branches will follow whatever the log or the last resource says."""
    site, doubtful = transaction.site, [branch for branch in transaction.branches if branch.in_doubt]
    if doubtful and transaction.incarnation:
        # Our own recovery would otherwise presume abort, while a decision of ours may still be on its way.
        transaction.incarnation.retired = True
    for branch in transaction.branches:
        if branch.state in UNPREPARED:
            branch.undo()
        elif branch.in_doubt:
            branch.release()
            branch.move(BranchState.LEFT_TO_RECOVERY)
    site.background.adopt(doubtful)
    if transaction.incarnation:
        site.active.discard(transaction.id)
        if doubtful or transaction.shared:
            site.background.scan_soon()
    elif doubtful:
        site.background.watch(transaction.id)
    transaction.move(status)


def _ask_the_branches(transaction: GlobalTransaction) -> bool | None:
    for branch in transaction.branches:
        if branch.in_doubt and branch.participant:
            with contextlib.suppress(Exception):
                # A decision is deleted only when no branch is left.
                if branch.xid in branch.local.xa.recover(codes.TMSTARTRSCAN | codes.TMENDRSCAN):
                    return False
                if (outcome := outcomes.fate(branch.local, branch.entry, records.COMMIT)) not in (None, records.HAZARD):
                    return outcome == records.COMMITTED
    return None
