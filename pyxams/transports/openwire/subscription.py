"""One consumer on the broker: what it has been lent, how to acknowledge that, and the window for more."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from pyxams.errors import BrokerError
from pyxams.message.destination import Destination, Queue, is_wildcard
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Interest, Redeliver
from pyxams.transports.openwire import commands
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.commands import ABSENT, Ack, Command
from pyxams.transports.openwire.frames import Reply
from pyxams.transports.openwire.messages import Received

log = logging.getLogger("pyxams.openwire")

_BROWSE_WINDOW = 200


@dataclass(slots=True, eq=False)
class OpenWireHandle:
    id: bytes
    key: bytes
    source: bytes
    # The place in the order of dispatch.
    serial: int
    # Acknowledged, perhaps in a transaction that is still open or prepared.
    spoken_for: bool = False


class OpenWireSubscription:
    def __init__(
        self,
        channel: Channel,
        interest: Interest,
        deliver: Callable[[Delivery], None],
        redeliver: Redeliver | None = None,
        *,
        browser: bool = False,
    ) -> None:
        self.closed = False
        self.ended = False
        # Classic keeps no list of what it sent to a plain topic's subscriber.
        self.tracked = channel.artemis or isinstance(interest.destination, Queue) or interest.durable is not None
        self._channel = channel
        self._interest = interest
        self._deliver = deliver
        self._redeliver = redeliver
        self._number = next(channel.numbers)
        self._id = channel.speaker.consumer_id(self._number)
        self._source = commands.destination(interest.destination)
        self._lock = threading.Lock()
        # An acknowledgement finds the first message with its id, so a second with that id waits its turn here.
        self._lent: dict[bytes, OpenWireHandle] = {}
        self._twins: dict[bytes, deque[Delivery]] = {}
        self._count = 0
        self._serial = self._stirred_at = 0
        self._paged = not channel.artemis and isinstance(interest.destination, Queue)
        self._prefetch = self._window = max(1, interest.prefetch)
        if channel.artemis and _is_rewritten(interest.destination):
            log.warning(
                "Artemis rewrites a backslash or '>' in the name that a consumer gives, and not in a sender's, so this "
                "one will miss what is sent to %r; use another name",
                str(interest.destination),
            )
        request = channel.speaker.open_consumer(
            self._number,
            interest.destination,
            prefetch=self._on_the_wire(self._window),
            browser=browser,
            selector=interest.selector,
            durable=interest.durable,
            no_local=interest.no_local,
            exclusive=interest.exclusive,
        )
        channel.consumers[self._number] = self._arrive
        try:
            channel.call(request, f"{'browse' if browser else 'consume from'} {interest.destination}")
        except BaseException:
            del channel.consumers[self._number]
            raise

    def starved(self) -> None:
        # Classic reads one page of a backlog each time its queue is stirred, as it is by an acknowledgement or by this.
        stalled = self._paged and self._count and self._serial != self._stirred_at
        if self._count < self._window and not stalled:
            return
        with self._channel.order:
            if self.closed:
                return
            with self._lock:
                self._stirred_at = self._serial
                more = self._count + self._prefetch - self._window if self._count >= self._window else 0
                self._window += more
            if not self._channel.artemis:
                self.restate_window()
            elif more:
                # Artemis takes this credit back from the next acknowledgements, and reads nothing but the count.
                self._channel.tell(commands.acknowledge(Ack.DELIVERED, self._id, self._source, ABSENT, ABSENT, more))
            self._channel.flush()

    def hides_groups(self) -> bool:
        return False

    def is_intact(self) -> bool:
        # Classic's word that it has dismissed a slow consumer waits behind the dispatches, which an answer overtakes.
        channel = self._channel
        with channel.order:
            with self._lock:
                held = next((each for each in self._lent.values() if not each.spoken_for), None)
            if self.closed or held is None or channel.artemis:
                return not self.closed
            reply = self.is_lent(held)
            channel.flush()
        return not channel.wait([reply], "the broker to say that a message is still ours")

    def close(self, *, delivered: bool = False) -> None:
        channel = self._channel
        if self.closed:
            return
        with channel.order:
            if self.closed:
                return
            self.closed = True
            del channel.consumers[self._number]
            if channel.link.error is not None:
                return
            reply = channel.ask(commands.remove(self._id, delivered=delivered))
            channel.flush()
        channel.wait([reply], "the broker to close a consumer")

    def abandon(self) -> None:
        """Close with no lock and no wait."""
        self.closed = True
        del self._channel.consumers[self._number]
        self._channel.tell_later(commands.remove(self._id))

    def acknowledgements(
        self, handles: list[OpenWireHandle], kind: Ack, transaction: bytes = ABSENT
    ) -> Iterator[Command]:
        """Classic searches its list for each acknowledgement, so it gets one for each unbroken run."""
        first = 0
        if len(handles) > 1:
            handles = sorted(handles, key=lambda handle: handle.serial)
        for index, last in enumerate(handles, 1):
            last.spoken_for = True
            # Artemis does not check a range: if it misses the end, it takes every later message.
            if index < len(handles) and not self._channel.artemis:
                following = handles[index]
                if following.serial == last.serial + 1 and following.source == last.source:
                    continue
            yield commands.acknowledge(
                kind, self._id, last.source, handles[first].id, last.id, index - first, transaction
            )
            first = index

    def narrow(self, leaving: int) -> None:
        """Queue this ahead of a commit, or the broker would fill the whole of a widened window."""
        if self._window > self._prefetch and leaving and not self.closed and not self._channel.artemis:
            self._window = max(self._prefetch, self._window - leaving)
            self.restate_window()

    def settle(self, handles: list[OpenWireHandle], *, consumed: bool = True) -> None:
        """The broker no longer has these on loan to us."""
        with self._lock:
            if consumed and self._channel.artemis:
                self._window = max(self._prefetch, self._window - len(handles))
            for handle in handles:
                self._count -= 1
                if self._lent.get(handle.key) is handle:
                    del self._lent[handle.key]
                    for twin in self._twins.pop(handle.key, ()):
                        self._lend(twin)
                        self._channel.link.wake()

    def redeliver(self, deliveries: Iterable[Delivery]) -> None:
        """After a rollback Classic still counts these as lent, and leaves the rest to the client."""
        again = []
        for delivery in deliveries:
            delivery.handle.spoken_for = False
            count = delivery.message.delivery_count + 1
            again.append(replace(delivery, message=replace(delivery.message, redelivered=True, delivery_count=count)))
        if self._redeliver is not None:
            self._redeliver(again)
        else:
            for delivery in again:
                self._deliver(delivery)
        self._channel.link.wake()

    def is_lent(self, handle: OpenWireHandle) -> Reply:
        """Queue a question that changes nothing, and that Classic refuses unless the message is still on loan."""
        return self._channel.ask(
            commands.acknowledge(Ack.REDELIVERED, self._id, handle.source, handle.id, handle.id, 1)
        )

    def restate_window(self) -> None:
        self._channel.tell(commands.set_prefetch(self._id, self._source, self._on_the_wire(self._window)))

    def _on_the_wire(self, window: int) -> int:
        # Classic takes the Java client's default to mean "whatever your policy says", which may be less.
        default = 1000 if isinstance(self._interest.destination, Queue) else 100 if self._interest.durable else 32767
        return min(2**31 - 1, window + (window == default))

    def _arrive(self, received: Received | None) -> None:
        if received is None:
            self.ended = True
            return
        with self._lock:
            self._count += 1
            self._serial += 1
            handle = OpenWireHandle(received.id, received.key, received.source, self._serial)
            self._lend(Delivery(received.message, self, handle, received.size, received.broker_id))

    def _lend(self, delivery: Delivery) -> None:
        key = delivery.handle.key
        earlier = self._lent.get(key)
        # Artemis takes a message off its list when it is acknowledged, and Classic only when that commits.
        if earlier is None or (earlier.spoken_for and self._channel.artemis):
            self._lent[key] = delivery.handle
            self._deliver(delivery)
        else:
            self._twins.setdefault(key, deque()).append(delivery)


Loans = dict[OpenWireSubscription, list[OpenWireHandle]]


def loans_of(deliveries: Sequence[Delivery]) -> Loans:
    """Hold the channel's `order`. Both brokers ignore the acknowledgements that this refuses, and commit the rest."""
    loans: Loans = {}
    for delivery in deliveries:
        subscription: OpenWireSubscription = delivery.subscription  # type: ignore[assignment]
        if subscription.closed or delivery.handle.spoken_for:
            raise BrokerError(f"message {delivery.message.id!r} is no longer lent to this consumer")
        loans.setdefault(subscription, []).append(delivery.handle)
    return loans


def acknowledge(channel: Channel, deliveries: Sequence[Delivery], kind: Ack, *, wait: bool) -> None:
    """Settle deliveries outside any transaction."""
    channel.link.check()
    replies = []
    with channel.order:
        for subscription, handles in loans_of(deliveries).items():
            subscription.narrow(len(handles))
            for command in subscription.acknowledgements(handles, kind):
                if wait:
                    replies.append(channel.ask(command))
                else:
                    channel.tell_apart(command)
            subscription.settle(handles)
        channel.flush()
    if faults := channel.wait(replies, "the broker to take an acknowledgement"):
        # We no longer know what the broker thinks that we hold.
        channel.link.fail(f"an acknowledgement failed: {faults[0]}")
        raise channel.refusal("take an acknowledgement", faults[0])


def _is_rewritten(destination: Destination) -> bool:
    name = destination.name
    return not destination.temporary and ("\\" in name or (">" in name and not is_wildcard(destination)))


def browse(channel: Channel, queue: Queue, selector: str | None) -> Iterator[Message]:
    arrived: deque[Delivery] = deque()
    interest = Interest(destination=queue, selector=selector, prefetch=_BROWSE_WINDOW)
    browser = OpenWireSubscription(channel, interest, arrived.append, browser=True)
    try:
        while True:
            channel.link.expect(lambda: arrived or browser.ended, f"the rest of {queue}")
            if not arrived:
                return
            batch = [arrived.popleft() for _ in range(len(arrived))]
            acknowledge(channel, batch, Ack.CONSUMED, wait=False)
            yield from (delivery.message for delivery in batch)
    except GeneratorExit:
        # The garbage collector may be doing this on the thread that reads the link, which cannot wait for itself.
        browser.abandon()
        raise
    finally:
        browser.close()
