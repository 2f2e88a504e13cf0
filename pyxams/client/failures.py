"""Whose fault a failure is, and what follows for the message. Every way of consuming asks here. No I/O.

`Blame` gathers what is known of one failed transaction, and names the `Verdict`. A `Docket` turns that into the
message's `History`, which says when it comes again, or that it goes to the dead-letter queue.
"""

import logging
import math
import random
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from enum import Enum

from pyxams.calls import NotRunError
from pyxams.client.dead_letters import Cause, cause_of, culprit
from pyxams.client.redelivery import RedeliveryPolicy, back_off, dead_letter_queue, has_default_tries, is_exhausted
from pyxams.client.troubles import Trouble, trouble_of
from pyxams.errors import Error, Reject, Retry, causes
from pyxams.message.destination import Destination, Queue
from pyxams.message.message import Message, altered, failures_of, is_copy
from pyxams.transports.interface import Delivery

log = logging.getLogger("pyxams.client")

# Runs that took their process or a connection with them, after which a message is dead-lettered.
MOST_STRIKES = 5
DIED, CUT_OFF = "ProcessDied", "ConnectionLost"
# The due time of a message that waits behind all others.
PARKED = math.inf
# Different messages that fail in a row before the failures are taken for something that they share.
_MANY = 5
# Waits for a full or read-only server, some twenty seconds of them, after which others may try their luck.
_WAITS_IN_PLACE = 10
# What wrong data or wrong code raises, and a missing service does not.
_PLAIN_BUGS = (ValueError, LookupError, TypeError, ArithmeticError, AttributeError, AssertionError, NameError, Error)


class Verdict(Enum):
    """Each value is the outcome that metrics show."""

    # The message's: back-off, and in the end the dead-letter queue.
    MESSAGE = "failed"
    # The message's, for certain: the dead-letter queue at once.
    REJECTED = "rejected"
    # The message's if it happens each time: its process or a connection ended under it.
    FATAL = "cut-off"
    # The rest count for nothing.
    POSTPONED = "postponed"
    CONFLICT = "conflict"
    OUTAGE = "outage"
    SPARED = "spared"


@dataclass(slots=True)
class Blame:
    """What is known of why a transaction failed."""

    # What its caller was told, or what the application raised.
    error: BaseException | None = None
    # What its resources met, which the application may have swallowed or wrapped.
    troubles: set[Trouble] = field(default_factory=set)
    # How a connection or the process ended while the transaction was at work, as DIED or CUT_OFF and a text.
    fatality: tuple[str, str] | None = None
    # The application made the transaction read-only itself.
    chose_read_only: bool = False
    # It was interrupted, or had company.
    spared: bool = False
    # A function of the application's did not run its work.
    misuse: NotRunError | None = None

    def note(self, error: BaseException) -> None:
        """Neither an interrupt nor a function that never ran is the fault of an input."""
        if isinstance(error, NotRunError):
            self.misuse = error
        self.spared |= self.misuse is not None or not isinstance(error, Exception)

    def note_failure(self, error: BaseException, *, of_a_resource: bool = True) -> "Blame":
        self.note(error)
        if trouble := trouble_of(error, of_a_resource=of_a_resource):
            self.troubles.add(Trouble.ELSEWHERE if trouble is Trouble.DOWN and not of_a_resource else trouble)
        return self

    def blame_on(self, error: BaseException) -> "Blame":
        self.error = error
        return self.note_failure(error, of_a_resource=False)

    def fault(self, never_retry: tuple[type[Exception], ...] = ()) -> Verdict:
        """A server's trouble outranks a `Reject`, which a handler may raise for whatever it catches."""
        troubles = self.troubles - {Trouble.READ_ONLY} if self.chose_read_only else self.troubles
        if self.spared:
            return Verdict.SPARED
        if self.fatality and Trouble.FULL not in troubles:
            return Verdict.FATAL
        if troubles:
            return Verdict.CONFLICT if troubles == {Trouble.CONFLICT} else Verdict.OUTAGE
        if self.error is None:
            return Verdict.MESSAGE
        if isinstance(raised := culprit(self.error), Retry):
            return Verdict.POSTPONED
        rejected = isinstance(raised, (Reject, *never_retry)) or isinstance(self.error, never_retry)
        return Verdict.REJECTED if rejected else Verdict.MESSAGE

    @property
    def is_nobodys(self) -> bool:
        return self.fault() in (Verdict.SPARED, Verdict.FATAL, Verdict.CONFLICT, Verdict.OUTAGE)


@dataclass(slots=True)
class History:
    """How a message has fared in this process."""

    failures: int = 0
    # When it may run again, by the monotonic clock.
    due: float = 0.0
    # Why it goes to the dead-letter queue, once it does.
    sentence: Cause | None = None
    fault: Verdict | None = None
    # Failures in a row that were a server's trouble.
    waits: int = 0
    # When it first failed under a handler.
    first_failed: float | None = None
    # It may have killed a process, so each of its runs is noted beforehand.
    suspect: bool = False
    strikes: int = 0
    fatality: tuple[str, str] = (DIED, "")
    # Its delivery count when we gave it back to the broker, having only prefetched it.
    unseen: int = 0
    failed_burials: int = 0


class FailureLedger:
    """The histories of messages that went back to the broker, which cannot tell a rollback from a lost prefetch."""

    def __init__(self) -> None:
        self.entries: OrderedDict[Hashable, History] = OrderedDict()
        self.lock = threading.RLock()

    def put(self, key: Hashable, history: History) -> None:
        with self.lock:
            self.entries[key] = history
            self.entries.move_to_end(key)
            # Most entries that linger are for messages that a rival took.
            while len(self.entries) > 10_000:
                self.entries.popitem(last=False)


class Streak:
    """The failures since the last success. Many different ones probably share a cause, such as a missing service."""

    def __init__(self, policy: RedeliveryPolicy) -> None:
        self.members: set[Hashable] = set()
        self.tries = 0
        self._patience = policy.outage
        # After so long with no try, none of its messages is left.
        self._rest = 2 + back_off(policy, max(policy.max_redeliveries or 0, MOST_STRIKES))
        self._last = self._slow_until = -math.inf

    def add(self, key: Hashable, began: float, now: float) -> None:
        if began - self._last > (self._rest if self.is_spent(now) else self._patience):
            self.end()
        self._last = now
        if len(self.members) < _MANY:
            self.members.add(key)
            if len(self.members) == _MANY:
                self._slow_until = now + self._patience
        self.tries += self.is_slowing(now)

    def end(self) -> None:
        self.members, self.tries, self._slow_until = set(), 0, -math.inf

    def is_slowing(self, now: float) -> bool:
        return now < self._slow_until

    def is_spent(self, now: float) -> bool:
        """It has lasted longer than an outage is allowed to."""
        return -math.inf < self._slow_until <= now

    @property
    def pause(self) -> float:
        """Short at first, so that a run of bad messages does not hold up the good ones behind it for long."""
        return min(1.0, 0.02 * self.tries)


class Docket:
    """The histories of one source's messages.

    A `supervised` one belongs to a handler, whose every run is reported. Without that nobody sees a success or a
    death, and so only the error counts. Unless it `buries`, its consumer gets the sentenced and the expired too.
    """

    def __init__(
        self,
        source: Destination,
        durable: str | None,
        policy: RedeliveryPolicy,
        ledger: FailureLedger,
        *,
        supervised: bool,
        buries: bool = True,
    ) -> None:
        self.source = source
        self.durable = durable
        self.policy = policy
        self.supervised = supervised
        self.buries = buries
        self.streak = Streak(policy)
        # Told of each dead letter.
        self.on_burial: list[Callable[[Message, History], None]] = []
        self._ledger = ledger
        # When the latest run to succeed began. What the messages share was there at some time after that.
        self._proven = -math.inf
        # Each subscriber to a topic has its own copy of a message, under the same id.
        self._scope: Hashable = (source, durable) if durable or isinstance(source, Queue) else object()

    def is_clear(self, delivery: Delivery) -> bool:
        """Whether the message has certainly no history."""
        if delivery.history is not None or failures_of(delivery.message):
            return False
        return not self._ledger.entries or self._key(delivery.message) not in self._ledger.entries

    def recall(self, delivery: Delivery) -> History | None:
        """Give the delivery its history, and the counts that go with it."""
        if self.is_clear(delivery):
            return None
        message, entries = delivery.message, self._ledger.entries
        with self._ledger.lock:
            history = (entries.get if self.supervised else entries.pop)(self._key(message), None)
            if history and delivery.history is None and is_copy(message) and not message.redelivered:
                # It has been sent anew, as from the dead-letter queue.
                history = None
                entries.pop(self._key(message), None)
        history = history or delivery.history
        # STOMP writes a failure into the copy that a rollback after prepare sends, whatever the cause.
        if not self.supervised and (carried := failures_of(message)) > (history.failures + 1 if history else 0):
            history = History(failures=carried, due=time.monotonic() + back_off(self.policy, carried))
        if history is None:
            return None
        if history.unseen:
            self.forget([message])
            delivery.message = altered(message, redelivered=history.unseen > 1, delivery_count=history.unseen)
            return None
        if history.sentence is None and is_exhausted(self.policy, history.failures):
            history.sentence = Cause(f"rolled back {history.failures} times")
        count = max(message.delivery_count, history.failures + 1, 2)
        delivery.message = altered(message, redelivered=True, delivery_count=count, _failures=history.failures)
        delivery.history = history
        return history

    def judge(
        self, message: Message, history: History | None, blame: Blame, *, alone: bool = True, began: float = 0.0
    ) -> History:
        """With company in its transaction, a message cannot be the one that was rejected. A handler's run `began`."""
        fault, key, now = blame.fault(self.policy.never_retry), self._key(message), time.monotonic()
        # A consumer of the dead-letter queue itself would get it back at once.
        if fault is Verdict.REJECTED and (not alone or dead_letter_queue(self.policy, self.source) == self.source):
            fault = Verdict.MESSAGE
        if fault is Verdict.FATAL and not self.supervised:
            fault = Verdict.OUTAGE
        with self._ledger.lock:
            if self.supervised:
                history = self._ledger.entries.get(key) or history or History()
                self._ledger.put(key, history)
            history = history or History(failures=failures_of(message))
            history.fault, history.due = fault, 0.0
            history.waits = history.waits + 1 if fault in (Verdict.CONFLICT, Verdict.OUTAGE) else 0
            if fault in (Verdict.MESSAGE, Verdict.FATAL):
                if self.supervised:
                    history.first_failed = now if history.first_failed is None else history.first_failed
                    self._add_to_streak(key, began, now)
                self._count(history, blame, now)
            elif fault is Verdict.REJECTED:
                history.sentence = cause_of("rejected", blame.error)
            elif fault is Verdict.POSTPONED:
                history.due = now + next(each.after for each in causes(blame.error) if isinstance(each, Retry))
            elif fault is Verdict.CONFLICT and history.waits > 1:
                history.due = now + random.uniform(0.5, 1) * min(2.0, 0.005 * 2 ** min(history.waits, 10))
            elif history.waits > 1 and blame.troubles == {Trouble.ELSEWHERE}:
                # Other messages may not need that server.
                history.due = now + min(30.0, 0.1 * 2 ** min(history.waits, 10))
            elif history.waits > _WAITS_IN_PLACE and blame.troubles & {Trouble.FULL, Trouble.READ_ONLY}:
                history.due = now + 30
        return history

    def convict(self, history: History) -> bool:
        """Sentence a message that has had its strikes."""
        if history.strikes < MOST_STRIKES or self.policy.max_redeliveries is None:
            return False
        kind, text = history.fatality
        what = "its process died or hung" if kind == DIED else "a server ended its transaction or its connection closed"
        history.sentence = cause_of(f"{what} {history.strikes} times", None, kind=kind, text=text)
        return True

    def succeeded(self, deliveries: Iterable[Delivery], began: float) -> None:
        self._proven = max(self._proven, began)
        if self.streak.members:
            with self._ledger.lock:
                if self.streak.is_slowing(time.monotonic()):
                    log.info("a message from %s has succeeded, so its handler runs at full speed again", self.source)
                self.streak.end()
        if self._ledger.entries:
            self.forget(each.message for each in deliveries)

    def buried(self, message: Message, history: History) -> None:
        self.forget([message])
        for callback in self.on_burial:
            callback(message, history)

    def remember(self, message: Message, history: History) -> None:
        """For when it comes again from the broker."""
        self._ledger.put(self._key(message), history)

    def forget(self, messages: Iterable[Message]) -> None:
        with self._ledger.lock:
            for message in messages:
                self._ledger.entries.pop(self._key(message), None)

    def _key(self, message: Message) -> Hashable:
        return self._scope, message.destination, message.id

    def _count(self, history: History, blame: Blame, now: float) -> None:
        if self.streak.is_slowing(now):
            history.due = PARKED
        elif blame.fatality and history.fault is Verdict.FATAL:
            history.strikes, history.fatality, history.suspect = history.strikes + 1, blame.fatality, True
            # Never at once for long, since only the fate of other messages can show that all are cut off alike.
            history.due = now + max(0.1 * min(history.strikes - 1, 10), back_off(self.policy, history.strikes))
            self.convict(history)
        elif not is_exhausted(self.policy, history.failures + 1):
            history.failures += 1
            history.due = now + back_off(self.policy, history.failures)
        elif self._may_be_a_quiet_outage(history, blame, now):
            history.due = now + back_off(self.policy, history.failures)
        else:
            history.failures += 1
            history.sentence = cause_of(f"rolled back {history.failures} times", blame.error)

    def _add_to_streak(self, key: Hashable, began: float, now: float) -> None:
        streak = self.streak
        streak.add(key, began, now)
        if streak.tries == 1 and streak.is_slowing(now):
            log.warning(
                "%d different messages from %s have failed in a row, so its handler tries one at a time, and counts no "
                "failure until one succeeds or %g s have passed",
                _MANY,
                self.source,
                self.policy.outage,
            )

    def _may_be_a_quiet_outage(self, history: History, blame: Blame, now: float) -> bool:
        """A queue with few messages never shows many failures. Those who chose their number of tries get just that."""
        if (since := history.first_failed) is None or blame.error is None:
            return False
        if self._proven >= since or now - since >= self.policy.outage or self.streak.is_spent(now):
            return False
        raised = culprit(blame.error)
        is_bug = isinstance(raised, _PLAIN_BUGS) or any(
            each.__name__ in ("IntegrityError", "DataError") for each in type(raised).__mro__
        )
        unreachable = any(isinstance(each, OSError) for each in causes(raised))
        return has_default_tries(self.policy) and (unreachable or not is_bug)
