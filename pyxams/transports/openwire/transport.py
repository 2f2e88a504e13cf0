"""The transport interface over OpenWire, for ActiveMQ Classic and Artemis."""

from collections.abc import Callable, Iterator, Sequence

from pyxams.errors import Error, OutcomeUnknownError, UsageError
from pyxams.message.destination import Destination, Queue, Topic
from pyxams.message.limits import MAX_TRANSACTION_MESSAGES
from pyxams.message.message import Message, altered
from pyxams.transports.fitness import needing
from pyxams.transports.interface import Delivery, Interest, Output, Redeliver
from pyxams.transports.openwire import messages, store, subscription, vetting
from pyxams.transports.openwire.branches import Branches
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.commands import Ack
from pyxams.transports.openwire.work import Handover, check_size
from pyxams.transports.settings import ConnectionSettings, Endpoint
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid

_RIGHTS = "the rights to create, read and write the queues pyxams.store and pyxams.outcomes"


class OpenWireTransport:
    """Implements `Transport`, whose docstrings apply."""

    most_inputs = MAX_TRANSACTION_MESSAGES

    def __init__(self, endpoint: Endpoint, settings: ConnectionSettings) -> None:
        self._channel = Channel(endpoint, settings)
        self._branches = Branches(self._channel)
        self._identity: str | None = None
        self._vetted = False
        self.link = self._channel.link
        self.server = self._channel.server
        self.max_frame = self._channel.max_frame
        self.keeps_places = not self._channel.artemis

    def identity(self) -> str:
        # Every client sees every branch here, so neither the name nor the user is part of it.
        if self._identity is None:
            with needing(_RIGHTS):
                self._identity = f"openwire:{store.identify(self._channel)}"
        return self._identity

    def store_survived_restart(self) -> bool:
        """Whether an earlier run of the broker is known to have had this store."""
        return store.survived_restart(self._channel)

    def vet(self, *, fully: bool = False) -> None:
        if not self._vetted:
            self.identity()
            with needing(_RIGHTS):
                vetting.vet(self._channel)
            self._vetted = True

    def ping(self) -> None:
        # No command that does nothing is answered by both brokers.
        channel, session = self._channel, 1000 + next(self._channel.numbers)
        channel.call(channel.speaker.open_session(session), "open a session")
        channel.call(channel.speaker.close_session(session), "close a session")

    def subscribe(
        self,
        interest: Interest,
        deliver: Callable[[Delivery], None],
        *,
        transacted: bool,
        redeliver: Redeliver | None = None,
    ) -> subscription.OpenWireSubscription:
        if interest.exclusive and self._channel.artemis:
            raise UsageError(
                "Artemis ignores a consumer's wish to be exclusive; make the queue exclusive in broker.xml"
            )
        return subscription.OpenWireSubscription(self._channel, interest, deliver, redeliver)

    def unsubscribe_durable(self, name: str) -> None:
        self._channel.call(self._channel.speaker.unsubscribe(name), f"delete the subscription {name!r}")

    def browse(self, queue: Queue, selector: str | None) -> Iterator[Message]:
        return subscription.browse(self._channel, queue, selector)

    def create_temporary(self, *, topic: bool) -> Destination:
        channel = self._channel
        destination = (Topic if topic else Queue)(f"{channel.speaker.name}:{next(channel.numbers)}", temporary=True)
        channel.call(channel.speaker.create(destination), f"create {destination}")
        return destination

    def encode(self, message: Message) -> Output:
        body = message.body
        if self._channel.artemis and isinstance(body, dict) and any(isinstance(v, dict | list) for v in body.values()):
            raise UsageError("Artemis cannot store a Map message that holds a dict or list; use JSON text")
        encoded = messages.encode(message, artemis=self._channel.artemis)
        output = Output(message, encoded, encoded.size)
        check_size(self._channel, output)
        return output

    def send(self, output: Output) -> None:
        channel = self._channel
        if channel.artemis:
            # Artemis loses the answer to some plain sends that it refuses.
            Handover(channel, [], [output], pinned=False).commit()
            return
        self.link.check()
        what = f"take a message for {output.message.destination}"
        try:
            with channel.order:
                reply = channel.ask(output.encoded.command(channel.speaker, next(channel.sequences)))
                channel.flush()
            faults = channel.wait([reply], f"the broker to {what}")
        except Error as error:
            raise OutcomeUnknownError(f"the message was sent, and no answer came: {error}") from error
        if faults:
            raise channel.refusal(what, faults[0])

    def try_sending(self, outputs: Sequence[Output]) -> None:
        # The broker acts on an expiry even in a send that is rolled back.
        untimed = [
            self.encode(altered(each.message, expires=None)) if each.message.expires else each for each in outputs
        ]
        Handover(self._channel, [], untimed).rehearse()

    def acknowledge(self, deliveries: Sequence[Delivery], *, wait: bool) -> None:
        subscription.acknowledge(self._channel, deliveries, Ack.CONSUMED, wait=wait)

    def discard(self, delivery: Delivery, *, expired: bool) -> None:
        subscription.acknowledge(self._channel, [delivery], Ack.EXPIRED if expired else Ack.POISON, wait=True)

    def commit_work(self, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> None:
        Handover(self._channel, inputs, outputs).commit()

    def prepare(self, xid: Xid, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> bool:
        return self._branches.prepare(xid, inputs, outputs)

    def finish(self, xid: Xid, *, commit: bool) -> None:
        self._branches.finish(xid, commit=commit)

    def commit_early(self, xid: Xid) -> Callable[[], bool]:
        return self._branches.commit_early(xid)

    def force(self, xid: Xid, *, commit: bool, from_journal: bool = False) -> None:
        if from_journal:
            raise UsageError("OpenWire keeps no journal: a prepared branch lives on the broker alone")
        self._branches.force(xid, commit=commit)

    def forget(self, xid: Xid) -> None:
        self._branches.forget(xid)

    def branches(self, *, every_name: bool = False) -> list[BranchInfo]:
        with needing(_RIGHTS):
            return self._branches.all()

    def find(self, xid: Xid) -> BranchInfo | None:
        return self._branches.find(xid)

    def remembers(self, xid: Xid) -> bool:
        return False

    def close(self) -> None:
        self._channel.close()
