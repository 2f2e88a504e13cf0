"""Consuming a record, in three steps around one broker transaction, with the journal kept in step."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace

from pyxams.errors import StorageError
from pyxams.transports.stomp.journal import COMPLETING, Journal
from pyxams.transports.stomp.private import PrivateQueue
from pyxams.transports.stomp.record import DONE, BranchRecord, Summary, to_parts
from pyxams.transports.stomp.transaction import StompTransaction
from pyxams.transports.stomp.translation import Parcel


def release(transaction: StompTransaction, parcels: Sequence[Parcel]) -> None:
    transaction.pin(parcels)
    for parcel in parcels:
        # Nobody can ever read a temporary destination that is gone, and it must not block the branch for good.
        transaction.send(parcel, dispensable=parcel.is_for_temporary)


class Ending:
    """`outcome` is the heuristic record to leave, if any."""

    def __init__(
        self, queue: PrivateQueue, journal: Journal, record: BranchRecord, outcome: Summary | None = None
    ) -> None:
        self.record = record
        # What takes the record's place on the queue.
        self.successor = outcome
        self.done = False
        self._queue = queue
        self._journal = journal
        self._outcome = outcome
        self._ours = False

    def stage(self, transaction: StompTransaction, parcels: Sequence[Parcel] = ()) -> None:
        queue, record = self._queue, self.record
        for message_id in record.message_ids:
            transaction.ack(queue.subscription, message_id)
        if queue.vigil.doubts(record.arrived):
            transaction.probe(queue.subscription, record.message_ids[0])
        release(transaction, parcels)
        with contextlib.suppress(StorageError):
            self._ours = record.summary.journal == self._journal.identity()
        if self._outcome is not None:
            transaction.send(*to_parts(queue.destination, self._outcome))
        elif not self._ours:
            self._leave_note(transaction)

    def declare(self, transaction: StompTransaction) -> bool:
        """After the broker has accepted the frames, and before COMMIT leaves. Gives whether the journal is synced."""
        marked = False
        # Not marked if the journal cannot be written, or is a copy that was made before this branch.
        with contextlib.suppress(StorageError):
            if self._ours and self._journal.mark(self.record.summary, COMPLETING):
                # Or a power cut could bring `prepared` back, and the finished branch would pass for a lost one.
                self._journal.sync()
                marked = True
        if not marked and self.successor is None:
            self._leave_note(transaction)
        return marked

    def conclude(self) -> None:
        self.done = True
        if self._ours:
            with contextlib.suppress(StorageError):
                if self._outcome is None:
                    self._journal.drop(self.record.summary)
                else:
                    self._journal.mark(self.record.summary, self._outcome.state)

    def _leave_note(self, transaction: StompTransaction) -> None:
        """Whoever has the branch's journal must learn that the record did not just vanish."""
        self.successor = replace(self.record.summary, state=DONE, created=time.time())
        transaction.send(*to_parts(self._queue.destination, self.successor))
