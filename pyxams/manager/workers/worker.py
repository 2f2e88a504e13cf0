"""The worker loop: wait outside any transaction, then handle each message inside one."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace

from pyxams import secrecy
from pyxams.calls import handled
from pyxams.client import observer
from pyxams.client.consumer import Consumer, feed_of, take_on_trial
from pyxams.client.dead_letters import Cause
from pyxams.client.failures import CUT_OFF, DIED, Blame, Docket, History, Verdict
from pyxams.client.feed import Feed
from pyxams.client.session import Session, is_closed, subscribe
from pyxams.client.trial import Court, Trial
from pyxams.client.troubles import Trouble
from pyxams.errors import ConnectionLostError, Error, HeuristicError, StorageError, UsageError, causes
from pyxams.manager.commit.states import Status
from pyxams.manager.log.attempts import LogNotes
from pyxams.manager.transactions import current, ending, enlisting
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.transactions.transaction import handle_of
from pyxams.manager.workers.counts import COMMITTED, Counts
from pyxams.manager.workers.job import Job
from pyxams.manager.workers.overlap import Overlap
from pyxams.manager.workers.pace import Pace
from pyxams.message.destination import Queue, Topic
from pyxams.message.message import Message
from pyxams.transports.fitness import unfitness
from pyxams.transports.interface import ClientIdTakenError, Delivery, UnpreparableError

logger = secrecy.logger("pyxams.consume")

POLL = 0.2
# A handler that takes longer gains little from overlapping commits, and would hold up the previous one's outputs.
QUICK = 0.05


class Station:
    """What the workers of one job share."""

    def __init__(self, runtime: Runtime, job: Job) -> None:
        self.runtime = runtime
        self.job = job
        self.broker = enlisting.broker(runtime, job.resource)
        source, durable = job.interest.destination, job.interest.durable
        self.docket = Docket(source, durable, job.policy, self.broker.failures, supervised=True, buries=not job.inbox)
        self.client_id = job.client_id or self.broker.client_id
        self.court = Court(self.docket, LogNotes(runtime.log.ledger, runtime.name), self.client_id, job.timeout, logger)
        self.dead_letters = 0
        self.docket.on_burial.append(self._count_burial)

    def worker(self, stopping: Callable[[], bool], *, raising: bool = False) -> "Worker":
        return Worker(self, stopping, raising=raising)

    def _count_burial(self, message: Message, history: History) -> None:
        self.dead_letters += 1


class Worker:
    """One thread's. With `raising`, a failure counts for nothing and is raised."""

    def __init__(self, station: Station, stopping: Callable[[], bool], *, raising: bool = False) -> None:
        self.station = station
        self._overlap = Overlap()
        self.counts = Counts()
        # It has subscribed, or stands by for a durable subscription that another process has.
        self.has_started = False
        # When the transaction of the running handler times out.
        self.deadline = self._overran = math.inf
        self._job = job = station.job
        self._stopping = stopping
        self._raising = raising
        self._trial = Trial(station.court, stopping)
        self._pace = Pace(job.interest.prefetch, *job.prefetches)
        self._prefetch = job.interest.prefetch
        self._session: Session | None = None
        self._consumer: Consumer | None = None
        self._managed: ManagedTransaction | None = None

    def run(self) -> None:
        patience = POLL * self._job.sluggishness
        try:
            while not self._stopping():
                try:
                    self.step(patience)
                except (ConnectionLostError, StorageError) as error:
                    self._finish_earlier()
                    self._trial.outage.ride_out(error)
                except ClientIdTakenError:
                    if self._job.interest.durable is None:
                        raise
                    self.has_started = True
                    self._trial.outage.ride_out(Error(f"standing by, since another process has {self._job.label}"))
        finally:
            self.close()

    def step(self, patience: float) -> bool:
        """Whether a message came in that time."""
        consumer, earlier = self._subscribed(), self._overlap.pending
        if (came := consumer.wait(0 if earlier else patience)) and not self._stopping():
            stays = self._pace.wanted == self._prefetch or not self._change_pace(consumer)
            if stays and (delivery := (feed := feed_of(consumer)).peek()) and self._trial.begin(feed, delivery):
                self._transact(consumer, feed, delivery)
        if self._overlap.pending is earlier:
            self._overlap.catch_up()
        return came

    def catch_up(self) -> None:
        """From another thread, finish the previous commit if the handler is slow, and say if it is overdue."""
        self._overlap.catch_up(older_than=QUICK)
        if (deadline := self.deadline) < time.monotonic() and deadline != self._overran:
            self._overran = deadline
            logger.warning(
                "the handler of %s is still running at its timeout of %g s", self._job.label, self._job.timeout
            )

    def is_dry(self) -> bool:
        """Whether the source has nothing more for this handler."""
        consumer, interest = self._subscribed(), self._job.interest
        self._finish_earlier()
        (transport := feed_of(consumer).transport).ping()
        if consumer.wait(0.05):
            return False
        if not isinstance(interest.destination, Queue):
            return True
        # The broker dispatches on a thread of its own, which an answer can overtake.
        waiting = transport.browse(interest.destination, interest.selector)
        return not any((each.expires or math.inf) > time.time() for each in waiting) and not consumer.wait(0)

    def close(self) -> None:
        self._finish_earlier()
        self.station.broker.vacate()

    def evict(self, reason: str) -> bool:
        """From another thread, roll back what the handler has done. False if none is running."""
        if (managed := self._managed) is None or not self.station.runtime.evict(managed, reason):
            return False
        logger.warning("transaction %s on %s is rolled back: %s", managed.id, self._job.label, reason)
        # One that has hung past its timeout stays a suspect.
        self._trial.release(keep_note=managed.overdue() is not None)
        if (consumer := self._consumer) is not None:
            consumer.close()
        return True

    def _finish_earlier(self) -> None:
        self._overlap.catch_up()

    def _change_pace(self, consumer: Consumer) -> bool:
        """Whether it has unsubscribed, to subscribe again with the prefetch that is wanted."""
        self._finish_earlier()
        if stepped := feed_of(consumer).step_aside():
            self._prefetch, self._consumer = self._pace.wanted, None
            consumer.close()
        return stepped

    def _subscribed(self) -> Consumer:
        if self._consumer is None or self._session is None or is_closed(self._session):
            self._session = self.station.broker.session(reserve=True, client_id=self._job.client_id)
            interest = replace(self._job.interest, prefetch=self._prefetch)
            self._consumer = subscribe(self._session, interest, self.station.docket)
            self.has_started = True
        return self._consumer

    def _transact(self, consumer: Consumer, feed: Feed, first: Delivery) -> None:
        began, retried = time.monotonic(), first.message.redelivered
        try:
            self._managed = managed = self._begin()
        except BaseException:
            self._trial.release()
            raise
        batch: list[Delivery] = []
        try:
            messages = self._gather(consumer, feed, first, batch)
            self._handle(messages, managed, feed)
            handle_of(managed.top).commit()
        except BaseException as error:
            self._roll_back(managed, error)
            fault = self._judge(managed, consumer, feed, batch, error)
            if batch:
                self.counts.add(
                    fault.value if fault else COMMITTED, len(batch), time.monotonic() - began, retried=retried
                )
            self._go_on_after(error, fault, managed, batch)
        else:
            self._trial.end(feed, batch, None)
            self.counts.add(COMMITTED, len(batch), time.monotonic() - began, retried=retried)
            managed.retire()
        finally:
            self._managed = None
        if managed.blame.misuse is not None:
            raise managed.blame.misuse

    def _begin(self) -> ManagedTransaction:
        return self.station.runtime.begin(self._job.timeout)

    def _take(self, consumer: Consumer, feed: Feed, delivery: Delivery) -> Message | None:
        return take_on_trial(consumer, delivery)

    def _gather(self, consumer: Consumer, feed: Feed, first: Delivery, batch: list[Delivery]) -> list[Message]:
        """Take what is ready. A message that may have failed before goes alone, as do all of a slowed handler's."""
        alone = first.message.redelivered or self.station.docket.streak.tries
        size, delivery = 1 if alone else self._job.batch_size, first
        messages: list[Message] = []
        while (message := self._take(consumer, feed, delivery)) is not None:
            batch.append(delivery)
            messages.append(message)
            if len(batch) == size or not (feed.is_plainly_ready() or feed.wait(0)):
                break
            if (following := feed.peek()) is None or following.message.redelivered:
                break
            delivery = following
        return messages

    def _handle(self, messages: list[Message], managed: ManagedTransaction, feed: Feed) -> None:
        job, began, watcher = self._job, time.monotonic(), observer.current
        self.deadline = managed.deadline
        managed.last_turn = 0 if job.as_list else len(messages) - 1
        try:
            if job.as_list and messages:
                _handle_list(job, messages, managed)
            for turn, message in enumerate(() if job.as_list else messages):
                if managed.status is not Status.ACTIVE:
                    break
                managed.turn = turn
                if watcher is None:
                    handled(job.handler(message), "the handler")
                    continue
                with watcher.handling(message, managed):
                    handled(job.handler(message), "the handler")
        finally:
            self.deadline = math.inf
        self._pace.note(seconds := time.monotonic() - began, len(messages))
        if seconds < QUICK * len(messages) and (feed.has_more or feed.transport.link.has_unread()):
            # Only for a message that is here, so that its transaction's now() is never before its sending.
            self._hasten(managed, next_is_here=feed.has_more and job.batch_size == 1)

    def _hasten(self, managed: ManagedTransaction, *, next_is_here: bool) -> None:
        self._overlap.serve(managed, next_is_here=next_is_here)

    def _roll_back(self, failed: ManagedTransaction, error: BaseException) -> None:
        failed.blame.blame_on(error)
        # Whatever the handler left current must not catch the next message.
        managed: ManagedTransaction | None = failed
        while managed is not None:
            with contextlib.suppress(Error):
                ending.rollback(managed.top)
            current.unbind(managed)
            managed = current.of(self.station.runtime)
        self._finish_earlier()

    def _excuse(self, blame: Blame) -> bool:
        """Whether the failure only shows that the messages are to be looked at again."""
        return False

    def _judge(
        self, managed: ManagedTransaction, consumer: Consumer, feed: Feed, batch: list[Delivery], error: BaseException
    ) -> Verdict | None:
        if managed.status is Status.COMMITTED:
            # The handler did that itself, so whatever went wrong afterwards is not the messages' failure.
            logger.error("transaction %s has committed, in spite of this", managed.id, exc_info=error)
            return self._trial.end(feed, batch, None)
        managed.note_outages()
        blame = replace(managed.blame, error=error)
        refusal = next((each for each in causes(error) if isinstance(each, UnpreparableError)), unfitness(error))
        if isinstance(error, SystemExit):
            blame, feed.has_suspect = Blame(fatality=(DIED, "its handler called sys.exit")), True
        elif self._session is not None and is_closed(self._session):
            blame.fatality = (CUT_OFF, "its handler closed the session")
        elif blame.fault() is Verdict.MESSAGE and managed.may_have_waited_for_recovery():
            blame.troubles.add(Trouble.CONFLICT)
        managed.is_excused = self._excuse(blame)
        blame.spared |= managed.is_excused or self._raising or refusal is not None or isinstance(error, HeuristicError)
        fault = self._trial.end(feed, batch, blame)
        if refusal is not None:
            # Every later message would meet it too.
            source = consumer.destination
            if isinstance(refusal, UnpreparableError) and isinstance(source, Topic) and not self._job.interest.durable:
                # It would not give them again to a later consumer.
                feed.bury_all(Cause("its consumer cannot prepare it"))
            raise UsageError(f"cannot go on consuming from {source}: {refusal}") from error
        return fault

    def _go_on_after(
        self, error: BaseException, fault: Verdict | None, managed: ManagedTransaction, batch: list[Delivery]
    ) -> None:
        if isinstance(error, SystemExit):
            logger.error("the handler of %s called sys.exit, so the worker stops", self._job.label)
        raising = self._raising and not managed.is_excused and (len(batch) < 2 or fault is None)
        if raising or not isinstance(error, Exception):
            raise error
        if managed.blame.misuse is not None or managed.status is Status.COMMITTED:
            return
        if fault is None:
            self._trial.outage.ride_out(error)
        elif len(batch) > 1:
            self._trial.report(fault, error, f"a batch of {len(batch)} failed, and is tried again one by one")
        else:
            self._trial.report(fault, error, f"message {batch[0].message.id!r} failed in transaction {managed.id}")


def _handle_list(job: Job, messages: list[Message], managed: ManagedTransaction) -> None:
    with contextlib.ExitStack() as stack:
        if (watcher := observer.current) is not None:
            # Each sender's trace gets its span, and the work is in the last one.
            for message in messages:
                stack.close()
                stack.enter_context(watcher.handling(message, managed))
        handled(job.handler(list(messages)), "the handler")
