"""Taking messages in batches until a queue is quiet, without mistaking a lost link for that."""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator

from pyxams.cli import terminal, values
from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.client.session import Session, await_transport
from pyxams.errors import ConnectionLostError, Error
from pyxams.message.destination import Destination, Queue
from pyxams.message.limits import MIB
from pyxams.message.message import Message, SerializedObject
from pyxams.transports.interface import Interest, Transport

# When one of these commands fails, the message is not to blame.
NEVER_DEAD_LETTER = RedeliveryPolicy(max_redeliveries=None, delay=0)
# The default maxPageSize of Classic.
_PAGE = 200
_BATCH_BYTES = 8 * MIB


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--selector", metavar="SQL", help="only the messages that match, as in \"region = 'EU'\"")
    add(
        "--wait", type=values.duration, default=2.0, metavar="TIME", help="stop after this long with none (default: 2s)"
    )
    add("--copy-empty-text", action="store_true", help="over STOMP, an empty message is not a Map, Stream or Object")


def is_artemis(transport: Transport) -> bool:
    return "artemis" in transport.server.lower()


def ping(transport: Transport, destination: Destination) -> None:
    """A round trip that takes no message. A new consumer also makes Classic page in more of a backlog."""
    interest = Interest(destination=destination, selector="1 = 0", prefetch=1)
    transport.subscribe(interest, lambda _: None, transacted=False).close()


def measure(session: Session, queue: Queue, selector: str | None) -> int | None:
    """How many messages a browse shows, or None if it takes more than a moment."""
    deadline, length = time.monotonic() + 2, 0
    for _ in session.browse(queue, selector=selector):
        length += 1
        if time.monotonic() > deadline:
            return None
    return length


class Intake:
    def __init__(
        self, session: Session, source: Destination, *, selector: str | None, prefetch: int, stopped: Callable[[], bool]
    ) -> None:
        self._session = session
        self._source = source
        self._selector = selector
        self._stopped = stopped
        self._consumer = session.consumer(source, selector=selector, prefetch=prefetch, redelivery=NEVER_DEAD_LETTER)

    def wait(self, seconds: float = math.inf) -> bool:
        """True if a message is ready. False if we are to stop, or the broker is there and had none for that long."""
        while True:
            transport = await_transport(self._session)
            if self._poll(seconds):
                return True
            if self._stopped():
                return False
            try:
                ping(transport, self._source)
            except ConnectionLostError:
                if transport.link.error is None:
                    raise
                continue
            if self._poll(0.1):
                return True
            if transport.link.error is None:
                return False

    def batch(self, most: int) -> Iterator[Message]:
        """Receive what is ready, in the session's transaction."""
        size = 0
        for _ in range(most):
            if size > _BATCH_BYTES or (message := self._consumer.receive(timeout=0.01)) is None:
                return
            body = message.body.data if isinstance(message.body, SerializedObject) else message.body
            size += len(body or "")
            yield message

    def is_complete(self) -> bool:
        """After the queue went quiet: say so if it is not for lack of messages. False if some certainly remain."""
        source = self._source
        if not isinstance(source, Queue):
            return True
        # Closed first, so that it does not take what comes from now on.
        self._consumer.close()
        crowded = (
            self._selector is not None
            and not is_artemis(await_transport(self._session))
            and self._count(source, None, _PAGE) == _PAGE
        )
        remain = self._count(source, self._selector, 1)
        if crowded:
            terminal.note(
                f"{'stopped early' if remain else 'this may have stopped early'}: a selector sees only the messages "
                f"that the broker has paged in, {_PAGE} by default, and {source} has that many that do not match. "
                "Raise the queue's maxPageSize, or move the others to another queue first"
            )
        elif remain:
            terminal.note(f"{source} still has messages: another consumer holds them, or they have just arrived")
        return not remain

    def _count(self, queue: Queue, selector: str | None, most: int) -> int:
        now = time.time()
        try:
            live = (each for each in self._session.browse(queue, selector=selector) if (each.expires or now) >= now)
            return sum(1 for _ in itertools.islice(live, most))
        except Error as error:
            terminal.note(f"warning: could not look for what remains on {queue}: {error}")
            return 0

    def _poll(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not self._stopped():
            if self._consumer.wait(max(0.0, min(0.2, deadline - time.monotonic()))):
                return True
            if time.monotonic() >= deadline:
                break
        return False
