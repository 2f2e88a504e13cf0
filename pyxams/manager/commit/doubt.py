"""What a process does when it does not know whether its own decision was written."""

import contextlib
import time

from pyxams.databases.link import RefusedError
from pyxams.errors import ConnectionLostError, Error
from pyxams.manager.commit.branch import Branch, fate
from pyxams.manager.log import records
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.transactions.managed import Unit
from pyxams.xa import codes

# Long enough for a database to restart.
_PATIENCE = 5.0


def find_out(unit: Unit, ledger: Ledger, identity: str) -> bool | None:
    """Whether the transaction committed, or None if that cannot be known now.

    The write may still be on its way, so the process first fences itself. What it reads after that is final.
    """
    assert unit.incarnation is not None
    unit.incarnation.retired = True
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            first, record = ledger.fence_and_read(identity, unit.id)
            if not first and (record is None or record.state != records.COMMIT):
                # Recovery moves the markers of a fenced process to the log.
                record = unit.runtime.log.ledger.read(unit.incarnation.log, unit.id)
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
    return False if first else _ask_the_branches([branch for branch in unit.branches if branch.prepared and branch.xa])


def leave_to_recovery(unit: Unit, status: str) -> None:
    """Let go of the transaction. Its prepared branches will follow whatever the log or the marker says."""
    for branch in unit.branches:
        if branch.outcome is None and branch.xa is not None:
            if branch.asked:
                branch.release()
            else:
                branch.undo()
    unit.status = status
    runtime = unit.runtime
    runtime.background.adopt([branch for branch in unit.branches if branch.asked and branch.outcome is None])
    runtime.active.pop(unit.id, None)
    if unit.shared or any(branch.asked for branch in unit.branches):
        runtime.background.scan_soon()


def _ask_the_branches(branches: list[Branch]) -> bool | None:
    for branch in branches:
        with contextlib.suppress(Exception):
            # A decision is deleted only when no branch is left.
            if branch.entry.xid in branch.local.recover(codes.TMSTARTRSCAN | codes.TMENDRSCAN):
                return False
            if (outcome := fate(branch.local, branch.entry, commit=True)) not in (None, records.HAZARD):
                return outcome == records.COMMITTED
    return None
