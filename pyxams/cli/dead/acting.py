"""`retry` and `drop`. A dead letter is taken, and its copy sent, in one transaction of the broker.

A selector would see only the head of a long queue. So the letters are chosen by a browse, and then a consumer takes
those and holds the others, which go back as they were.
"""

import argparse
import time
from collections import Counter, deque
from collections.abc import Callable

from pyxams.cli import intake, signals, terminal
from pyxams.cli.dead.choice import Choice, name_of, one_queue
from pyxams.client import dead_letters
from pyxams.client.connection import Connection, transport_of
from pyxams.client.dead_letters import DeadLetter
from pyxams.errors import BrokerError, Error, UsageError
from pyxams.message import destination as destinations
from pyxams.message.destination import Queue
from pyxams.message.limits import MIB
from pyxams.message.message import Message, is_opaque
from pyxams.transports.interface import Delivery, Interest, Output, Transport

_BATCH, _BATCH_BYTES = 100, 8 * MIB
# With no message for this long from a broker that answers, the rest are someone else's by now.
_QUIET = 3.0
_NOTHING = Message(body=None, destination=Queue("held"))


def run(connection: Connection, choice: Choice, arguments: argparse.Namespace) -> int:
    to = None if arguments.to is None else one_queue(destinations.target(arguments.to), "--to")
    if to is not None and destinations.covers(choice.dlq, to):
        raise UsageError(f"{to.name} holds dead letters, and a retry takes their causes off; use pyxams move")
    errand = _Errand(connection, choice, retrying=arguments.action == "retry", to=to)
    chosen = errand.choose()
    if not chosen and not errand.left:
        terminal.note(choice.nothing())
    question = f"{arguments.action.capitalize()} {terminal.count(chosen, 'dead letter')}?"
    if chosen and not arguments.yes and not terminal.confirm(question):
        terminal.note("nothing was done")
        return 1
    status = 0
    try:
        with signals.deferred() as stopped:
            errand.carry_out(stopped)
            # The broker shows no more than fits its memory, and now has room.
            while arguments.yes and errand.may_have_more() and not stopped() and errand.choose():
                errand.carry_out(stopped)
        if stopped():
            terminal.note(f"pyxams dead {arguments.action}: interrupted; run it again to go on")
            status = 130
    except Error as error:
        terminal.note(f"pyxams dead {arguments.action}: {error}")
        terminal.note("nothing is lost or repeated; run it again to go on")
        status = 1
    terminal.say(f"{errand.verb} {terminal.count(errand.done, 'dead letter')}")
    left = errand.left + Counter({"another consumer has them": 0 if status else errand.wanted.total()})
    for reason, number in left.items():
        terminal.note(f"left {number:,}: {reason}")
    return status or int(bool(left) or (bool(arguments.id) and not errand.done))


class _Errand:
    def __init__(self, connection: Connection, choice: Choice, *, retrying: bool, to: Queue | None) -> None:
        self.verb = "retried" if retrying else "dropped"
        self.done = 0
        # By reason, those that match and stay.
        self.left: Counter[str] = Counter()
        self.wanted: Counter[int] = Counter()
        self._connection = connection
        self._choice = choice
        self._retrying = retrying
        self._to = to
        self._queues: set[Queue] = set()
        # One that fails again comes back while we work, and must not go round and round.
        self._tried: set[int] = set()
        self._done_before = 0

    def choose(self) -> int:
        choice, self._done_before = self._choice, self.done
        room = None if choice.limit is None else choice.limit - self.done
        first, unfit = not self._tried, Counter[str]()
        with terminal.Progress("read") as progress:
            for message, letter in choice.browse(self._connection, progress.show):
                if not first and (_identity(message, letter) in self._tried or (letter.time or 0) > choice.now):
                    continue
                if obstacle := self._obstacle(message, letter):
                    unfit[obstacle] += 1
                    continue
                self.wanted[_fingerprint(message, letter)] += 1
                is_one = not destinations.is_wildcard(choice.dlq)
                self._queues.add(choice.dlq if is_one else Queue(message.destination.name))
                if room is not None and not (room := room - 1):
                    break
        self.left |= unfit
        return self.wanted.total()

    def may_have_more(self) -> bool:
        return self._done_before < self.done != self._choice.limit and not self.wanted

    def carry_out(self, stopped: Callable[[], bool]) -> None:
        with terminal.Progress(self.verb, self.done + self.wanted.total()) as progress:
            for queue in sorted(self._queues, key=str):
                self._sift(transport_of(self._connection), queue, stopped, progress)

    def _sift(
        self, transport: Transport, queue: Queue, stopped: Callable[[], bool], progress: terminal.Progress
    ) -> None:
        arrived: deque[Delivery] = deque()
        interest = Interest(destination=queue, prefetch=2 * _BATCH)
        subscription = transport.subscribe(interest, arrived.append, transacted=True)
        try:
            quiet_since = time.monotonic()
            while self.wanted and not stopped() and time.monotonic() - quiet_since < _QUIET:
                # Only then, since each commit costs the broker a search of all that it has sent us.
                if not transport.link.wait(lambda: arrived, 0):
                    subscription.starved()
                if not transport.link.wait(lambda: arrived, 0.25):
                    intake.ping(transport, queue)
                    continue
                self._commit(transport, self._gather(arrived))
                progress.show(self.done)
                quiet_since = time.monotonic()
        finally:
            subscription.close()

    def _gather(self, arrived: deque[Delivery]) -> list[tuple[Delivery, DeadLetter]]:
        batch: list[tuple[Delivery, DeadLetter]] = []
        size = 0
        while arrived and len(batch) < _BATCH and size < _BATCH_BYTES:
            delivery = arrived.popleft()
            letter = dead_letters.read(delivery.message)
            if (key := _fingerprint(delivery.message, letter)) not in self.wanted:
                delivery.message = _NOTHING
                continue
            self.wanted[key] -= 1
            if not self.wanted[key]:
                del self.wanted[key]
            self._tried.add(_identity(delivery.message, letter))
            batch.append((delivery, letter))
            size += delivery.size
        return batch

    def _commit(self, transport: Transport, batch: list[tuple[Delivery, DeadLetter]]) -> None:
        """After a refusal each goes alone, so that only those at fault stay."""
        try:
            if batch:
                copies = [self._copy(transport, *each) for each in batch] if self._retrying else []
                transport.commit_work([delivery for delivery, _ in batch], copies)
                self.done += len(batch)
        except (BrokerError, UsageError) as error:
            if transport.link.error is not None:
                raise
            if len(batch) == 1:
                self.left[str(error) if len(self.left) < 20 else "other refusals"] += 1
            for each in batch if len(batch) > 1 else ():
                self._commit(transport, [each])

    def _copy(self, transport: Transport, delivery: Delivery, letter: DeadLetter) -> Output:
        target = self._to or letter.origin
        assert target is not None
        return transport.encode(dead_letters.revived(delivery.message, target))

    def _obstacle(self, message: Message, letter: DeadLetter) -> str:
        if letter.is_newer:
            return f"they have a format newer than {dead_letters.VERSION}; upgrade pyxams"
        if not self._retrying:
            # A slip in --dlq must not delete messages that are waiting for their handler.
            is_sure = letter.origin or letter.cause.summary or self._choice.is_explicit
            return "" if is_sure else "nothing marks them as dead letters; to drop them, give --cause Unknown"
        if is_opaque(message):
            return "they have no body, as a Map, Stream or Object has over STOMP; use tcp://, or --copy-empty-text"
        if self._to is not None or (isinstance(letter.origin, Queue) and not letter.origin.temporary):
            return ""
        if letter.origin is None:
            return "they do not say where they came from; give --to"
        if letter.origin.temporary:
            return "they came from a temporary destination; give --to"
        return f"every subscriber of {name_of(letter.origin)} would get them again; give --to"


def _identity(message: Message, letter: DeadLetter) -> int:
    """Each subscriber of a virtual topic gets the same id, and may dead-letter it."""
    return hash((message.id, letter.origin))


def _fingerprint(message: Message, letter: DeadLetter) -> int:
    return hash((message.id, letter))
