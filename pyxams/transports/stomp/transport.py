"""The transport interface over STOMP."""

import functools
import glob
import os
import time
from collections.abc import Callable, Iterator, Sequence

from pyxams.errors import BrokerError, Error, StorageError
from pyxams.message.destination import Destination, Queue, is_wildcard
from pyxams.message.limits import MAX_FRAME_BYTES, MAX_STOMP_INPUTS
from pyxams.message.message import Message
from pyxams.transports.fitness import UnfitError, needing
from pyxams.transports.interface import Delivery, Interest, Output, Redeliver, ShortListError
from pyxams.transports.settings import ConnectionSettings, Endpoint
from pyxams.transports.stomp import roster, slots
from pyxams.transports.stomp.courier import Courier
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.holder import Holder
from pyxams.transports.stomp.journal import Journal, default_directory, default_path
from pyxams.transports.stomp.network import advisory_headers
from pyxams.transports.stomp.orders import Clerk
from pyxams.transports.stomp.rehearsal import Rehearsal
from pyxams.transports.stomp.subscription import StompHandle, StompSubscription, browse, durable_header, translator
from pyxams.transports.stomp.survey import SlotSurvey
from pyxams.transports.stomp.temporary import Temporaries
from pyxams.transports.stomp.transaction import StompTransaction
from pyxams.transports.stomp.translation import to_parcel
from pyxams.transports.stomp.wire import Batch, Wire, dial
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid

_NEAR_EXPIRY = 60.0


class StompTransport:
    most_inputs = MAX_STOMP_INPUTS
    max_frame = MAX_FRAME_BYTES
    keeps_places = False

    def __init__(self, endpoint: Endpoint, settings: ConnectionSettings) -> None:
        self._settings = settings
        self._journals: dict[str, Journal] = {}
        self._surveys: dict[str, SlotSurvey] = {}
        self._store: str | None = None
        self._clerk: Clerk | None = None
        self._no_holder = ""
        self._rights = f"the rights to create, read and write the queues pyxams.roster and pyxams.{settings.name}.*"
        self._vetted = False
        self._wire = self._connect(endpoint)
        self.link = self._wire.link
        self.server = self._wire.server
        self._temporaries = Temporaries(self._wire)
        self._translate = translator(self._wire, self._temporaries.aliases)
        self._rehearsal = Rehearsal(self._wire)

    def identity(self) -> str:
        return f"stomp:{self._store_id()}:{self._settings.name}"

    def vet(self, *, fully: bool = False) -> None:
        if self._vetted and not fully:
            return
        self._refuse_on_artemis("XA", UnfitError)
        holder = self._holder()
        with needing(self._rights):
            holder.lookout.check()
            # The end of a browse comes behind whatever the broker has to tell the lookout.
            for _ in range(2):
                list(browse(self._wire, Queue(roster.QUEUE)))
                holder.lookout.check()
                if not holder.lookout.bridged:
                    break
            self._store_id()
            if fully:
                holder.vet()
        self._vetted = True

    def ping(self) -> None:
        # Always the same id, since Artemis keeps a session for each.
        with self._wire.lock:
            for command in ("BEGIN", "ABORT"):
                self._wire.request(command, {"transaction": "ping"}, "an empty transaction")

    def subscribe(
        self,
        interest: Interest,
        deliver: Callable[[Delivery], None],
        *,
        transacted: bool,
        redeliver: Redeliver | None = None,
    ) -> StompSubscription:
        if transacted:
            self._refuse_on_artemis("receiving in a transaction")
        if interest.exclusive:
            self._refuse_on_artemis("an exclusive consumer")
        if isinstance(interest.destination, Queue) and is_wildcard(interest.destination):
            # Copies of a message in several queues share its id, and an ACK names nothing else.
            raise BrokerError("over STOMP a consumer of several queues can acknowledge the wrong message; use tcp://")
        return StompSubscription(self._wire, interest, self._translate, deliver)

    def watch_advisories(self, subject: str, handler: Callable[[Frame], None]) -> Callable[[], None]:
        """Subscribe to one of Classic's advisory topics. Gives the function that unsubscribes."""
        self._wire.subscribe(key := self._wire.new_id(), advisory_headers(subject), handler)
        return functools.partial(self._wire.unsubscribe, key)

    def unsubscribe_durable(self, name: str) -> None:
        headers = {"id": self._wire.new_id(), durable_header(self._wire.artemis): name}
        self._wire.request("UNSUBSCRIBE", headers, f"deleting the durable subscription {name!r}")

    def browse(self, queue: Queue, selector: str | None) -> Iterator[Message]:
        self._refuse_on_artemis("browsing")
        return (self._translate(frame, queue) for frame in browse(self._wire, queue, selector))

    def create_temporary(self, *, topic: bool) -> Destination:
        self._refuse_on_artemis("a temporary destination")
        return self._temporaries.create(topic=topic)

    def encode(self, message: Message) -> Output:
        parcel = to_parcel(message, artemis=self._wire.artemis)
        return Output(message, parcel, len(parcel.head) + len(parcel.body))

    def send(self, output: Output) -> None:
        self._wire.send(output.encoded, f"a send to {output.message.destination}")

    def try_sending(self, outputs: Sequence[Output]) -> None:
        self._rehearsal.try_untimed(outputs)

    def acknowledge(self, deliveries: Sequence[Delivery], *, wait: bool) -> None:
        with self._wire.lock:
            handles = _handles(deliveries)
            # An acknowledgement outside a transaction would use up the credit that `starved` gave.
            if any(handle.subscription.has_credit for handle in handles):
                self.commit_work(deliveries, [])
            else:
                self._settle("ACK", handles, wait)

    def discard(self, delivery: Delivery, *, expired: bool) -> None:
        if not expired:
            # There a NACK just consumes the message.
            self._refuse_on_artemis("dead-lettering")
        self._settle("NACK", _handles([delivery]), wait=True)

    def commit_work(self, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> None:
        if inputs:
            self._refuse_on_artemis("receiving in a transaction")
        if self._clerk is not None:
            self._clerk.holder.send_rider_ahead()
        soon = time.time() + _NEAR_EXPIRY
        # The broker dead-letters a send that is expired on arrival, so it must not see one that may be aborted.
        expiring = any((output.message.expires or soon) < soon for output in outputs)
        if expiring and len(outputs) > 1:
            self._rehearsal.try_untimed(outputs)
        parcels = [output.encoded for output in outputs]
        with self._wire.lock, StompTransaction(self._wire, only_consumes=not outputs) as transaction:
            transaction.pin(parcels)
            _consume(transaction, inputs)
            if expiring:
                transaction.confirm()
            for parcel in parcels:
                transaction.send(parcel)
            transaction.commit()
            _consumed(inputs)

    def prepare(self, xid: Xid, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> bool:
        holder = self._holder()
        with self._wire.lock:
            if not holder.is_enrolled:
                self.vet(fully=True)
            contents = self._rehearsal.contents(inputs, outputs)
            holder.prepare(xid, contents, lambda transaction: _consume(transaction, inputs))
            _consumed(inputs)
        return True

    def finish(self, xid: Xid, *, commit: bool) -> None:
        try:
            if self._clerk is None or not self._clerk.holder.finish_prepared(xid, commit=commit):
                self._survey().finish(xid, commit=commit)
        except StorageError as error:
            # Not XAER_RMERR, which a manager may read as "rolled back".
            raise XAError(codes.XAER_RMFAIL, str(error)) from error

    def commit_early(self, xid: Xid) -> Callable[[], bool]:
        return (lambda: False) if self._clerk is None else self._clerk.holder.commit_early(xid)

    def force(self, xid: Xid, *, commit: bool, from_journal: bool = False) -> None:
        if from_journal:
            self._survey().replay(xid, commit=commit)
        else:
            self._survey().finish(xid, commit=commit, forced=True)

    def forget(self, xid: Xid) -> None:
        self._survey().forget(xid)

    def branches(self, *, every_name: bool = False) -> list[BranchInfo]:
        names = self._names() if every_name else [self._settings.name]
        found: list[BranchInfo] = []
        failures: list[Error] = []
        for name in names:
            listed, failure = self._survey(name).branches()
            found += listed
            failures += [failure] if failure else []
        if failures:
            raise ShortListError(failures[0], found)
        return found

    def find(self, xid: Xid) -> BranchInfo | None:
        return self._survey().find(xid)

    def remembers(self, xid: Xid) -> bool:
        return self._survey().remembers(xid)

    def close(self) -> None:
        for survey in list(self._surveys.values()):
            survey.courier.close()
        self._wire.close()
        for journal in list(self._journals.values()):
            journal.close()

    def _connect(self, endpoint: Endpoint) -> Wire:
        """Whoever has a slot must obey its orders, even a connection that never prepares anything itself."""
        settings = self._settings
        wire, slot = slots.claim(endpoint, settings)
        if wire.artemis:
            return wire
        try:
            self._clerk = Clerk(wire, settings.name, slot, self._journal(settings.name))
        except BrokerError as error:
            # Plain messaging needs no rights on the holding queues.
            self._no_holder = str(error)
            wire.close()
            return dial(endpoint, settings, settings.client_id)
        except BaseException:
            wire.close()
            raise
        return wire

    def _holder(self) -> Holder:
        if self._clerk is None:
            with needing(self._rights):
                raise BrokerError(f"this connection has no holding queue: {self._no_holder}")
        return self._clerk.holder

    def _settle(self, command: str, handles: list[StompHandle], wait: bool) -> None:
        batch = Batch(self._wire)
        with self._wire.lock:
            for subscription, message_id, _ in handles:
                subscription.reclaim_all(batch)
                subscription.consumed(message_id)
                batch.add(command, subscription.naming(message_id), receipt=wait)
            batch.run("an acknowledgement")

    def _store_id(self) -> str:
        if self._store is None:
            self._refuse_on_artemis("XA", UnfitError)
            with needing(self._rights):
                self._store = roster.fetch(self._wire, self._settings.name).store
        return self._store

    def _journal(self, name: str) -> Journal:
        return self._journal_at(self._settings.journal or default_path(name))

    def _journal_at(self, path: str) -> Journal:
        return self._journals.get(path) or self._journals.setdefault(path, Journal(path))

    def _survey(self, name: str | None = None) -> SlotSurvey:
        name = name or self._settings.name
        if name not in self._surveys:
            journal = self._journal(name)
            own = self._clerk if name == self._settings.name else None
            courier = Courier(self._wire, self._temporaries, name, journal, own)
            self._surveys.setdefault(name, SlotSurvey(self._wire, name, self._store_id(), journal, courier))
        return self._surveys[name]

    def _names(self) -> list[str]:
        """Those on the roster, and those that only a journal remembers because the store was wiped."""
        self._store_id()
        given = self._settings.journal
        paths = [given] if given else glob.glob(os.path.join(glob.escape(default_directory()), "*.journal"))
        journaled = {entry.place.name for path in paths for entry in self._journal_at(path).entries()}
        return sorted(roster.fetch(self._wire, self._settings.name).names | journaled)

    def _refuse_on_artemis(self, what: str, kind: type[BrokerError] = BrokerError) -> None:
        if self._wire.artemis:
            raise kind(f"{what} is not safe or not possible on Artemis over STOMP; use a tcp:// URL")


def _handles(deliveries: Sequence[Delivery]) -> list[StompHandle]:
    return [delivery.handle for delivery in deliveries]


def _consume(transaction: StompTransaction, inputs: Sequence[Delivery]) -> None:
    # Every ABORT goes first, since one that follows an ACK would make the broker lose track of it.
    for delivery in inputs:
        subscription, message_id, _ = delivery.handle
        subscription.reclaim(transaction.batch, message_id)
    doubted = {}
    for delivery in inputs:
        subscription, message_id, arrived = delivery.handle
        transaction.ack(subscription.id, message_id)
        if subscription.vigil is not None and subscription.vigil.doubts(arrived):
            doubted[subscription.id] = message_id
    for subscription_id, message_id in doubted.items():
        transaction.probe(subscription_id, message_id)


def _consumed(inputs: Sequence[Delivery]) -> None:
    for delivery in inputs:
        subscription, message_id, _ = delivery.handle
        subscription.consumed(message_id)
