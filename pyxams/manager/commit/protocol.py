"""Two-phase commit with presumed abort. Whichever process dies or pauses when, these hold:

1. No branch commits before the decision, and none is made before every other branch has voted yes.
2. The decision is one atomic write. If other branches depend on it, a fenced process cannot make it (`log/ledger.py`).
3. A prepared branch rolls back only when it is certain that there is no decision, and that none can come.
4. A decision is deleted only when every branch has finished.
5. The caller is told "committed" or "rolled back" only when that is certain, and otherwise "unknown".
"""

import contextlib
import time
from typing import Protocol

from pyxams.errors import CannotCommitError, Error, OutcomeUnknownError
from pyxams.manager.commit import decisions, doubt, outcomes, sharing
from pyxams.manager.commit.branch import Branch, Position
from pyxams.manager.commit.completion import Completion
from pyxams.manager.commit.states import BranchState, Status
from pyxams.manager.commit.transaction import GlobalTransaction
from pyxams.manager.log import records
from pyxams.xa import codes
from pyxams.xa.codes import XAError


class Overlapper(Protocol):
    """Runs steps side by side, for speed alone. With none, they run one after another."""

    def vote_early(self, branches: list[Branch]) -> None:
        """May prepare some of them."""

    def finish_later(self, completion: Completion) -> bool:
        """True if it will run the completion."""


def commit(transaction: GlobalTransaction, wait: float | None = None, overlap: Overlapper | None = None) -> None:
    began = time.monotonic()
    try:
        vote(transaction, spare_last=True, overlap=overlap)
        decide = decisions.choose(transaction, waiting=wait is None)
        transaction.move(Status.DECIDING)
        decide(transaction)
    except Exception as error:
        raise give_up(transaction, error) from error
    transaction.move(Status.COMMITTED)
    finish(transaction, wait, began, overlap)


def vote(transaction: GlobalTransaction, *, spare_last: bool, overlap: Overlapper | None = None) -> None:
    """Raises unless all say yes. With `spare_last`, one branch whose own commit can decide is left unprepared."""
    if veto := transaction.veto():
        raise veto
    for branch in transaction.branches:
        branch.end()
        if branch.inspector:
            if fault := branch.inspector.fault():
                raise fault
            branch.inspector.has_worked()
    transaction.branches.sort(key=Branch.position)
    own = list(transaction.branches)
    if transaction.shared:
        sharing.collect_votes(transaction)
    if overlap:
        overlap.vote_early(own)
    for branch in transaction.having(BranchState.IDLE):
        is_last_resource = branch.position() is Position.LAST_RESOURCE
        if spare_last and branch is own[-1] and (is_last_resource or not transaction.having(BranchState.PREPARED)):
            return
        if is_last_resource:
            raise XAError(codes.XA_RBPROTO, f"{branch.entry.resource} is a last resource, and cannot vote")
        branch.prepare()


def finish(
    transaction: GlobalTransaction, wait: float | None = None, began: float = 0.0, overlap: Overlapper | None = None
) -> None:
    """Carry a commit to every branch."""
    for reader in transaction.having(BranchState.IDLE):
        # A last resource that only read. It waited for the decision, since it may have sent a notification.
        with contextlib.suppress(Error):
            outcomes.commit(reader.local, reader.entry, one_phase=True)
        reader.move(BranchState.READ_ONLY, records.COMMITTED)
    completion = Completion.of(transaction, records.COMMIT)
    if not (overlap and overlap.finish_later(completion)):
        completion.run(wait, began)


def prepare(transaction: GlobalTransaction, write_vote: decisions.Way) -> None:
    """Phase one alone, where a superior or another process decides. The caller moves on from DECIDING."""
    try:
        vote(transaction, spare_last=False)
        transaction.move(Status.DECIDING)
        write_vote(transaction)
    except Exception as error:
        raise give_up(transaction, error) from error


def rollback(transaction: GlobalTransaction, wait: float | None = None, cause: BaseException | None = None) -> None:
    began = time.monotonic()
    if transaction.shared:
        # Processes that we cannot hear of now will find the transaction gone from the log.
        with contextlib.suppress(Error):
            sharing.collect_votes(transaction)
    transaction.before_rollback(cause)
    # A prepare that we did not hear the end of may still take effect.
    unsure = transaction.shared or transaction.having(BranchState.PREPARING)
    transaction.move(Status.ROLLED_BACK)
    try:
        for branch in transaction.branches:
            with contextlib.suppress(Exception):
                branch.end(codes.TMFAIL)
        Completion.of(transaction, records.ROLLBACK).run(wait, began)
    finally:
        if unsure:
            transaction.site.background.scan_soon()


def abandon(transaction: GlobalTransaction, interrupt: BaseException) -> None:
    """After an interrupt at any point above, the status alone says what is safe."""
    if transaction.status is Status.COMPLETING:
        rollback(transaction, cause=interrupt)
    elif transaction.status is Status.DECIDING:
        doubt.leave_to_recovery(transaction, Status.UNKNOWN)
    elif transaction.status is Status.COMMITTED:
        finish(transaction, wait=0)
    elif transaction.status is Status.ROLLED_BACK:
        Completion.of(transaction, records.ROLLBACK).run()


def give_up(transaction: GlobalTransaction, cause: Exception) -> Error:
    """End a transaction that has failed to commit, and give the error for its caller."""
    if transaction.status is Status.DECIDING:
        doubt.leave_to_recovery(transaction, Status.UNKNOWN)
        if transaction.having(BranchState.LEFT_TO_RECOVERY):
            rest = "commits whole or rolls back whole, and recovery will see to it"
        else:
            rest = "either committed or rolled back"
        return OutcomeUnknownError(f"transaction {transaction.id} {rest}: {cause}")
    rollback(transaction, cause=cause)
    return CannotCommitError(f"transaction {transaction.id} rolled back: {transaction.hindrance or cause}")
