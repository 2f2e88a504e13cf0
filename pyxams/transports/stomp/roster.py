"""The roster: one message that names a broker's store and every slot that has ever prepared a branch there.

A wildcard browse can silently miss a slot. A browse that shows the roster shows all of it, and one that does not
is followed by reading its queue to the end. Version 1: the body is JSON,
`{"store": id, "slots": ["name.slot"], "covers": ["name" or "*"]}`.
"""

import contextlib
import json
import os
import random
import time
from dataclasses import dataclass, replace

from pyxams.errors import BrokerError, ConnectionLostError, StorageError
from pyxams.message.destination import Queue
from pyxams.transports.fitness import UnfitError
from pyxams.transports.interface import ClientIdTakenError
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.private import PrivateQueue
from pyxams.transports.stomp.record import check_version, envelope
from pyxams.transports.stomp.subscription import browse
from pyxams.transports.stomp.transaction import StompTransaction
from pyxams.transports.stomp.translation import parcel_of
from pyxams.transports.stomp.wire import Wire, dial

QUEUE = "pyxams.roster"


@dataclass(frozen=True, slots=True)
class Roster:
    store: str
    slots: frozenset[str]
    # The names whose older slots are known to be on it. A user with few rights can make it only for their own.
    covers: frozenset[str]
    # The broker gave its message an expiry, as a plug-in did to those that had a timestamp.
    expiring: bool = False

    def serves(self, name: str, slot: str | None) -> bool:
        return not self.covers.isdisjoint(("*", name)) and (slot is None or f"{name}.{slot}" in self.slots)

    def of(self, name: str) -> list[str]:
        return sorted(slot.removeprefix(f"{name}.") for slot in self.slots if slot.startswith(f"{name}."))

    @property
    def names(self) -> set[str]:
        return {slot.partition(".")[0] for slot in self.slots}


def fetch(wire: Wire, name: str, *, enrol: str | None = None) -> Roster:
    """The roster, made if the store has none, complete for `name`, and with the slot `enrol` durably on it."""
    deadline = time.monotonic() + wire.settings.timeout
    pause = 0.02
    while True:
        roster = _read(list(browse(wire, Queue(QUEUE))))
        if roster is not None and roster.serves(name, enrol) and not (enrol and roster.expiring):
            return roster
        try:
            # Its own heart-beats, so that a paused process cannot keep the lock for long.
            keeper = dial(wire.endpoint, replace(wire.settings, heartbeat=5), QUEUE)
        except ClientIdTakenError:
            if time.monotonic() > deadline:
                raise ConnectionLostError(f"timed out waiting for another process to release {QUEUE}") from None
            time.sleep(random.uniform(0, pause))
            pause = min(0.5, pause * 2)
            continue
        with contextlib.closing(keeper):
            roster = _update(keeper, name, enrol)
        # The first link has outlived the second, so both reached one store.
        wire.request("BEGIN", {"transaction": (probe := wire.new_id())}, "a BEGIN")
        with wire.lock:
            wire.request("ABORT", {"transaction": probe}, "an ABORT")
        return roster


def _read(frames: list[Frame]) -> Roster | None:
    for frame in reversed(frames):
        if frame.headers.get("pyxams-kind") == "roster":
            check_version(frame.headers, f"the queue {QUEUE}")
            try:
                fields = json.loads(frame.body)
                slots, covers = (frozenset(map(str, fields[key])) for key in ("slots", "covers"))
                return Roster(str(fields["store"]), slots, covers, frame.headers.get("expires", "0") != "0")
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                raise StorageError(f"the queue {QUEUE} is damaged; purge it, and it is made again") from error
    return None


def _update(wire: Wire, name: str, enrol: str | None) -> Roster:
    _refuse_link_stealing(wire)
    frames: list[Frame] = []
    queue = PrivateQueue(wire, QUEUE, frames.append)
    queue.subscribe()
    queue.mark_end()
    queue.await_arrival(lambda: queue.marker)
    queue.drop_stale()
    roster = _read(frames)
    if roster is None or not roster.serves(name, None):
        roster = _with_markers(wire, name, roster)
    if enrol is not None:
        roster = replace(roster, slots=roster.slots | {f"{name}.{enrol}"})
    body = json.dumps({"store": roster.store, "slots": sorted(roster.slots), "covers": sorted(roster.covers)})
    with wire.lock, StompTransaction(wire) as transaction:
        for message_id in (queue.marker or "", *(frame.headers["message-id"] for frame in frames)):
            transaction.ack(queue.subscription, message_id)
        transaction.send(parcel_of(envelope(queue.destination, "roster"), body.encode()))
        transaction.commit_own(QUEUE)
    return roster


def _with_markers(wire: Wire, name: str, roster: Roster | None) -> Roster:
    """The store is new, or somebody purged the roster, in which case the slots' markers still tell."""
    try:
        covered, frames = "*", list(browse(wire, Queue("pyxams.>")))
    except BrokerError:
        covered, frames = name, list(browse(wire, Queue(f"pyxams.{name}.*")))
    markers = [frame.headers for frame in frames if "pyxams-store" in frame.headers]
    store = markers[0]["pyxams-store"] if markers else os.urandom(16).hex()
    roster = roster or Roster(store, frozenset(), frozenset())
    slots = {marker["destination"].removeprefix("/queue/pyxams.") for marker in markers}
    return Roster(roster.store, roster.slots | slots, roster.covers | {covered})


def _refuse_link_stealing(wire: Wire) -> None:
    try:
        dial(wire.endpoint, wire.settings, QUEUE).close()
    except ClientIdTakenError:
        return
    raise UnfitError("this broker admits two connections with one client-id; XA over STOMP needs allowLinkStealing off")
