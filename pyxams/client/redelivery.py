"""How often and how soon a rolled-back message comes again, and where it ends."""

import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass

from pyxams import pasted
from pyxams.client.compose import copy_of
from pyxams.errors import BrokerError, UsageError
from pyxams.message import destination
from pyxams.message.destination import Destination, Queue
from pyxams.message.message import Message, failures_of, is_opaque
from pyxams.transports.interface import Delivery, Transport

log = logging.getLogger("pyxams.client")


@dataclass(frozen=True, slots=True, kw_only=True)
class RedeliveryPolicy:
    """What follows a rollback.

    The first redelivery is immediate. The second waits `delay` seconds, and each later one `multiplier` times longer,
    up to `max_delay`. After `max_redeliveries` (None for no limit) the message moves to `dead_letter_queue`.
    """

    max_redeliveries: int | None = 6
    delay: float = 0.5
    multiplier: float = 2.0
    max_delay: float = 60.0
    dead_letter_queue: str | Queue = "ActiveMQ.DLQ"

    def __post_init__(self) -> None:
        limit = self.max_redeliveries
        if limit is not None and (not isinstance(limit, int) or limit < 0):
            raise UsageError(f"max_redeliveries is 0 or more, or None, not {limit!r}")
        for name, least in (("delay", 0), ("multiplier", 1), ("max_delay", 0)):
            value = getattr(self, name)
            if not isinstance(value, int | float) or not least <= value < math.inf:
                raise UsageError(f"{name} is a number from {least} up, not {value!r}")
            pasted.warn_of_milliseconds(name, value * (name != "multiplier"))
        if not isinstance(destination.target(self.dead_letter_queue), Queue):
            raise UsageError("dead_letter_queue must be a queue: a topic with no subscriber would drop the message")


def back_off(policy: RedeliveryPolicy, failures: int) -> float:
    if failures < 2 or not policy.delay:
        return 0.0
    try:
        return min(policy.max_delay, policy.delay * float(policy.multiplier) ** (failures - 2))
    except OverflowError:
        return policy.max_delay


def is_exhausted(policy: RedeliveryPolicy, failures: int) -> bool:
    return policy.max_redeliveries is not None and failures > policy.max_redeliveries


def dead_letter(transport: Transport, delivery: Delivery, policy: RedeliveryPolicy, cause: str) -> None:
    """Move the message in one transaction. The broker's own move is two steps, and drops non-persistent messages."""
    message = delivery.message
    log.warning("dead-lettering %r from %r: %s", message.id, str(message.destination), cause)
    if not is_opaque(message):
        notes = {"dlqDeliveryFailureCause": cause, "dlqOriginalDestination": str(message.destination)}
        try:
            copy = copy_of(message, policy.dead_letter_queue, notes, expires=None, persistent=True, _lasting=True)
            transport.commit_work([delivery], [transport.encode(copy)])
            return
        except (BrokerError, UsageError) as error:
            log.warning("leaving %r to the broker's own dead-letter handling: %s", message.id, error)
    transport.discard(delivery, expired=False)


class FailureLedger:
    """The failures of messages that went back to the broker, which cannot tell a rollback from a lost prefetch."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[tuple[Destination, str], int] = OrderedDict()

    def note(self, failures: Iterable[tuple[Destination, str, int]]) -> None:
        with self._lock:
            for source, message_id, count in failures:
                self._entries[source, message_id] = count
            # Most entries that linger are for messages that a rival took.
            while len(self._entries) > 10_000:
                self._entries.popitem(last=False)

    def is_clear(self, message: Message) -> bool:
        """Whether the message has certainly not failed before."""
        return not failures_of(message) and not (self._entries and (message.destination, message.id) in self._entries)

    def recall(self, message: Message) -> int:
        if not self._entries:
            return failures_of(message)
        with self._lock:
            return max(failures_of(message), self._entries.pop((message.destination, message.id), 0))
