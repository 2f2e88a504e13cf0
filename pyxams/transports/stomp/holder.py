"""The holder of a slot, which alone makes and consumes the records on its holding queue.

Each step is one broker transaction, and a record can be consumed once. So each outcome happens once, however often
it is asked for and by whom.
"""

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from pyxams.errors import Error, OutcomeUnknownError, StorageError
from pyxams.transports.fitness import judge_echo
from pyxams.transports.stomp import pinning, reconciling, roster
from pyxams.transports.stomp.ending import Ending, release
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.journal import PREPARING, Journal, JournalEntry, Place
from pyxams.transports.stomp.network import Lookout
from pyxams.transports.stomp.private import PrivateQueue
from pyxams.transports.stomp.record import DONE, PREPARED, BranchRecord, Contents, Summary, to_parts
from pyxams.transports.stomp.shelf import Shelf
from pyxams.transports.stomp.slots import queue_name
from pyxams.transports.stomp.transaction import Companion, StompTransaction
from pyxams.transports.stomp.translation import Parcel
from pyxams.transports.stomp.wire import Wire
from pyxams.xa.xid import Xid

# A journal that has not collected a note by then is taken to be gone.
_NOTE_SECONDS = 30 * 86400
_CROWD = 100
# Before it frees a dead holder's slot, the broker rolls back each of its open transactions with a sync of its own.
_MOST_LIVE = 100
_ENROLMENT_SECONDS = 5.0


@dataclass(slots=True)
class _Rider:
    """A commit that waits to share one broker transaction, and so one sync, with the next prepare."""

    summary: Summary
    ending: Ending | None = None
    sent_ahead: bool = False


class Holder:
    def __init__(self, wire: Wire, name: str, slot: str, journal: Journal, on_order: Callable[[Frame], None]) -> None:
        self.wire = wire
        self.name = name
        self.slot = slot
        self.queue = PrivateQueue(wire, queue_name(name, slot), self._on_frame)
        self.shelf = Shelf(queue_name(name, slot))
        self.lookout = Lookout(wire, queue_name(name, slot))
        self._journal = journal
        self._on_order = on_order
        self._place: Place | None = None
        self._enrolled_at = 0.0
        self._tidied = False
        # Sent and committed, and perhaps not back yet.
        self._expected: set[Summary] = set()
        # Records whose outputs wait in an open transaction that has the record's id.
        self._live: dict[str, Companion] = {}
        self._latest: Summary | None = None
        self._rider: _Rider | None = None

    @property
    def is_enrolled(self) -> bool:
        return self._place is not None

    @property
    def is_complete(self) -> bool:
        """Whether the shelf shows all that is on the queue."""
        return self.queue.marker is not None and all(map(self.shelf.has_whole, self._expected))

    def vet(self) -> Place:
        """UnfitError if a record would not stay on the queue."""
        with self.wire.lock:
            self.lookout.check()
            place = self.catch_up()
        echo = self.queue.echo
        judge_echo(persistent=echo.get("persistent") == "true", expires=echo.get("expires", "0") != "0")
        return place

    def prepare(self, xid: Xid, contents: Contents, consume: Callable[[StompTransaction], None]) -> None:
        """`consume` adds the acknowledgements of the inputs."""
        with self.wire.lock:
            place = self.vet()
            self._check_enrolled(place)
            summary = Summary(
                id=os.urandom(12).hex(),
                xid=xid,
                state=PREPARED,
                journal=self._journal.identity(create=True),
                created=time.time(),
                sends=len(contents.outputs),
                receives=len(contents.inputs),
            )
            # The broker dead-letters a send that is expired on arrival even if its transaction aborts.
            live = bool(contents.outputs) and not contents.timed
            self.shelf.coming = summary
            hold = pinning.hold(self.wire, contents.outputs if live else ())
            # A queue with no pin could be collected under an open send, so the commit sends to it afresh.
            kept = live and not hold.loose and len(self._live) < _MOST_LIVE
            try:
                unsynced = self._write_record(JournalEntry(summary, place), contents, consume, tried=live, kept=kept)
                if kept:
                    self._live[summary.id] = Companion(summary.id, hold)
            finally:
                if summary.id not in self._live:
                    hold.release()
            self._expected.add(summary)
            self._latest = summary
            try:
                if unsynced is not None:
                    raise unsynced
                self._journal.mark(summary, PREPARED, only_from=PREPARING)
            except StorageError as error:
                self._withdraw(summary, error)

    def finish(self, summary: Summary, *, commit: bool, forced: bool = False) -> bool:
        """False if the record is not here."""
        with self.wire.lock:
            self.catch_up(summary.xid)
            record = self.shelf.get(summary)
            if record is None or summary.state != PREPARED:
                return False
            self._finish(record, commit, forced)
            return True

    def finish_prepared(self, xid: Xid, *, commit: bool) -> bool:
        """The usual case, which needs no survey: this connection prepared the branch. False if it is not here."""
        if self._place is None:
            return False
        with self.wire.lock:
            self.catch_up(xid)
            if (record := self.shelf.prepared(xid)) is not None:
                self._finish(record, commit, forced=False)
            return record is not None

    def commit_early(self, xid: Xid) -> Callable[[], bool]:
        """As `Transport.commit_early`."""
        with self.wire.lock:
            self.send_rider_ahead()
            if self._latest is None or self._latest.xid != xid:
                return lambda: False
            self._rider = rider = _Rider(self._latest)

        def collect() -> bool:
            with self.wire.lock:
                if self._rider is rider:
                    self.send_rider_ahead()
                if rider.sent_ahead or (rider.ending is not None and rider.ending.done):
                    return True
                # It may have been in a commit that got no answer.
                self.wire.link.check()
                return False

        return collect

    def send_rider_ahead(self) -> None:
        """Before any other commit, so that outputs keep their order. Its failure is for its own caller to find."""
        with self.wire.lock:
            rider, self._rider = self._rider, None
            if rider is not None:
                with contextlib.suppress(Error):
                    rider.sent_ahead = self.finish(rider.summary, commit=True)

    def forget(self, summary: Summary) -> bool:
        with self.wire.lock:
            self.catch_up()
            record = self.shelf.get(summary)
            if record is None or summary.state in (PREPARED, DONE):
                return False
            self._consume(record, (), None)
            return True

    def replay(self, summary: Summary, data: bytes, *, commit: bool) -> bool:
        """Finish a branch whose record is lost. The outcome that this leaves makes a second replay do nothing."""
        with self.wire.lock:
            self.catch_up()
            if any(record.summary.id == summary.id for record in self.shelf.records(summary.xid)):
                return False
            contents = Contents.from_bytes(data)
            outcome = replace(summary, state=_forced_state(commit))
            with StompTransaction(self.wire) as transaction:
                release(transaction, contents.outputs if commit else contents.inputs)
                transaction.send(*to_parts(self.queue.destination, outcome))
                transaction.commit()
            self._expected.add(outcome)
            return True

    def drop_notes(self, notes: Sequence[Summary]) -> None:
        with self.wire.lock:
            self.catch_up()
            for note in notes:
                if note.state == DONE and (record := self.shelf.get(note)) is not None:
                    self.queue.drop(record.message_ids)
                    self.shelf.remove(note)

    def catch_up(self, wanted: Xid | None = None) -> Place:
        """Until the shelf is complete, or else holds a prepared record of `wanted`. The caller holds the wire's lock.

        A broker that is short of memory may not show the end of the queue until some records are finished.
        """
        self.wire.link.check()
        if self._place is None:
            store = self._enrol()
            self.queue.mark_end(store=store)
            self._place = Place(name=self.name, slot=self.slot, store=store, address=str(self.wire.endpoint))
        if not (complete := self.is_complete):
            self.queue.await_arrival(lambda: self.is_complete or (wanted and self.shelf.has_prepared(wanted)))
        if complete or self.is_complete:
            self._expected.clear()
            self.queue.drop_stale()
            if not self._tidied:
                self._tidy(self._place)
        return self._place

    def _finish(self, record: BranchRecord, commit: bool, forced: bool) -> None:
        summary = record.summary
        live = self._live.get(summary.id)
        if live and commit:
            record.check()
            parcels: Sequence[Parcel] = ()
        else:
            contents = Contents.from_bytes(record.data())
            parcels = contents.outputs if commit else contents.inputs
        self._live.pop(summary.id, None)
        if live and not commit:
            live.hold.release()
            self.wire.request("ABORT", {"transaction": summary.id}, "an ABORT")
        outcome = replace(summary, state=_forced_state(commit)) if forced else None
        self._consume(record, parcels, outcome, resume=live if commit else None)

    def _withdraw(self, summary: Summary, cause: StorageError) -> NoReturn:
        """The broker has the branch but the journal may not, so the vote is no."""
        try:
            self.finish(summary, commit=False)
        except Error as error:
            raise OutcomeUnknownError(f"{cause}; and rolling the branch back failed: {error}") from error
        finally:
            # The inputs are consumed, and only the end of the link makes the client let go of them.
            self.wire.link.fail(str(cause))
        raise cause

    def _enrol(self) -> str:
        """On the roster before any record exists, so that no survey overlooks this slot."""
        store = roster.fetch(self.wire, self.name, enrol=self.slot).store
        self._enrolled_at = time.monotonic()
        return store

    def _check_enrolled(self, place: Place) -> None:
        """Somebody may have purged the private queues under this connection."""
        if time.monotonic() - self._enrolled_at > _ENROLMENT_SECONDS and self._enrol() != place.store:
            self.wire.link.fail("the broker's private queues were purged, and it has a new identity")
            self.wire.link.check()

    def _tidy(self, place: Place) -> None:
        self._tidied = True
        held = [record.summary for record in self.shelf.records()]
        # Recovery on the broker must not wait for a journal.
        with contextlib.suppress(StorageError):
            reconciling.repair(self._journal, place, held)
        self.drop_notes([note for note in held if time.time() - note.created > _NOTE_SECONDS])

    def _write_record(
        self,
        entry: JournalEntry,
        contents: Contents,
        consume: Callable[[StompTransaction], None],
        *,
        tried: bool,
        kept: bool,
    ) -> StorageError | None:
        """The outputs are `tried` in a second transaction, which is `kept` open for the commit."""
        summary, data = entry.summary, contents.to_bytes()
        unsynced: list[StorageError] = []

        def sync() -> None:
            try:
                self._journal.sync()
            except StorageError as error:
                unsynced.append(error)

        rider = self._board_rider()
        with StompTransaction(self.wire, self._live.pop(rider.record.summary.id) if rider else None) as transaction:
            consume(transaction)
            if rider is not None:
                rider.stage(transaction)
            for part in to_parts(self.queue.destination, summary, data):
                transaction.send(part)
            if tried:
                # A forbidden destination must fail the vote, not the commit.
                transaction.begin_companion(summary.id)
                for output in contents.outputs:
                    transaction.send(output, companion=summary.id)
            transaction.write()
            self._journal.add(entry, data)
            try:
                transaction.confirm()
            except Error:
                with contextlib.suppress(StorageError):
                    self._journal.drop(summary)
                raise
            synced = rider is not None and rider.declare(transaction)
            transaction.commit(
                meanwhile=None if synced else sync, crowded=len(self.shelf) > _CROWD, keep_companions=kept
            )
        if rider is not None:
            self._conclude(rider)
        return unsynced[0] if unsynced else None

    def _consume(
        self, record: BranchRecord, parcels: Sequence[Parcel], outcome: Summary | None, resume: Companion | None = None
    ) -> None:
        ending = Ending(self.queue, self._journal, record, outcome)
        with StompTransaction(self.wire, resume) as transaction:
            ending.stage(transaction, parcels)
            transaction.confirm()
            ending.declare(transaction)
            transaction.commit(crowded=len(self.shelf) > _CROWD)
        self._conclude(ending)

    def _conclude(self, ending: Ending) -> None:
        if self._expected:
            self._expected.discard(ending.record.summary)
        if ending.successor is not None:
            self._expected.add(ending.successor)
        self.shelf.remove(ending.record.summary)
        ending.conclude()

    def _board_rider(self) -> Ending | None:
        """The waiting commit, if it can share the transaction that holds its outputs with the next prepare."""
        rider = self._rider
        if rider is None:
            return None
        record = self.shelf.get(rider.summary)
        if record is None or record.problem is not None or record.summary.id not in self._live:
            self.send_rider_ahead()
            return None
        self._rider, rider.ending = None, Ending(self.queue, self._journal, record)
        return rider.ending

    def _on_frame(self, frame: Frame) -> None:
        if frame.headers.get("pyxams-kind") == "order":
            self._on_order(frame)
        else:
            self.shelf.put(frame)


def _forced_state(commit: bool) -> str:
    return "heuristic-commit" if commit else "heuristic-rollback"
