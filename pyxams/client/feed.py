"""One subscription's deliveries: those that are ready, those in back-off, and those lent to a transaction."""

import contextlib
import heapq
import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from enum import Enum, auto

from pyxams.client.gaps import HIDDEN, Gap
from pyxams.client.redelivery import FailureLedger, RedeliveryPolicy, back_off, dead_letter, is_exhausted
from pyxams.errors import Error
from pyxams.message.destination import Queue
from pyxams.message.message import Message, failures_of
from pyxams.transports.interface import Delivery, Interest, Transport

# A wait this long shows that the queue has no backlog.
_LULL = 0.05


class Return(Enum):
    """Why a delivery comes back from a transaction."""

    FAILED = auto()
    # It was not the message's fault, so it comes no nearer to the dead-letter queue.
    EXCUSED = auto()
    # The consumer may be stuck, so a rival should get the message.
    TIMED_OUT = auto()


class Feed:
    def __init__(
        self,
        transport: Transport,
        interest: Interest,
        policy: RedeliveryPolicy,
        ledger: FailureLedger,
        *,
        transacted: bool,
    ) -> None:
        self.transport = transport
        self.policy = policy
        self.ledger = ledger
        self.closed = False
        # Unsubscribing from a plain topic would lose what the subscription holds.
        self._releasable = isinstance(interest.destination, Queue) or interest.durable is not None
        self._lock = threading.RLock()
        self._arrived: deque[Delivery] = deque()
        self._ready: deque[Delivery] = deque()
        self._delayed: list[tuple[float, int, list[Delivery]]] = []
        # The messages that wait behind one of their group, which is in back-off or on its way back.
        self._groups: dict[str | None, list[Delivery]] = {}
        self._gaps: dict[str | None, Gap] = {}
        self._hides_groups = False
        # Since when no delivery has been ready, and whether the last look for groups can have seen the next one.
        self._idle_since: float | None = None
        self._vetted = True
        self._order = itertools.count()
        self._lent = 0
        self._closing = False
        self._releasing = False
        self._stirred = False
        self._subscription = transport.subscribe(
            interest, self._arrived.append, transacted=transacted, redeliver=self._come_again
        )

    @property
    def has_more(self) -> bool:
        """Whether a further message has come. It reads nothing."""
        return bool(self._ready or self._arrived or self.transport.link.postponed)

    def is_plainly_ready(self) -> bool:
        """The short way to what `wait` would find: the next delivery is here, and nothing is special about it."""
        # Before the lock, which a forked child may find taken for good.
        if self.transport.link.error is not None:
            return False
        with self._lock:
            if self.closed or self._closing or self._delayed or self._gaps:
                return False
            if not self._ready:
                if not self._arrived or not self.ledger.is_clear(self._arrived[0].message):
                    return False
                self._ready.append(self._arrived.popleft())
            self._releasing = False
            return self._ready[0].message.expires is None

    def wait(self, deadline: float) -> bool:
        """Whether a delivery is ready. False may also mean that the feed has closed."""
        link = self.transport.link
        self._releasing = False
        late = False
        while not (self.closed or self._closing):
            link.check()
            self._stirred = False
            due = self._sort()
            if self._ready or late:
                return bool(self._ready)
            self._subscription.starved()
            left = min(deadline, due) - time.monotonic()
            link.wait(lambda: self._arrived or self._stirred, None if left == math.inf else max(0.0, left))
            late = time.monotonic() >= deadline
        return False

    def take(self) -> Delivery | None:
        with self._lock:
            if self.closed or not self._ready:
                return None
            self._lent += 1
            return self._ready.popleft()

    def put_back(self, delivery: Delivery) -> None:
        """Undo `take`: the program never saw the message."""
        with self._lock:
            self._ready.appendleft(delivery)
        self.settle(1)

    def give_back(self, deliveries: Sequence[Delivery], why: Return) -> None:
        """Deliver again, in their order and ahead of the rest, what a transaction did not consume."""
        again = []
        for delivery in deliveries:
            message = delivery.message
            failures = failures_of(message) + (why is not Return.EXCUSED)
            count = message.delivery_count + 1
            delivery.message = replace(message, redelivered=True, delivery_count=count, _failures=failures)
            if self.transport.link.error is None and is_exhausted(self.policy, failures):
                # If this fails the link is down, and the broker has the message again.
                with contextlib.suppress(Error):
                    self._bury(delivery)
            else:
                again.append(delivery)
        if why is not Return.EXCUSED:
            self._look_for_groups(each.message for each in again if back_off(self.policy, failures_of(each.message)))
        with self._lock:
            at_once = [each for each in again if why is Return.EXCUSED or not self._hold(each)]
            self._ready.extendleft(reversed(at_once))
            self._releasing |= why is Return.TIMED_OUT and self._releasable
        self.settle(len(deliveries))
        self._stir()

    def expect_back(self, messages: Sequence[Message], began: float, *, may_ask: bool) -> None:
        """These, of a branch that `began` then, will come again by way of the broker. Their groups wait for them."""
        if may_ask:
            self._look_for_groups(messages)
        with self._lock:
            for number, message in enumerate(messages):
                if (group := self._group_of(message)) is not None and group not in self._groups:
                    self._gaps[group] = Gap()
                    self._groups[group] = self._gaps[group].held
                if group in self._gaps:
                    self._gaps[group].missing[message.id] = (began, number)

    def settle(self, count: int) -> None:
        """That many deliveries are no longer lent."""
        with self._lock:
            self._lent -= count
            # An acknowledgement needs its subscription, so that outlives the consumer while any is lent.
            if self._lent or self.closed or not (self._closing or self._releasing):
                return
            self.closed = True
            unsettled = [*self._ready, *self._arrived.copy(), *(each for _, _, held in self._delayed for each in held)]
        self._remember(unsettled)
        with contextlib.suppress(Error):
            self._subscription.close()
        self._stir()

    def bury_all(self, cause: str) -> None:
        """Dead-letter what has come so far."""
        with self._lock:
            held = [each for _, _, group in self._delayed for each in group]
            doomed = [*self._ready, *held, *(self._arrived.popleft() for _ in range(len(self._arrived)))]
            self._ready, self._delayed, self._groups = deque(), [], {}
        for delivery in doomed:
            dead_letter(self.transport, delivery, self.policy, cause)

    def close(self) -> None:
        self._closing = True
        self.settle(0)
        self._stir()

    def _come_again(self, deliveries: list[Delivery]) -> None:
        """The inputs of a prepared branch that rolled back keep their place, as they do in `give_back`."""
        with self._lock:
            at_once = []
            for delivery in deliveries:
                before, failures = failures_of(delivery.message), self._recall(delivery)
                if is_exhausted(self.policy, failures):
                    self._arrived.appendleft(delivery)
                elif failures == before or not self._hold(delivery):
                    at_once.append(delivery)
            self._ready.extendleft(reversed(at_once))
        self._stirred = True

    def _recall(self, delivery: Delivery) -> int:
        message = delivery.message
        if failures := self.ledger.recall(message):
            count = max(message.delivery_count, failures + 1)
            delivery.message = replace(message, redelivered=True, delivery_count=count, _failures=failures)
        return failures

    def _group_of(self, message: Message) -> str | None:
        return HIDDEN if message.group_id is None and self._hides_groups else message.group_id

    def _look_for_groups(self, messages: Iterable[Message]) -> None:
        """Only when a message is about to fall behind, since it takes a round trip."""
        if not self._hides_groups and not self.closed and any(each.group_id is None for each in messages):
            self._vetted = self.has_more
            with contextlib.suppress(Error):
                self._hides_groups = self._subscription.hides_groups()

    def _look_again(self) -> None:
        """The queue was empty at the last look, and a message is about to pass those in back-off."""
        self._look_for_groups(held[0].message for _, _, held in list(self._delayed))
        with self._lock:
            self._vetted = True
            for _, _, held in sorted(self._delayed, reverse=True):
                if self._group_of(held[0].message) == HIDDEN:
                    self._groups.setdefault(HIDDEN, held)

    def _note_idleness(self) -> None:
        now = time.monotonic()
        if self._idle_since is not None:
            self._vetted &= now - self._idle_since < _LULL
            for gap in self._gaps.values():
                gap.waited += now - self._idle_since
        self._idle_since = None

    def _close_gaps(self) -> None:
        for group in [group for group, gap in self._gaps.items() if gap.is_over()]:
            del self._groups[group]
            self._arrived.extendleft(reversed(self._gaps.pop(group).release()))

    def _stir(self) -> None:
        self._stirred = True
        self.transport.link.wake()

    def _remember(self, deliveries: Iterable[Delivery]) -> None:
        messages = (each.message for each in deliveries)
        self.ledger.note((each.destination, each.id, failures_of(each)) for each in messages if failures_of(each))

    def _sort(self) -> float:
        """Bring a sound delivery to the head of the line if there is one. Gives the time when a back-off ends."""
        while True:
            with self._lock:
                self._note_idleness()
                self._end_back_offs()
                unsound = self._next_unsound()
                if unsound is not None:
                    self._lent += 1
                elif not (self._ready and self._delayed and not self._vetted):
                    if not self._ready and (self._delayed or self._gaps):
                        self._idle_since = time.monotonic()
                    due = self._delayed[0][0] if self._delayed else math.inf
                    return min(due, time.monotonic() + 0.25) if self._gaps else due
            if unsound is None:
                self._look_again()
                continue
            try:
                if is_exhausted(self.policy, failures_of(unsound.message)):
                    self._bury(unsound)
                else:
                    self.transport.discard(unsound, expired=True)
            finally:
                self.settle(1)

    def _next_unsound(self) -> Delivery | None:
        while not self.closed:
            if self._gaps and not self._ready:
                self._close_gaps()
            if not self._ready:
                if not self._arrived:
                    break
                delivery = self._arrived.popleft()
                if self._gaps and (gap := self._gaps.get(self._group_of(delivery.message))) and gap.takes(delivery):
                    continue
                if failures := self._recall(delivery):
                    if is_exhausted(self.policy, failures):
                        return delivery
                    if self._hold(delivery):
                        continue
                self._ready.append(delivery)
            head = self._ready[0].message
            if (group := self._group_of(head)) in self._groups:
                self._groups[group].append(self._ready.popleft())
            elif head.expires is not None and head.expires <= time.time():
                return self._ready.popleft()
            else:
                break
        return None

    def _hold(self, delivery: Delivery) -> bool:
        """Start a back-off if one is due. The rest of the message's group waits behind it, to keep their order."""
        group = self._group_of(delivery.message)
        if group in self._groups:
            self._groups[group].append(delivery)
            return True
        delay = back_off(self.policy, failures_of(delivery.message))
        if delay:
            held = [delivery]
            heapq.heappush(self._delayed, (time.monotonic() + delay, next(self._order), held))
            if group is not None:
                self._groups[group] = held
        return bool(delay)

    def _end_back_offs(self) -> None:
        due: list[Delivery] = []
        while self._delayed and self._delayed[0][0] <= time.monotonic():
            held = heapq.heappop(self._delayed)[2]
            if self._groups.get(group := self._group_of(held[0].message)) is held:
                del self._groups[group]
            due += held
        self._ready.extendleft(reversed(due))

    def _bury(self, delivery: Delivery) -> None:
        cause = f"rolled back {failures_of(delivery.message)} times"
        try:
            dead_letter(self.transport, delivery, self.policy, cause)
        except Error as error:
            # Only the end of the link gives back a message that can be neither delivered nor moved.
            self.transport.link.fail(f"dead-lettering failed: {error}")
            self._remember([delivery])
            self.transport.link.check()
