"""What surrounds each run of a handler or listener: waiting for its turn, the note of a suspect, and the verdict."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from pyxams import secrecy
from pyxams.client.failures import CUT_OFF, DIED, Blame, Docket, History, Verdict
from pyxams.client.feed import Feed
from pyxams.client.gate import gate
from pyxams.client.notes import Note, Notes
from pyxams.client.outages import Outage
from pyxams.errors import Error
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery

_T = TypeVar("_T")


class Court:
    """What the threads of one handler share. A run that passes `seconds` is taken to be stuck."""

    def __init__(
        self, docket: Docket, notes: Notes, client_id: str | None, seconds: float, logger: logging.Logger
    ) -> None:
        self.docket = docket
        self.seconds = seconds
        self.logger = logger
        # While the handler is slowed, its one try at a time.
        self.turn = threading.Lock()
        self.next_try = 0.0
        self._notes = notes
        # Each durable subscriber has its own copy of a message.
        self._subscriber = docket.durable and (client_id, docket.durable)
        self._warned = False
        docket.on_burial.append(lambda message, history: self.write(message, None) if history.suspect else None)

    def read(self, message: Message) -> Note | None:
        return self._safely(lambda: self._notes.read(self._key(message)))

    def write(self, message: Message, note: Note | None) -> None:
        key = self._key(message)
        self._safely(lambda: self._notes.write(key, note) if note and note.strikes else self._notes.erase(key))

    def _key(self, message: Message) -> str:
        # Only now, since it loads OpenSSL and most programs never make a note.
        import hashlib

        names = (str(self.docket.source), self._subscriber, str(message.destination), message.id)
        return hashlib.sha256(ascii(names).encode()).hexdigest()[:32]

    def _safely(self, call: Callable[[], _T]) -> _T | None:
        """Good messages must not wait for a note."""
        try:
            return call()
        except (Error, OSError) as error:
            level, self._warned = logging.DEBUG if self._warned else logging.WARNING, True
            self.logger.log(level, "a message that kills its process may not be found out: %s", error)
            return None


class Trial:
    """One thread's. A message that is neither redelivered nor in a streak of failures costs it no I/O and no lock."""

    def __init__(self, court: Court, stopping: Callable[[], bool]) -> None:
        self._court = court
        self._docket = court.docket
        self._stopping = stopping
        self._has_turn = False
        self._noted: Delivery | None = None
        self._began = 0.0
        self.outage = Outage("a resource", court.logger, stopping, first=0.05, longest=5.0)

    def begin(self, feed: Feed, delivery: Delivery) -> bool:
        """Whether the feed's next delivery may run now. If so, `end` must follow."""
        if not delivery.message.redelivered and not self._docket.streak.tries:
            admitted = gate.enter(self, self._court.seconds, self._stopping)
        else:
            admitted = self._admit(feed, delivery)
        if admitted and feed.transport.link.error is None:
            self._began = time.monotonic()
            return True
        self.end(feed, (), None)
        return False

    def end(self, feed: Feed, deliveries: Sequence[Delivery], blame: Blame | None) -> Verdict | None:
        """After the transaction has ended. No `blame` means that it committed."""
        try:
            if blame is not None and deliveries:
                return self._fail(feed, deliveries, blame)
            if deliveries:
                self.outage.end()
                self._docket.succeeded(deliveries, self._began)
                if self._noted is not None:
                    self._noted.history.strikes = 0
            return None
        finally:
            self.release()

    def release(self, *, keep_note: bool = False) -> None:
        """Any thread may call, for a run that it gives up."""
        gate.leave(self)
        if self._noted is not None:
            noted, self._noted = self._noted, None
            if noted is not None and not keep_note:
                self._court.write(noted.message, Note(noted.history.strikes, *noted.history.fatality))
        if self._has_turn:
            self._has_turn, self._court.next_try = False, time.monotonic() + self._docket.streak.pause
            self._court.turn.release()

    def report(self, fault: Verdict | None, error: BaseException, what: str) -> None:
        """Log a failure, and wait if it is an outage."""
        logger = self._court.logger
        if fault is Verdict.OUTAGE:
            self.outage.ride_out(error)
        elif fault in (Verdict.MESSAGE, Verdict.FATAL):
            logger.error("%s", what, exc_info=error)
        else:
            logger.info("%s: %r", what, secrecy.scrub(str(error)))

    def _admit(self, feed: Feed, delivery: Delivery) -> bool:
        court, message = self._court, delivery.message
        if not self._await_turn():
            return False
        if delivery.history is None and message.redelivered:
            delivery.history = History(suspect=True)
        history: History | None = delivery.history
        if history is None or not history.suspect or self._docket.policy.max_redeliveries is None:
            return gate.enter(self, court.seconds, self._stopping)
        if (note := court.read(message)) and note.strikes > history.strikes:
            history.strikes, history.fatality, history.fault = note.strikes, (note.kind, note.text), None
        if self._docket.convict(history):
            feed.reconsider(delivery)
            return False
        # The first death, like the first lost connection, is most often nobody's doing, and is not worth a standstill.
        alone = history.fault in (None, Verdict.FATAL) and history.strikes > (history.fatality[0] == CUT_OFF)
        if not (gate.enter_alone if alone else gate.enter)(self, court.seconds, self._stopping):
            return False
        self._noted = delivery
        court.write(message, Note(history.strikes + 1, DIED, ""))
        return True

    def _await_turn(self) -> bool:
        court = self._court
        while self._docket.streak.is_slowing(now := time.monotonic()):
            self._has_turn = self._has_turn or court.turn.acquire(timeout=0.05)
            if self._stopping():
                return False
            if self._has_turn:
                if now >= court.next_try:
                    break
                time.sleep(min(0.05, court.next_try - now))
        return True

    def _fail(self, feed: Feed, deliveries: Sequence[Delivery], blame: Blame) -> Verdict:
        link = feed.transport.link
        # A broker that is silent may only be full.
        if blame.fatality is None and link.error is not None and not link.timed_out:
            blame.fatality = (CUT_OFF, str(blame.error or link.error))
        if blame.fatality:
            blame.fatality = (blame.fatality[0], secrecy.scrub(blame.fatality[1][:20_000])[:1000])
        if len(deliveries) > 1:
            # Only a message that fails alone is known to be at fault.
            for delivery in deliveries:
                delivery.history = delivery.history or History()
            return Verdict.OUTAGE if blame.fault() is Verdict.OUTAGE else Verdict.SPARED
        [delivery] = deliveries
        delivery.history = history = self._docket.judge(delivery.message, delivery.history, blame, began=self._began)
        if history.suspect and self._docket.policy.max_redeliveries is not None:
            self._noted = delivery
        # Before a burial, which erases the note.
        self.release()
        feed.reconsider(delivery)
        return history.fault or Verdict.MESSAGE
