"""Finishing one prepared branch, and what a participant's answers mean. Recovery uses this too."""

import logging

from pyxams.calls import ran
from pyxams.manager.commit.participant import Participant
from pyxams.manager.log import records
from pyxams.manager.log.records import Entry
from pyxams.manager.obstacles import OtherStoreError
from pyxams.xa import codes
from pyxams.xa.codes import XAError

logger = logging.getLogger("pyxams.manager")

OUTCOME_OF_CODE = {code: outcome for outcome, code in codes.HEURISTIC_CODES.items()}


def commit(participant: Participant, entry: Entry, *, one_phase: bool = False) -> None:
    ran(participant.xa.commit(entry.xid, one_phase), "a resource's commit")  # type: ignore[func-returns-value]


def carry_out(participant: Participant, entry: Entry, decision: str, *, keep_heuristic: bool) -> str | None:
    """Give the outcome, or None if the branch is gone and nothing tells how it ended. After an error, ask again.

    A heuristic outcome that agrees with the decision harms nobody, and is forgotten unless a superior must hear it.
    """
    committing, decided = decision == records.COMMIT, records.OUTCOME_OF[decision]
    doubted = committing and participant.witness and participant.witness.may_misreport(entry.xid)
    try:
        if committing:
            commit(participant, entry)
        else:
            ran(participant.xa.rollback(entry.xid), "a resource's rollback")  # type: ignore[func-returns-value]
    except XAError as error:
        if error.code == codes.XAER_NOTA:
            if committing:
                check_store(participant, entry)
            return fate(participant, entry, decision)
        if codes.is_rollback(error.code):
            return records.HEURISTIC_ROLLBACK if committing else decided
        if error.code not in OUTCOME_OF_CODE:
            raise
        if keep_heuristic or error.code != (codes.XA_HEURCOM if committing else codes.XA_HEURRB):
            return OUTCOME_OF_CODE[error.code]
        forget(participant, entry)
    return (doubted and fate(participant, entry, decision)) or decided


def fate(participant: Participant, entry: Entry, decision: str) -> str | None:
    """The outcome of a branch that is gone, where its participant can tell."""
    committing = decision == records.COMMIT
    try:
        committed = participant.witness.fate(entry.identity, entry.evidence) if participant.witness else None
    except XAError as error:
        if error.code != codes.XA_HEURHAZ:
            raise
        if not committing:
            return records.ROLLED_BACK
        logger.error("%s cannot show that branch %s committed: %s", entry.resource, entry.xid, error)
        return records.HAZARD
    if committed is None:
        if committing and entry.evidence:
            # Its silence may be that of another server, which the URL has just come to lead to.
            check_store(participant, entry)
        return None
    if committing:
        return records.COMMITTED if committed else records.HEURISTIC_ROLLBACK
    return records.HEURISTIC_COMMIT if committed else records.ROLLED_BACK


def forget(participant: Participant, entry: Entry) -> None:
    try:
        participant.xa.forget(entry.xid)
    except XAError as error:
        if error.code != codes.XAER_NOTA:
            raise


def is_store_of(participant: Participant, identity: str, entry: Entry) -> bool:
    """`identity` is the participant's."""
    witness = participant.witness
    return identity == entry.identity or (witness is not None and witness.has_taken_over(entry.xid, entry.evidence))


def check_store(participant: Participant, entry: Entry) -> None:
    if participant.identify and not is_store_of(participant, participant.identity(entry.resource), entry):
        raise OtherStoreError(
            f"{entry.resource or 'the resource'} is not the store that prepared branch {entry.xid}; bring that one back"
        )
