"""One subscription's deliveries: those that are ready, those in back-off, and those lent to a transaction."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence

from pyxams.client.backoffs import BackOffs
from pyxams.client.dead_letters import Cause, dead_letter
from pyxams.client.failures import PARKED, Blame, Docket, History, Verdict
from pyxams.client.gaps import HIDDEN, Gap
from pyxams.errors import Error
from pyxams.message.destination import Queue
from pyxams.message.message import Message, altered
from pyxams.transports.interface import Delivery, Interest, Transport

# A wait this long shows that the queue has no backlog.
_LULL = 0.05
# With this many in back-off, no more are fetched than the prefetch.
_MOST_HELD = 10_000


class Feed:
    def __init__(self, transport: Transport, interest: Interest, docket: Docket, *, transacted: bool) -> None:
        self.transport = transport
        self.docket = docket
        self.closed = False
        # It holds a message whose handler may take the process with it, so whoever gets that next must know.
        self.has_suspect = False
        # Unsubscribing from a plain topic would lose what the subscription holds.
        self._releasable = isinstance(interest.destination, Queue) or interest.durable is not None
        self._lock = threading.RLock()
        self._arrived: deque[Delivery] = deque()
        self._ready: deque[Delivery] = deque()
        self._delayed = BackOffs()
        # The last to end its back-off, until another message has been taken or asked for.
        self._released: Delivery | None = None
        # The messages that wait behind one of their group, which is in back-off or on its way back.
        self._groups: dict[str | None, list[Delivery]] = {}
        self._gaps: dict[str | None, Gap] = {}
        self._hides_groups = False
        # Since when no delivery has been ready, and whether the last look for groups can have seen the next one.
        self._idle_since: float | None = None
        self._vetted = True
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
            if self.closed or self._closing or self._delayed.count or self._gaps:
                return False
            if not self._ready:
                if not self._arrived or not self.docket.is_clear(self._arrived[0]):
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
            if self._delayed.count < _MOST_HELD:
                self._subscription.starved()
            left = min(deadline, due) - time.monotonic()
            link.wait(lambda: self._arrived or self._stirred, None if left == math.inf else max(0.0, left))
            late, self._released = time.monotonic() >= deadline, None
        return False

    def peek(self) -> Delivery | None:
        """What `wait` found."""
        with self._lock:
            return self._ready[0] if self._ready else None

    def take(self, only: Delivery | None = None) -> Delivery | None:
        with self._lock:
            if self.closed or not self._ready or (only is not None and only is not self._ready[0]):
                return None
            self._lent += 1
            if self._ready[0] is not self._released:
                self._released = None
            return self._ready.popleft()

    def put_back(self, delivery: Delivery) -> None:
        """Undo `take`: the program never saw the message."""
        with self._lock:
            self._ready.appendleft(delivery)
        self.settle(1)

    def give_back(
        self, deliveries: Sequence[Delivery], blame: Blame, *, alone: bool = True, timed_out: bool = False
    ) -> None:
        """Deliver again, in their order and ahead of the rest, what a transaction did not consume.

        If it `timed_out` the consumer may be stuck, so a rival should get them.
        """
        again = []
        for delivery in deliveries:
            message = delivery.message
            delivery.message = altered(message, redelivered=True, delivery_count=message.delivery_count + 1)
            if delivery.on_trial:
                self.has_suspect |= timed_out or self._closing
            else:
                delivery.history = self.docket.judge(message, delivery.history, blame, alone=alone)
            if self._is_to_bury(delivery.history) and self.transport.link.error is None:
                # If this fails the link is down, and the broker has the message again.
                with contextlib.suppress(Error):
                    self._bury(delivery)
            else:
                again.append(delivery)
        self._look_for_groups(each.message for each in again if self._is_waiting(each.history))
        with self._lock:
            self._put_first(again)
            self._releasing |= timed_out and self._releasable
        self.settle(len(deliveries))
        self._stir()

    def reconsider(self, delivery: Delivery) -> None:
        """Its history has changed. If it is here, it now waits or is dead-lettered as that says."""
        if self.closed or self.transport.link.error is not None:
            return
        if self._is_waiting(delivery.history):
            self._look_for_groups([delivery.message])
        with self._lock:
            self._put_first([])
        with contextlib.suppress(Error):
            self._sort()

    def step_aside(self) -> bool:
        """Get ready to subscribe anew, unless a message would lose its place or its wait by it."""
        with self._lock:
            here = [*self._ready, *self._arrived.copy()]
            if self._lent or self._delayed.count or self._gaps or any(each.history for each in here):
                return False
        for message in (each.message for each in here):
            self.docket.remember(message, History(unseen=message.delivery_count))
        return True

    def is_intact(self) -> bool:
        """A round trip, after which it is certain that the broker had given none of these deliveries to a rival."""
        self.transport.ping()
        self.transport.link.wait(bool, 0)
        return not self.closed and self._subscription.is_intact()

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
            unsettled = self._all()
        self._remember(unsettled)
        with contextlib.suppress(Error):
            self._subscription.close(delivered=self.has_suspect)
        self._stir()

    def bury_all(self, cause: Cause) -> None:
        """Dead-letter what has come so far."""
        with self._lock:
            held = [each for group in self._delayed.all() for each in group]
            doomed = [*self._ready, *held, *(self._arrived.popleft() for _ in range(len(self._arrived)))]
            self._ready, self._delayed, self._groups = deque(), BackOffs(), {}
        for delivery in doomed:
            dead_letter(self.transport, delivery, self.docket.policy, cause)

    def close(self) -> None:
        self._closing = True
        self.settle(0)
        self._stir()

    def _come_again(self, deliveries: list[Delivery]) -> None:
        """The inputs of a prepared branch that rolled back keep their place, as they do in `give_back`."""
        with self._lock:
            self._put_first(deliveries)
        self._stirred = True

    def _put_first(self, deliveries: list[Delivery]) -> None:
        """Among the arrivals, so that the history of each is looked at when its turn comes."""
        self._arrived.extendleft(reversed([*deliveries, *self._ready]))
        self._ready.clear()

    def _all(self) -> list[Delivery]:
        return [*self._ready, *self._arrived.copy(), *(each for held in self._delayed.all() for each in held)]

    def _is_to_bury(self, history: History | None) -> bool:
        return history is not None and history.sentence is not None and self.docket.buries

    def _is_waiting(self, history: History | None) -> bool:
        if history is None:
            return False
        if history.due <= (now := time.monotonic()):
            # However short a wait it asked for, it lets another go first.
            return history.fault is Verdict.POSTPONED and history.due > 0
        return history.due != PARKED or self.docket.streak.is_slowing(now)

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
        self._look_for_groups(held[0].message for held in self._delayed.all())
        with self._lock:
            self._vetted = True
            for held in reversed(self._delayed.all()):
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
        for delivery in deliveries:
            if delivery.history is not None:
                self.docket.remember(delivery.message, delivery.history)

    def _sort(self) -> float:
        """Bring a sound delivery to the head of the line if there is one. Gives the time when a back-off ends."""
        while True:
            with self._lock:
                self._note_idleness()
                if self._delayed.count:
                    self._release_due()
                unsound = self._next_unsound()
                if unsound is not None:
                    self._lent += 1
                elif self._release(self._delayed.take_parked(time.monotonic(), dry=not self._ready)):
                    continue
                elif not (self._ready and self._delayed.count and not self._vetted):
                    if not self._ready and (self._delayed.count or self._gaps):
                        self._idle_since = time.monotonic()
                    due = self._delayed.next_due()
                    return min(due, time.monotonic() + 0.25) if self._gaps else due
            if unsound is None:
                self._look_again()
                continue
            try:
                if unsound.history and unsound.history.sentence:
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
                if history := self.docket.recall(delivery):
                    if self._is_to_bury(history):
                        return delivery
                    if self._hold(delivery):
                        continue
                self._ready.append(delivery)
            head = self._ready[0].message
            if (group := self._group_of(head)) in self._groups:
                self._groups[group].append(self._ready.popleft())
            elif head.expires is not None and head.expires <= time.time() and self.docket.buries:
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
        if waiting := self._is_waiting(delivery.history):
            self._delayed.add(delivery.history.due, held := [delivery])
            if group is not None:
                self._groups[group] = held
        return waiting

    def _release_due(self) -> None:
        """A handler gets them in turns with new messages, or enough of them would keep it from any."""
        most = int(self._released is None) if self.docket.supervised else self._delayed.count
        slowing = self.docket.streak.is_slowing(now := time.monotonic())
        if self._release(due := self._delayed.take_due(now, most, slowing=slowing)):
            self._released = due[0][0]

    def _release(self, waited: list[list[Delivery]]) -> bool:
        """Those behind the first may have waits of their own."""
        for held in waited:
            held[0].history.due = 0.0
            if self._groups.get(group := self._group_of(held[0].message)) is held:
                del self._groups[group]
        if waited:
            self._put_first([each for held in waited for each in held])
        return bool(waited)

    def _bury(self, delivery: Delivery) -> None:
        history: History = delivery.history
        assert history.sentence is not None
        try:
            # The copy, with the cause in it, may be too large for a broker that answers by hanging up.
            if history.failed_burials < 3:
                dead_letter(self.transport, delivery, self.docket.policy, history.sentence, self.docket.source)
            else:
                self.transport.discard(delivery, expired=False)
        except Error as error:
            history.failed_burials += 1
            # Only the end of the link gives back a message that can be neither delivered nor moved.
            self.transport.link.fail(f"dead-lettering failed: {error}")
            self._remember([delivery])
            self.transport.link.check()
        self.docket.buried(delivery.message, history)
