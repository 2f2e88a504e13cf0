"""Finding and finishing the branches of one name, in every slot, with the journal checked against the broker.

"No such branch" and "hazard" rest only on the word of each slot's holder, never on a browse.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from pyxams.errors import ConnectionLostError, Error, StorageError, TransactionStateError
from pyxams.transports.stomp import roster
from pyxams.transports.stomp.courier import Courier
from pyxams.transports.stomp.journal import PREPARING, Journal, JournalEntry
from pyxams.transports.stomp.reconciling import reconcile, without_record
from pyxams.transports.stomp.record import DONE, HAZARD, PREPARED, Summary, describe
from pyxams.transports.stomp.wire import Wire
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import BranchInfo
from pyxams.xa.states import Call, State, advance
from pyxams.xa.xid import Xid


class Found(NamedTuple):
    slot: str
    summary: Summary
    # False if only the journal has it.
    on_broker: bool


class SlotSurvey:
    def __init__(self, wire: Wire, name: str, store: str, journal: Journal, courier: Courier) -> None:
        self.courier = courier
        self._wire = wire
        self._name = name
        self._store = store
        self._journal = journal
        self._last_seen: dict[Xid, Found] = {}

    def branches(self) -> tuple[list[BranchInfo], Error | None]:
        """Those that could be found, and why there may be more."""
        found: list[Found] = []
        failure = None
        with self.courier.lock:
            try:
                for each in self._search(None):
                    found.append(each)
            except Error as error:
                failure = error
            self._last_seen = {each.summary.xid: each for each in found if each.summary.state == PREPARED}
        return [describe(each.summary, self._name) for each in found], failure

    def find(self, xid: Xid) -> BranchInfo | None:
        with self.courier.lock:
            found = self._locate(xid)
            if found is None:
                return None
            data = b""
            # A damaged record still has a state to tell.
            with contextlib.suppress(StorageError):
                if found.on_broker and found.summary.state == PREPARED:
                    data = self.courier.ask(found.slot, self._store, "show", record=found.summary.fields()).data
                else:
                    data = self._journal.data(found.summary)
        return describe(found.summary, self._name, data)

    def finish(self, xid: Xid, *, commit: bool, forced: bool = False) -> None:
        with self.courier.lock:
            # An order names the record's own id, so one that rests on an old list finishes that record or nothing.
            listed = self._last_seen.pop(xid, None)
            if listed is not None and self._order(listed, "finish", commit=commit, forced=forced):
                return
            while True:
                found = self._require(xid, Call.COMMIT if commit else Call.ROLLBACK)
                if found.summary.state != PREPARED:
                    raise heuristic(found.summary)
                if self._order(found, "finish", commit=commit, forced=forced):
                    return

    def replay(self, xid: Xid, *, commit: bool) -> None:
        with self.courier.lock:
            found = self._require(xid, Call.COMMIT)
            if found.summary.state == PREPARED:
                raise TransactionStateError(f"the broker still has branch {xid}; finish it without the journal")
            if found.summary.state != HAZARD:
                raise heuristic(found.summary)
            data = self._journal.data(found.summary)
            if self._order(found, "replay", data, commit=commit):
                # The broker now has the outcome, and the entry may name a store that is gone.
                self._journal.drop(found.summary)
                self._journal.sync()
                return
        raise XAError(codes.XA_RETRY, f"somebody else has just finished branch {xid}; look again")

    def forget(self, xid: Xid) -> None:
        with self.courier.lock:
            while True:
                found = self._require(xid, Call.FORGET)
                if not found.on_broker:
                    self._journal.drop(found.summary)
                    self._journal.sync()
                    return
                if self._order(found, "forget"):
                    return

    def remembers(self, xid: Xid) -> bool:
        if not self._journal.has(xid):
            return False
        return any(self._is_here(entry) or self._is_wiped(entry) for entry in self._entries(xid))

    def _order(self, found: Found, verb: str, data: bytes = b"", **fields: bool) -> bool:
        answer = self.courier.ask(found.slot, self._store, verb, data, record=found.summary.fields(), **fields)
        return bool(answer.fields["done"])

    def _require(self, xid: Xid, call: Call) -> Found:
        found = self._locate(xid)
        if found is None:
            for entry in self._entries(xid):
                if entry.place.store != self._store and entry.summary.state != PREPARING:
                    raise ConnectionLostError(f"the journal has it on another broker, at {entry.place.address}")
        state = State.UNKNOWN if found is None else State.HEURISTIC
        advance(xid, State.PREPARED if found and found.summary.state == PREPARED else state, call)
        assert found is not None
        return found

    def _locate(self, xid: Xid) -> Found | None:
        return next(self._search(xid), None)

    def _search(self, xid: Xid | None) -> Iterator[Found]:
        """Yields what it can reach, and then raises if the list may be short."""
        failures: list[Error] = []
        try:
            # Read first: an entry that was already there has had its record written, or never will.
            entries = self._entries(xid)
        except StorageError as error:
            entries = []
            failures.append(error)
        by_slot: dict[str, list[JournalEntry]] = {}
        for entry in filter(self._is_here, entries):
            by_slot.setdefault(entry.place.slot, []).append(entry)
        asked: set[str] = set()
        on_broker: set[str] = set()
        for slot in self._slots(xid, list(by_slot)):
            if slot not in asked:
                asked.add(slot)
                try:
                    found = self._inspect(slot, xid, by_slot.get(slot, []), failures)
                except Error as error:
                    self._wire.link.check()
                    failures.append(error)
                    continue
                on_broker.update(each.summary.id for each in found)
                yield from found
        if failures:
            raise failures[0]
        for entry in entries:
            if self._is_wiped(entry) and entry.summary.id not in on_broker:
                yield Found(entry.place.slot, without_record(entry.summary), on_broker=False)

    def _slots(self, xid: Xid | None, journaled: list[str]) -> Iterator[str]:
        """Every slot, the likeliest first."""
        if xid in self._last_seen:
            yield self._last_seen[xid].slot
        yield from journaled
        yield from self.courier.at_hand()
        current = roster.fetch(self._wire, self._name)
        if current.store != self._store:
            self._wire.link.fail("the broker's private queues were purged, and it has a new identity")
            self._wire.link.check()
        yield from current.of(self._name)

    def _inspect(self, slot: str, xid: Xid | None, entries: list[JournalEntry], failures: list[Error]) -> list[Found]:
        answer = self.courier.ask(slot, self._store, "list", xid=xid and str(xid)).fields
        failures += map(StorageError, answer["problems"])
        summaries = [Summary.from_fields(fields) for fields in answer["records"]]
        found = [Found(slot, summary, on_broker=True) for summary in summaries if summary.state != DONE]
        if not answer["complete"]:
            return found
        try:
            found += (Found(slot, lost, on_broker=False) for lost in reconcile(self._journal, entries, summaries))
            self._collect_notes(slot, summaries)
        except StorageError as error:
            failures.append(error)
        return found

    def _collect_notes(self, slot: str, summaries: list[Summary]) -> None:
        notes = [each for each in summaries if each.state == DONE and each.journal == self._journal.identity()]
        if notes:
            for note in notes:
                self._journal.drop(note)
            self._journal.sync()
            self.courier.ask(slot, self._store, "prune", notes=[note.fields() for note in notes])

    def _entries(self, xid: Xid | None) -> list[JournalEntry]:
        return [entry for entry in self._journal.entries(xid) if entry.place.name == self._name]

    def _is_here(self, entry: JournalEntry) -> bool:
        return entry.place.store == self._store

    def _is_wiped(self, entry: JournalEntry) -> bool:
        """The branch voted yes at this address, which now has another store."""
        moved = entry.place.store != self._store and entry.place.address == str(self._wire.endpoint)
        return moved and entry.summary.state != PREPARING


def heuristic(summary: Summary) -> XAError:
    what = {
        "heuristic-commit": "was committed by an operator",
        "heuristic-rollback": "was rolled back by an operator",
    }.get(summary.state, "is in the journal but gone from the broker; `pyxams show` prints it")
    return XAError(codes.HEURISTIC_CODES[summary.state], f"branch {summary.xid} {what}")
