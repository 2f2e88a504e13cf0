"""One small document kept in a queue of the broker's own store.

A browse can end early, so only what it shows is evidence. Each change is therefore a whole new document with a higher
generation, and the older ones are removed before anybody acts on it. The newest is never lent to a consumer, so a
writer that dies cannot hide it. Writers take turns by connecting with the queue's name as their client id.
"""

import contextlib
import json
import secrets
import time
from collections.abc import Iterator
from typing import Any

from pyxams.errors import BrokerError, StorageError
from pyxams.message.destination import Queue
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Interest, Output
from pyxams.transports.openwire import messages
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.commands import Ack
from pyxams.transports.openwire.subscription import OpenWireSubscription, acknowledge, browse
from pyxams.transports.openwire.work import Handover

VERSION = 1

Document = dict[str, Any]


class Register:
    def __init__(self, channel: Channel, queue: str) -> None:
        self.channel = channel
        self._queue = Queue(queue)
        self._seen: list[Document] = []
        # The message that held the document at the last look.
        self.message: Message | None = None

    def peek(self) -> Document | None:
        """The current document. None does not prove that there is none."""
        found = [(self._parse(each), each) for each in browse(self.channel, self._queue, "generation IS NOT NULL")]
        self._seen = [document for document, _ in found]
        document, self.message = max(found, key=lambda pair: pair[0]["generation"], default=(None, None))
        return document

    def renew(self) -> Message | None:
        """Write the document again if the broker once made it expire, or not persist. Gives its message."""
        if self.peek() is None or self.message is None or (self.message.persistent and not self.message.expires):
            return self.message
        with self.locked() as writer:
            writer.write(writer.read())
            return writer.message

    @contextlib.contextmanager
    def locked(self) -> Iterator["Register"]:
        """The register as its only writer sees it."""
        with contextlib.closing(self.channel.sibling(self._queue.name, self.channel.settings.timeout)) as channel:
            if channel.broker_id != self.channel.broker_id:
                raise BrokerError(f"a second connection to {channel.endpoint} reached another broker")
            register = Register(channel, self._queue.name)
            if channel.artemis:
                register._await_turn()
            yield register

    def read(self, **initial: object) -> Document:
        """The current document, made from `initial` if there is none. For the writer."""
        if (document := self.peek()) is not None:
            return document
        # Any document that the browse missed is ahead of this one in the queue, and so wins a tie.
        self._append({"id": secrets.token_hex(16), "generation": 0, **initial})
        if (document := self.peek()) is None:
            raise BrokerError(f"the broker does not show what is in {self._queue}; it may be out of memory")
        return document

    def write(self, document: Document) -> None:
        """Replace the document that `read` gave. For the writer."""
        document["generation"] += 1
        self._append(document)
        self.peek()
        if document not in self._seen:
            raise BrokerError(f"the broker does not show all that is in {self._queue}; it may be out of memory")
        # Artemis can show a message twice when it has only just arrived.
        others = len(self._seen) - self._seen.count(document)
        older: list[Delivery] = []
        interest = Interest(
            destination=self._queue, selector=f"generation < {document['generation']}", prefetch=len(self._seen)
        )
        with contextlib.closing(OpenWireSubscription(self.channel, interest, older.append)):
            self.channel.link.expect(lambda: len(older) >= others, f"the old contents of {self._queue}")
            acknowledge(self.channel, older, Ack.CONSUMED, wait=True)

    def _append(self, document: Document) -> None:
        document["version"] = VERSION
        properties = {"generation": document["generation"]}
        self._send(Message(body=json.dumps(document), destination=self._queue, properties=properties, _lasting=True))

    def _await_turn(self) -> None:
        """Artemis can admit two connections with one client id if they come at the same moment.

        It gives a message group to one consumer until that closes, so whoever is handed a token is alone.
        """
        tokens: list[Delivery] = []
        OpenWireSubscription(
            self.channel, Interest(destination=self._queue, selector="turn = 1", prefetch=10_000), tokens.append
        )
        token = Message(body="", destination=self._queue, properties={"turn": 1}, group_id="turn", persistent=False)
        deadline = time.monotonic() + self.channel.settings.timeout
        while not tokens:
            if time.monotonic() > deadline:
                raise BrokerError(f"timed out waiting for another client to finish with {self._queue}")
            self._send(token)
            self.channel.link.wait(lambda: tokens, 0.1)
        acknowledge(self.channel, tokens.copy(), Ack.CONSUMED, wait=True)

    def _send(self, message: Message) -> None:
        encoded = messages.encode(message, artemis=self.channel.artemis)
        # In a transaction, since Classic shows any other message before it is on disk.
        Handover(self.channel, [], [Output(message, encoded, encoded.size)]).commit()

    def _parse(self, message: Message) -> Document:
        where = f"message {message.id!r} in {self._queue} at {self.channel.endpoint}"
        try:
            document: Document = json.loads(message.body)
            if document["version"] > VERSION:
                raise StorageError(f"{where} has version {document['version']}; upgrade pyxams to read it")
            if document["generation"] >= 0 and document["id"].isalnum():
                return document
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            pass
        raise StorageError(f"{where} is damaged, or was not written by pyxams; remove that message")
