"""Checking the journal's entries against what a slot is known to hold, all of it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pyxams.transports.stomp.journal import COMPLETING, PREPARING, Journal, JournalEntry, Place
from pyxams.transports.stomp.record import DONE, HAZARD, Summary
from pyxams.xa.codes import HEURISTIC_CODES

_UNSETTLED = (PREPARING, COMPLETING)


def without_record(summary: Summary) -> Summary:
    return summary if summary.state in HEURISTIC_CODES else replace(summary, state=HAZARD)


def repair(journal: Journal, place: Place, held: Sequence[Summary]) -> None:
    """For a new holder, which alone may settle the entries that an earlier one died in the middle of."""
    states = {summary.id: summary.state for summary in held if summary.state != DONE}
    for entry in journal.entries():
        summary = entry.summary
        if summary.state in _UNSETTLED and replace(entry.place, address=place.address) == place:
            if summary.id in states:
                journal.mark(summary, states[summary.id])
            else:
                journal.drop(summary)


def reconcile(journal: Journal, entries: Sequence[JournalEntry], held: Sequence[Summary]) -> Iterator[Summary]:
    """Bring entries that were read before the slot was up to date, and yield those that it should have and has not."""
    states = {summary.id: summary.state for summary in held}
    for entry in entries:
        summary, state = entry.summary, states.get(entry.summary.id)
        unsettled = summary.state in _UNSETTLED
        if state == DONE or (state is None and unsettled):
            journal.drop(summary)
        elif state is None:
            lost = without_record(summary)
            # Fails if the holder has begun to finish the branch since the entry was read.
            if journal.mark(summary, lost.state, only_from=summary.state):
                yield lost
        elif state != summary.state and not unsettled:
            journal.mark(summary, state, only_from=summary.state)
