"""How often and how soon a rolled-back message comes again, and where it ends."""

import math
from dataclasses import dataclass

from pyxams import pasted
from pyxams.errors import UsageError
from pyxams.message import destination
from pyxams.message.destination import Destination, Queue

_SOURCE = "{queue}"


@dataclass(frozen=True, slots=True, kw_only=True)
class RedeliveryPolicy:
    """What follows a rollback.

    The first redelivery is immediate. The second waits `delay` seconds, and each later one `multiplier` times longer,
    up to `max_delay`. After `max_redeliveries` (None for no limit) the message moves to `dead_letter_queue`, in whose
    name "{queue}" stands for the source's. An error of a class in `never_retry` moves it there at once.

    While a handler fails on every message, failures are not counted for up to `outage` seconds.

    It covers a local rollback, an XA rollback and a rollback after prepare, and counts only those that are the
    message's fault. A death or a lost connection raises `delivery_count`, but only a handler or a listener finds out a
    message that causes them; a plain consumer gets it for ever. A plain `with` block that receives honours `Reject`
    only if it received one message, and over STOMP also counts each rollback after prepare that another process made.

    - Waiting messages are held in the process, up to 10,000 a thread, and the rest of their group waits behind them.
      When due they take turns with new ones. Waits and counts outlive a reconnection, and start again in another
      process.
    - A quiet queue never shows the five failures in a row that mean an outage. So with the default `max_redeliveries`,
      `delay` and `multiplier`, a message's last try is repeated until a later run has succeeded or `outage` has passed.
      That is not done for errors that point at data or code, such as `ValueError`, `KeyError`, `TypeError` or
      `IntegrityError`.
    - A run of bad messages looks like an outage, and delays the good ones behind it: 40 by about twelve seconds, and
      any number by `outage` at most. An outage that begins meanwhile has only the rest of that time.
    - Before a message that the broker marks as redelivered runs, a note is made in the log's table `pyxams_attempts`,
      and erased afterwards. A note that is found again counts a death, and that message then runs alone in its process;
      the other threads wait for it, and it for them, up to a minute. The first death leaves no note, so such a message
      costs six, or any number if `max_redeliveries` is None. Listeners, and users who may not make that table, keep the
      notes in the state folder. Where no worker dies none is made, except over STOMP for the messages that a stopped
      one had fetched ahead.

    A dead letter moves in one transaction, as a persistent message with no expiry. If it cannot be copied, or you may
    not write to that queue, it goes to the broker's own handling, without these properties:

    - `dlqErrorType`: the exception's class, or `ProcessDied` or `ConnectionLost`. `dlqDeliveryFailureCause` sums it up.
    - `dlqErrorText`, cut to 1,000 bytes, and `dlqTraceback`, its last 4,000 bytes with no lines of source.
    - `dlqTime` in ISO 8601, `dlqWorker` with the host and process id, `dlqOriginalDestination`, and `dlqVersion`, 1.
    """

    max_redeliveries: int | None = 6
    delay: float = 0.5
    multiplier: float = 2.0
    max_delay: float = 60.0
    dead_letter_queue: str | Queue = "ActiveMQ.DLQ"
    never_retry: tuple[type[Exception], ...] = ()
    outage: float = 120.0

    def __post_init__(self) -> None:
        limit = self.max_redeliveries
        if limit is not None and (not isinstance(limit, int) or limit < 0):
            raise UsageError(f"max_redeliveries is 0 or more, or None, not {limit!r}")
        for name, least in (("delay", 0), ("multiplier", 1), ("max_delay", 0), ("outage", 0)):
            value = getattr(self, name)
            if not isinstance(value, int | float) or not least <= value < math.inf:
                raise UsageError(f"{name} is a number from {least} up, not {value!r}")
            pasted.warn_of_milliseconds(name, value * (name != "multiplier"))
        if not isinstance(queue := destination.target(self.dead_letter_queue), Queue):
            raise UsageError("dead_letter_queue must be a queue: a topic with no subscriber would drop the message")
        if queue.name == _SOURCE:
            raise UsageError(f'dead_letter_queue="{_SOURCE}" is the source itself; write "DLQ.{_SOURCE}"')
        given: object = self.never_retry
        classes = tuple(given) if isinstance(given, tuple | list | set | frozenset) else (given,)
        if not all(isinstance(each, type) and issubclass(each, Exception) for each in classes):
            raise UsageError(f"never_retry is a tuple of exception classes, not {given!r}")
        object.__setattr__(self, "never_retry", classes)


def checked_policy(policy: object) -> RedeliveryPolicy:
    if not isinstance(policy, RedeliveryPolicy):
        raise UsageError(f"redelivery is a RedeliveryPolicy, not {type(policy).__name__}")
    return policy


def back_off(policy: RedeliveryPolicy, failures: int) -> float:
    if failures < 2 or not policy.delay:
        return 0.0
    try:
        return min(policy.max_delay, policy.delay * float(policy.multiplier) ** (failures - 2))
    except OverflowError:
        return policy.max_delay


def is_exhausted(policy: RedeliveryPolicy, failures: int) -> bool:
    return policy.max_redeliveries is not None and failures > policy.max_redeliveries


def has_default_tries(policy: RedeliveryPolicy) -> bool:
    default = RedeliveryPolicy()
    return all(getattr(policy, each) == getattr(default, each) for each in ("max_redeliveries", "delay", "multiplier"))


def dead_letter_queue(policy: RedeliveryPolicy, source: Destination) -> Destination:
    queue = destination.target(policy.dead_letter_queue)
    return Queue(queue.name.replace(_SOURCE, source.name)) if _SOURCE in queue.name else queue
