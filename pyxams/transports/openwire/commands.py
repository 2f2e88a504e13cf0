"""The commands that a client sends.

A command here is its type byte and its fields; `frame` adds the length and the command's number. An id or
destination is already in its nested form: a byte for "present", its type, its fields.
"""

import struct
from collections.abc import Mapping
from enum import IntEnum
from functools import lru_cache

from pyxams.message.destination import Destination, Queue, Topic
from pyxams.transports.openwire.values import I32, I64, Writer, blob, string
from pyxams.xa.xid import Xid

VERSION = 12
MAGIC = b"\x01ActiveMQ"
ABSENT = b"\0"

Command = tuple[int, bytes]

DESTINATION_TYPES: dict[int, tuple[type[Destination], bool]] = {
    100: (Queue, False),
    101: (Topic, False),
    102: (Queue, True),
    103: (Topic, True),
}
MESSAGE_ID, LOCAL_TRANSACTION_ID, XA_TRANSACTION_ID = 110, 111, 112
CONNECTION_ID, SESSION_ID, CONSUMER_ID, PRODUCER_ID, BROKER_ID = range(120, 125)

KEEP_ALIVE: Command = (10, b"")
SHUTDOWN: Command = (11, b"")
# A ConnectionControl that asks for nothing. Artemis answers it, and never a keep-alive.
PING: Command = (18, bytes(9))

_HEAD = struct.Struct(">iBi?")
_XA_ID, _BLOB, _SEQUENCE = struct.Struct(">BBiBi"), struct.Struct(">Bi"), struct.Struct(">q8x")
_TYPE_OF = {kind: code for code, kind in DESTINATION_TYPES.items()}
_SESSION = I64.pack(1)
_PARKING = 2


class Step(IntEnum):
    BEGIN = 0
    PREPARE = 1
    COMMIT_ONE_PHASE = 2
    COMMIT = 3
    ROLLBACK = 4
    RECOVER = 5
    FORGET = 6


class Ack(IntEnum):
    DELIVERED = 0
    POISON = 1
    # Not the "individual" kind, which Classic ignores without a word when it does not know the message.
    CONSUMED = 2
    REDELIVERED = 3
    EXPIRED = 6


def frame(command: Command, number: int = 0, answer: bool = False) -> bytes:
    kind, fields = command
    return _HEAD.pack(len(fields) + 6, kind, number, answer) + fields


def wire_format(options: Mapping[str, object]) -> bytes:
    """The first frame, which alone has no number."""
    body = MAGIC + I32.pack(VERSION) + blob(Writer().map(options).result())
    return I32.pack(len(body)) + body


@lru_cache(maxsize=1024)
def destination(value: Destination | None) -> bytes:
    if value is None:
        return ABSENT
    return bytes([1, _TYPE_OF[type(value), value.temporary]]) + string(value.name)


def xa_id(xid: Xid) -> bytes:
    head = _XA_ID.pack(1, XA_TRANSACTION_ID, xid.format_id, 1, len(xid.gtrid))
    return b"".join((head, xid.gtrid, _BLOB.pack(1, len(xid.bqual)), xid.bqual))


def acknowledge(
    kind: Ack, consumer: bytes, source: bytes, first: bytes, last: bytes, count: int, transaction: bytes = ABSENT
) -> Command:
    cause = ABSENT
    if kind is Ack.POISON:
        cause = b"\1" + string("java.lang.Throwable") + string("rejected by a pyxams consumer")
    return 22, b"".join((source, transaction, consumer, kind.to_bytes(), first, last, I32.pack(count), cause))


def set_prefetch(consumer: bytes, source: bytes, prefetch: int) -> Command:
    return 17, source + b"\0" + consumer + I32.pack(prefetch) + bytes(3)


def pull_now(consumer: bytes, source: bytes) -> Command:
    """Ask a consumer with no prefetch for one message, or else for an empty dispatch at once."""
    return 20, consumer + source + I64.pack(-1) + bytes(2)


def name_producer(producer: bytes, target: Destination) -> Command:
    """Open a producer for one destination, with no window."""
    return 6, producer + destination(target) + bytes(6)


def remove(identifier: bytes, *, delivered: bool = False) -> Command:
    # With -1 as the last delivery, the broker does not count what was only prefetched as delivered. With -2 it does.
    return 12, identifier + I64.pack(-2 if delivered else -1)


class Speaker:
    """The ids of one connection, with its session and producer, and the commands that name them."""

    def __init__(self, name: str, client_id: str) -> None:
        self.name = name
        self.client_id = client_id
        self._name = string(name)
        self.connection = bytes([1, CONNECTION_ID]) + self._name
        self.producer = self.producer_id(1)
        self._message = bytes([1, MESSAGE_ID]) + ABSENT + self.producer

    def producer_id(self, number: int) -> bytes:
        return bytes([1, PRODUCER_ID]) + self._name + I64.pack(number) + _SESSION

    def consumer_id(self, number: int, session: int = 1) -> bytes:
        return bytes([1, CONSUMER_ID]) + self._name + I64.pack(session) + I64.pack(number)

    def message_id(self, sequence: int) -> bytes:
        return self._message + _SEQUENCE.pack(sequence)

    def local_id(self, number: int) -> bytes:
        return bytes([1, LOCAL_TRANSACTION_ID]) + I64.pack(number) + self.connection

    def open_connection(self, user: str | None, password: str | None) -> Command:
        # No broker path; then only the flags "manageable" and "client master"; then no address.
        return 3, self.connection + string(self.client_id) + string(password) + string(user) + b"\0\0\1\1\0\0\0"

    def open_session(self, session: int = 1) -> Command:
        return 4, bytes([1, SESSION_ID]) + self._name + I64.pack(session)

    def close_session(self, session: int) -> Command:
        return remove(self.open_session(session)[1])

    def open_producer(self) -> Command:
        """With no destination of its own and no window."""
        return 6, self.producer + bytes(7)

    def open_consumer(
        self,
        number: int,
        source: Destination,
        *,
        prefetch: int,
        browser: bool = False,
        selector: str | None = None,
        durable: str | None = None,
        no_local: bool = False,
        exclusive: bool = False,
        session: int = 1,
    ) -> Command:
        fields = (
            self.consumer_id(number, session) + bytes([browser]) + destination(source) + I32.pack(prefetch) + bytes(4),
            # Dispatched by the connection's own thread, so that a paused client cannot hold up its queue.
            b"\1",
            string(selector) + string(self.client_id) + string(durable) + bytes([no_local, exclusive]) + bytes(8),
        )
        return 5, b"".join(fields)

    def open_parking(self) -> list[Command]:
        """For Artemis: a second session, whose one consumer reads from an empty list of destinations."""
        return [self.open_session(_PARKING), self.open_consumer(0, Queue(","), prefetch=1, session=_PARKING)]

    def park(self, transaction: bytes) -> Command:
        """Make the second session the last one to touch a branch.

        A rollback from any connection makes the branch that session's current transaction, without a lock. If it is
        taking work for another branch just then, that work is lost and its vote is still yes. Artemis also requeues
        the inputs only if their consumer is not in that session.
        """
        nowhere = destination(Queue(","))
        return acknowledge(Ack.DELIVERED, self.consumer_id(0, _PARKING), nowhere, ABSENT, ABSENT, 0, transaction)

    def create(self, target: Destination) -> Command:
        return 8, self.connection + destination(target) + bytes(10)

    def unsubscribe(self, durable: str) -> Command:
        return 9, self.connection + string(durable) + string(self.client_id)

    def transact(self, step: Step, transaction: bytes = ABSENT) -> Command:
        return 7, self.connection + transaction + step.to_bytes()
