"""The worker loop: wait outside any transaction, then handle each message inside one."""

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyxams.calls import ran
from pyxams.client import observer
from pyxams.client.consumer import Consumer, feed_of
from pyxams.errors import (
    ConnectionLostError,
    Error,
    HeuristicError,
    OutcomeUnknownError,
    StorageError,
    UsageError,
    causes,
)
from pyxams.manager.resources.brokers import NamedBroker
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions import current, ending
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.transactions.transaction import handle_of
from pyxams.manager.workers.overlap import Overlap
from pyxams.message.destination import Topic
from pyxams.message.message import Message
from pyxams.transports.fitness import unfitness
from pyxams.transports.interface import UnpreparableError

logger = logging.getLogger("pyxams.consume")

_POLL = 0.2
_LONGEST_PAUSE = 5.0
# A handler that takes longer gains little from overlapping commits, and would hold up the previous one's outputs.
_QUICK = 0.05


@dataclass(slots=True, eq=False, kw_only=True)
class Consumption:
    """One call of `consume`."""

    runtime: Runtime
    resource: NamedBroker
    subscription: Mapping[str, Any]
    handler: Callable[[Message], object]
    batch_size: int
    timeout: float | None
    stop_event: threading.Event | None
    # A plain flag, since a signal handler must take no lock.
    stopping: bool = False
    failure: BaseException | None = None
    threads: list[threading.Thread] = field(default_factory=list)

    def is_stopping(self) -> bool:
        return self.stopping or (self.stop_event is not None and self.stop_event.is_set())

    def run(self, concurrency: int) -> None:
        overlaps: list[Overlap] = []
        with self._stopping_on_sigterm(), self._room_for(concurrency):
            try:
                for number in range(1, concurrency + 1):
                    overlaps.append(Overlap())
                    thread = threading.Thread(
                        target=_Worker(self, overlaps[-1]).run, name=f"pyxams worker {number}", daemon=True
                    )
                    thread.start()
                    self.threads.append(thread)
                while not self.is_stopping():
                    time.sleep(_POLL)
                    for overlap in overlaps:
                        overlap.catch_up(older_than=_QUICK)
            finally:
                # After Ctrl-C too, each worker finishes the transaction that it is in.
                self.stop_and_wait()
        if self.failure is not None:
            raise self.failure

    def stop_and_wait(self) -> None:
        self.stopping = True
        for thread in list(self.threads):
            if thread is not threading.current_thread():
                thread.join()

    @contextlib.contextmanager
    def _room_for(self, workers: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for resource in self.runtime.resources.values():
                if isinstance(resource, NamedDatabase):
                    resource.database.pool.make_room(workers)
                    stack.callback(resource.database.pool.make_room, -workers)
            yield

    @contextlib.contextmanager
    def _stopping_on_sigterm(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.getsignal(signal.SIGTERM)

        def stop(number: int, frame: Any) -> None:
            self.stopping = True
            if callable(before):
                before(number, frame)

        signal.signal(signal.SIGTERM, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)


class _Worker:
    def __init__(self, job: Consumption, overlap: Overlap) -> None:
        self._job = job
        self._overlap = overlap
        # How many of the next messages get a transaction each.
        self._singles = 0
        self._pause = 0.0

    def run(self) -> None:
        job = self._job
        try:
            consumer = None
            while not job.is_stopping():
                try:
                    consumer = consumer or job.resource.session(reserve=True).consumer(**job.subscription)
                    earlier = self._overlap.pending
                    if consumer.wait(0 if earlier else _POLL) and not job.is_stopping():
                        self._transact(consumer)
                    if self._overlap.pending is earlier:
                        self._overlap.catch_up()
                except (ConnectionLostError, StorageError) as error:
                    self._ride_out(error)
        except BaseException as error:
            job.failure, job.stopping = job.failure or error, True
        finally:
            self._overlap.catch_up()
            job.resource.vacate()

    def _transact(self, consumer: Consumer) -> None:
        job = self._job
        managed = job.runtime.begin(job.timeout)
        blame = managed.blame
        batch: list[Message] = []
        try:
            if not self._gather(consumer, batch):
                blame.excused = True
                ending.rollback(managed.top)
                return
            # Only a message that fails alone is known to be at fault.
            blame.excused = len(batch) > 1
            began = time.monotonic()
            for message in batch:
                if (watcher := observer.current) is None:
                    ran(job.handler(message), "the handler")
                    continue
                with watcher.handling(message, managed):
                    ran(job.handler(message), "the handler")
            if time.monotonic() - began < _QUICK * len(batch):
                feed = feed_of(consumer)
                if feed.has_more or feed.transport.link.has_unread():
                    # Only for a message that is here, so that its transaction's now() is never before its sending.
                    self._overlap.serve(managed, next_is_here=feed.has_more and job.batch_size == 1)
            handle_of(managed.top).commit()
            self._pause = 0.0
        except BaseException as error:
            blame.note(error)
            blame.excused |= (
                isinstance(error, ConnectionLostError | OutcomeUnknownError) or unfitness(error) is not None
            )
            self._roll_back(managed)
            if not isinstance(error, Exception) or error is blame.misuse:
                raise
            _check_preparable(consumer, error)
            if len(batch) > 1:
                self._singles = len(batch)
                logger.info("a batch of %d failed, and is tried again one by one: %s", len(batch), error)
            elif (blame.excused and blame.misuse is None) or not batch:
                self._ride_out(error)
            elif not isinstance(error, HeuristicError) and blame.misuse is None:
                logger.error("message %r failed in transaction %s", batch[0].id, managed.id, exc_info=error)
        if blame.misuse is not None:
            raise blame.misuse

    def _gather(self, consumer: Consumer, batch: list[Message]) -> bool:
        """Take what is ready. False if a message that may have failed before has got in with others."""
        size = 1 if self._singles else self._job.batch_size
        self._singles = max(0, self._singles - 1)
        while len(batch) < size and (message := consumer.receive(0)) is not None:
            batch.append(message)
            if message.redelivered:
                if len(batch) > 1:
                    self._singles = len(batch)
                return len(batch) == 1
        return True

    def _roll_back(self, managed: ManagedTransaction | None) -> None:
        # Whatever the handler left current must not catch the next message.
        while managed is not None:
            with contextlib.suppress(Error):
                ending.rollback(managed.top)
            current.unbind(managed)
            managed = current.of(self._job.runtime)

    def _ride_out(self, error: Exception) -> None:
        self._overlap.catch_up()
        logger.log(logging.DEBUG if self._pause else logging.WARNING, "waiting for a resource: %s", error)
        self._pause = min(_LONGEST_PAUSE, 2 * self._pause or 0.05)
        deadline = time.monotonic() + self._pause
        while not self._job.is_stopping() and time.monotonic() < deadline:
            time.sleep(0.05)


def _check_preparable(consumer: Consumer, error: Exception) -> None:
    """Stop at a refusal that every later message would meet too."""
    if unfit := unfitness(error):
        raise UsageError(f"cannot go on consuming from {consumer.destination}: {unfit}") from error
    if refusal := next((each for each in causes(error) if isinstance(each, UnpreparableError)), None):
        if isinstance(consumer.destination, Topic):
            # It would not give them again to a later consumer.
            feed_of(consumer).bury_all("its consumer cannot prepare it")
        raise UsageError(f"cannot go on consuming from {consumer.destination}: {refusal}") from error
