"""What one transaction has received and sent, kept on the client until it prepares or commits."""

import logging
import re
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from pyxams.client.failures import Blame
from pyxams.client.feed import Feed
from pyxams.errors import BrokerError, ConnectionLostError, Error, LimitError, TransactionStateError, UsageError
from pyxams.message.limits import MAX_TRANSACTION_BYTES, MAX_TRANSACTION_MESSAGES, MIB
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Output, Transport

log = logging.getLogger("pyxams.client")

_T = TypeVar("_T")
# Classic's whole complaint is the name. One about rights has other words before it.
_GONE = re.compile(r": (temp-(?:queue|topic)://\S+)(?: \(\w+Exception\))?\Z")

Loan = tuple[Feed, Delivery]
Savepoint = tuple[int, int, int]


def by_feed(loans: Sequence[Loan]) -> dict[Feed, list[Delivery]]:
    grouped: dict[Feed, list[Delivery]] = {}
    for feed, delivery in loans:
        grouped.setdefault(feed, []).append(delivery)
    return grouped


class Work:
    """Not thread-safe: its owner locks."""

    def __init__(self) -> None:
        # The link that received the inputs, or else the first one used. The work does not outlive it.
        self.transport: Transport | None = None
        self.loans: list[Loan] = []
        self.outputs: list[Output] = []
        self.failure: Error | None = None
        # Why it is about to roll back, if its manager has said.
        self.blame: Blame | None = None
        self._size = 0
        # The inputs that a savepoint has counted.
        self._saved = 0

    def __bool__(self) -> bool:
        return bool(self.loans or self.outputs or self.failure)

    def __enter__(self) -> None:
        """Around each send and receive. Whatever fails in between, bar a wrong argument, dooms the work."""
        if self.transport is not None and self.transport.link.error is not None:
            try:
                self._check_link()
            except Error as error:
                self.failure = self.failure or error
                raise

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None or not isinstance(error, Error):
            return
        if isinstance(error, LimitError) or not isinstance(error, UsageError | TransactionStateError):
            self.failure = self.failure or error

    def add_input(self, feed: Feed, delivery: Delivery) -> None:
        if self.loans:
            if feed.transport is not self.transport:
                self._check_link()
                raise TransactionStateError("a branch can receive on one connection only; others that join it can send")
            if len(self.loans) >= (most := feed.transport.most_inputs):
                raise LimitError(
                    f"a transaction receives at most {most:,} messages from {feed.transport.link.endpoint}"
                )
        self._grow(delivery.size)
        self.transport = feed.transport
        self.loans.append((feed, delivery))

    def add_message(self, transport: Transport, message: Message) -> None:
        self.add_output(transport, transport.encode(message))

    def add_output(self, transport: Transport, output: Output) -> None:
        self._grow(output.size)
        self.transport = self.transport or transport
        self.outputs.append(output)

    def return_input(self, message: Message) -> None:
        """Undo `add_input`: the program never saw the message."""
        place = next((place for place, (_, each) in enumerate(self.loans) if each.message is message), None)
        if place is not None and place < self._saved:
            self.failure = self.failure or TransactionStateError("a receive was cancelled as a child transaction began")
        elif place is not None:
            feed, delivery = self.loans.pop(place)
            self._size -= delivery.size
            feed.put_back(delivery)

    def savepoint(self) -> Savepoint:
        self._saved = len(self.loans)
        return len(self.loans), len(self.outputs), self._size

    def roll_back(self, blame: Blame | None = None, to: Savepoint = (0, 0, 0), *, timed_out: bool = False) -> None:
        loans, outputs, self._size = to
        undone = self.loans[loans:]
        del self.loans[loans:], self.outputs[outputs:]
        self._saved = loans
        for feed, deliveries in by_feed(undone).items():
            why = (self.blame or blame or Blame()) if feed.transport.link.error is None else Blame(spared=True)
            feed.give_back(deliveries, why, alone=len(undone) == 1, timed_out=timed_out)

    def hand_over(self, verb: Callable[[Transport, list[Delivery], list[Output]], _T]) -> _T | None:
        """Give the work to the broker by committing or preparing. After an error the inputs are delivered again."""
        result = None
        try:
            inputs = self.sound_inputs()
            while self.transport is not None and (inputs or self.outputs):
                try:
                    result = verb(self.transport, inputs, self.outputs)
                    break
                except BrokerError as error:
                    if self.transport.link.error is not None or not self._drop_unwanted_replies(str(error)):
                        raise
        except BaseException as error:
            if not isinstance(error, Error) and self.transport is not None:
                self.transport.link.fail(f"a transaction was cut short by {type(error).__name__}")
            self.roll_back(Blame(error).note_failure(error))
            raise
        for feed, deliveries in by_feed(self.loans).items():
            feed.settle(len(deliveries))
        self.loans, self.outputs = [], []
        return result

    def sound_inputs(self) -> list[Delivery]:
        """Raises if the work can no longer commit."""
        if self.failure is not None:
            raise self.failure
        self._check_link()
        inputs = []
        for _, delivery in self.loans:
            message = delivery.message
            if message.expires is not None and message.expires <= time.time():
                # Committing would let it both take effect and be replayed from the dead-letter queue.
                raise BrokerError(f"the input {message.id!r} has expired, and the broker may have dead-lettered it")
            inputs.append(delivery)
        return inputs

    def _drop_unwanted_replies(self, refusal: str) -> bool:
        """A requester that has left never comes back, and its request is not to blame for that."""
        match = _GONE.search(refusal)
        gone = {each.message.reply_to for _, each in self.loans if match and str(each.message.reply_to) == match[1]}
        kept = [each for each in self.outputs if each.message.destination not in gone]
        if len(kept) == len(self.outputs):
            return False
        log.warning("dropping a reply for %r, which is gone", str(gone.pop()))
        self.outputs = kept
        return True

    def _check_link(self) -> None:
        if self.transport is not None and self.transport.link.error is not None:
            raise ConnectionLostError(f"{self.transport.link.error}; the transaction can only roll back")

    def _grow(self, size: int) -> None:
        self._check_link()
        if len(self.loans) + len(self.outputs) >= MAX_TRANSACTION_MESSAGES:
            raise LimitError(f"a transaction has at most {MAX_TRANSACTION_MESSAGES:,} messages")
        if self._size + size > MAX_TRANSACTION_BYTES:
            raise LimitError(f"a transaction holds at most {MAX_TRANSACTION_BYTES // MIB} MiB")
        self._size += size
