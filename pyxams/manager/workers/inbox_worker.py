"""The worker loop with an inbox: every way of consuming an input goes by its row."""

import threading
import time
from collections.abc import Callable

from pyxams.client import observer
from pyxams.client.consumer import Consumer, feed_of
from pyxams.client.dead_letters import letter_of
from pyxams.client.failures import Blame, History
from pyxams.client.feed import Feed
from pyxams.client.troubles import Trouble
from pyxams.errors import BrokerError, Error, LimitError, UsageError
from pyxams.manager.commit.states import Status
from pyxams.manager.inbox import outputs as stored
from pyxams.manager.inbox import rows
from pyxams.manager.inbox.keeper import Keeper
from pyxams.manager.inbox.rows import InboxRow
from pyxams.manager.inbox.settler import Decided, Settler
from pyxams.manager.inbox.transaction import Desk, InboxTransaction
from pyxams.manager.log import xids
from pyxams.manager.log.log import Incarnation
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.workers.job import Job
from pyxams.manager.workers.worker import Station, Worker, logger
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Output

# Tries after which a dead letter's copy is taken to be more than the broker or the database will have.
_MOST_BURIALS = 3


class InboxStation(Station):
    def __init__(self, runtime: Runtime, job: Job) -> None:
        super().__init__(runtime, job)
        resource = runtime.resource(job.inbox or "")
        assert isinstance(resource, NamedDatabase)
        self.keeper = Keeper(resource)
        self.source = rows.source_of(job.interest, self.client_id)
        self._warned: set[str] = set()

    def worker(self, stopping: Callable[[], bool], *, raising: bool = False) -> Worker:
        return InboxWorker(self, stopping, raising=raising)

    def warn_of(self, message: Message) -> None:
        if (what := "expire" if message.persistent else "are not persistent") not in self._warned:
            self._warned.add(what)
            logger.warning(
                "%s has messages that %s. If one is gone after a crash, its work stays committed and its outputs wait "
                "in the inbox; XA has no such gap",
                self.job.label,
                what,
            )


class InboxWorker(Worker):
    station: InboxStation
    _managed: InboxTransaction | None
    _desk: Desk | None = None
    _next: InboxTransaction | None = None
    # Kept so that it is freed during the next commit, and not before the next handler.
    _spent: InboxTransaction | None = None

    def step(self, patience: float) -> bool:
        desk = self._desk or self._open()
        consumer = self._subscribed()
        feed = feed_of(consumer)
        if not feed.is_plainly_ready():
            self._spent = None
            if desk.settler.pending and not (feed.has_more or feed.transport.link.has_unread()):
                desk.settler.settle()
            if not consumer.wait(patience):
                return False
            feed = feed_of(consumer)
        if self._stopping() or (self._pace.wanted != self._prefetch and self._change_pace(consumer)):
            return True
        if (feed is not desk.settler.feed or desk.keeper.latest != desk.settler.epoch) and not self._renew(desk, feed):
            return True
        if (delivery := feed.peek()) is None or (_is_unusual(delivery) and self._dispose(desk, feed, delivery)):
            return True
        if self._trial.begin(feed, delivery):
            desk.group = max(1, min(self._prefetch // 2, 1000))
            self._transact(consumer, feed, delivery)
            # So that a worker which is about to stop does not leave it to be judged anew.
            if (delivery.history and delivery.history.sentence) and feed.wait(0) and feed.peek() is delivery:
                self._dispose(desk, feed, delivery)
        return True

    def close(self) -> None:
        try:
            self._leave()
        finally:
            super().close()

    def evict(self, reason: str) -> bool:
        if evicted := super().evict(reason):
            # Its own thread may never come back to do so.
            self._leave()
        return evicted

    def _leave(self) -> None:
        if self._desk is not None and self._leaving.acquire(blocking=False):
            self._desk.settler.close()
            self._desk.keeper.leave()

    def _finish_earlier(self) -> None:
        if self._desk is not None:
            self._desk.settler.settle()

    def _open(self) -> Desk:
        station, job = self.station, self._job
        station.keeper.join()
        self._leaving = threading.Lock()
        settler, numbering = Settler(station.keeper, self._look_after, job.sluggishness), Incarnation(xids.new_id())
        self._desk = Desk(
            station.runtime, job.resource, station.source, job.timeout, station.keeper, settler, 1, numbering
        )
        return self._desk

    def _renew(self, desk: Desk, feed: Feed) -> bool:
        """False if the subscription has to be made anew, since its inputs may be a rival's by now."""
        desk.settler.follow(feed)
        if desk.settler.renew() or desk.keeper.latest == desk.settler.epoch + 1:
            return True
        desk.settler.give_up()
        if (consumer := self._consumer) is not None:
            feed.step_aside()
            self._consumer = None
            consumer.close()
        return False

    def _look_after(self) -> None:
        """On the settler's thread, for an idle worker or a slow handler."""
        if (desk := self._desk) is None or (feed := desk.settler.feed) is None or feed.transport.link.error:
            return
        if (managed := self._managed) is not None and managed.overdue():
            with managed.lock:
                if managed.status is Status.ACTIVE:
                    managed.give_back(timed_out=True)
            return
        latest, settler = desk.keeper.latest, desk.settler
        if latest != settler.epoch and not settler.renew() and managed and latest == settler.epoch + 1:
            desk.keeper.hold_back(latest)

    def _begin(self) -> ManagedTransaction:
        assert self._desk is not None
        managed, self._next = self._next or InboxTransaction(self._desk), None
        managed.deadline = time.monotonic() + managed.timeout
        return self.station.runtime.start(managed)

    def _take(self, consumer: Consumer, feed: Feed, delivery: Delivery) -> Message | None:
        assert self._managed is not None
        message = delivery.message
        if message.expires is not None or not message.persistent:
            self.station.warn_of(message)
            if self._managed.names and _has_expired(message):
                return None
        if not self._managed.take(feed, delivery):
            return None
        if (watcher := observer.current) is not None:
            watcher.received(message)
        return message

    def _hasten(self, managed: ManagedTransaction, *, next_is_here: bool) -> None:
        assert self._managed is not None
        self._managed.meanwhile = self._get_ready if next_is_here else None

    def _get_ready(self) -> None:
        """While the database commits, for the next message. Its handler still waits for the answer."""
        assert self._desk is not None and self._desk.settler.feed is not None
        feed = self._desk.settler.feed
        feed.transport.link.read_ahead()
        self._spent = self._managed
        self._next = InboxTransaction(self._desk)
        self._next.get_ready(feed.peek() if feed.is_plainly_ready() else None)

    def _roll_back(self, failed: ManagedTransaction, error: BaseException) -> None:
        assert self._managed is not None
        try:
            super()._roll_back(failed, error)
        finally:
            self._managed.give_back()

    def _excuse(self, blame: Blame) -> bool:
        """A handler may fail on its own earlier effects, and the database refuses a second row or an old epoch."""
        assert self._desk is not None and self._managed is not None
        keeper, managed = self._desk.keeper, self._managed
        if blame.is_nobodys:
            return False
        try:
            if keeper.table.has_any([key for key, _ in managed.names]):
                return True
            if is_outdated := managed.epoch is not None and keeper.has_outdated(managed.epoch):
                keeper.make_time(time.monotonic() - managed.deadline + managed.timeout)
            return is_outdated
        except Error:
            blame.troubles.add(Trouble.DOWN)
            return False

    def _dispose(self, desk: Desk, feed: Feed, delivery: Delivery) -> bool:
        """Deal with an input that has a row already, or is not for the handler. False if it is."""
        key, name = rows.identify(desk.source, delivery.broker_id)
        history: History | None = delivery.history
        if (kept := desk.keeper.fetch(key)) is not None:
            if feed.take(delivery) is not None:
                logger.info("message %r has committed before, and is settled from its row", delivery.message.id)
                self._trial.outage.end()
                feed.docket.forget([delivery.message])
                desk.settler.add_found(feed, delivery, kept)
            return True
        if history and history.sentence:
            outcome, outputs = self._letter(desk, feed, delivery, history)
        elif _has_expired(delivery.message):
            outcome, outputs = rows.EXPIRED, []
        else:
            return False
        row = InboxRow(key, desk.source, name, outcome, stored.join([stored.dump(each.message) for each in outputs]))
        try:
            desk.decide_alone([row], own := desk.settler.epoch, desk.timeout)
        except Error as error:
            # The next look finds the row, if there is one by now.
            if not desk.keeper.has_outdated(own) and not desk.keeper.table.has_any([key]) and history:
                blame = Blame().note_failure(error)
                history.failed_burials += not blame.troubles & {Trouble.FULL, Trouble.READ_ONLY, Trouble.CONFLICT}
            self._trial.outage.ride_out(error)
            return True
        if feed.take(delivery) is not None:
            desk.settler.settle([Decided(feed, delivery, key, outputs, outcome)])
        if history and history.sentence:
            feed.docket.buried(delivery.message, history)
        return True

    def _letter(self, desk: Desk, feed: Feed, delivery: Delivery, history: History) -> tuple[str, list[Output]]:
        assert history.sentence is not None
        message, docket = delivery.message, feed.docket
        try:
            copy = letter_of(message, docket.policy, history.sentence, docket.source)
            if history.failed_burials >= _MOST_BURIALS:
                raise LimitError(f"its copy was refused {history.failed_burials} times")
            if copy is not None:
                desk.settler.rehearse(feed.transport, outputs := [feed.transport.encode(copy)])
                return rows.DEAD_LETTER, outputs
        except (BrokerError, UsageError) as error:
            logger.warning("leaving %r to the broker's own dead-letter handling: %s", message.id, error)
        except Error:
            # A broker may answer a copy that is too large by hanging up.
            history.failed_burials += 1
            raise
        return rows.DISCARDED, []


def _has_expired(message: Message) -> bool:
    return message.expires is not None and message.expires <= time.time()


def _is_unusual(delivery: Delivery) -> bool:
    """A restart of the broker resets `redelivered`, so looking first only saves the handler's work."""
    message = delivery.message
    return message.redelivered or (message.expires is not None and _has_expired(message))
