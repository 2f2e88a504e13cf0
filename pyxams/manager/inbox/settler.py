"""Carrying rows out on the broker, for one worker, and that worker's own epoch."""

import contextlib
import itertools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from pyxams.client.feed import Feed
from pyxams.client.troubles import Trouble, trouble_of
from pyxams.errors import BrokerError, Error, StorageError, UsageError
from pyxams.manager.inbox import outputs as stored
from pyxams.manager.inbox.keeper import Keeper
from pyxams.manager.inbox.rows import DISCARDED, DONE, EXPIRED
from pyxams.manager.inbox.table import KeptRow
from pyxams.message.destination import Destination
from pyxams.message.limits import MIB
from pyxams.transports.fitness import is_denial
from pyxams.transports.interface import Delivery, Output, Transport

logger = logging.getLogger("pyxams.consume")

# The longest that a decided input waits for company.
LINGER = 0.05
# Seconds until a refused input is tried again.
RETRY = 30.0
_TICK = 0.25
_MOST_BYTES = 8 * MIB
# No broker is set to refuse this little, so only a larger output needs a trial for its size.
_SMALL = 16 * 1024
# An input that has come back this often with its row may be what ends the link.
_SUSPICIOUS = 5


@dataclass(slots=True, eq=False)
class Decided:
    """An input that its feed has lent, with its row's outputs. `kept` is the row, if it was there before."""

    feed: Feed
    delivery: Delivery
    key: str
    outputs: list[Output]
    outcome: str = DONE
    kept: KeptRow | None = None
    was_refused: bool = False


class Settler:
    """Its thread settles while the worker is busy, and calls `chore` a few times a second."""

    def __init__(self, keeper: Keeper, chore: Callable[[], None], sluggishness: float = 1.0) -> None:
        self.feed: Feed | None = None
        # A value of the counter from before a round trip that showed `feed` intact, or -1.
        self.epoch = -1
        self.pending: deque[Decided] = deque()
        self._keeper = keeper
        self._chore = chore
        self._tick = _TICK * sluggishness
        self._bytes = 0
        self._due = math.inf
        # Refused inputs, each with the time of its next try.
        self._held: dict[Decided, float] = {}
        # The largest output that each destination is known to take, and on which connection.
        self._tried: dict[Destination, int] = {}
        self._tried_on: Transport | None = None
        self._closed = False
        # Groups leave in order, and no question about a delivery meets its acknowledgement.
        self._turn = threading.RLock()
        self._wake = threading.Event()
        threading.Thread(target=self._run, name="pyxams settler", daemon=True).start()

    def follow(self, feed: Feed) -> None:
        with self._turn:
            if feed is not self.feed:
                self.feed, self.epoch = feed, -1

    def renew(self) -> bool:
        """Bring the own epoch up to the latest. False if the feed may have lost its deliveries."""
        with self._turn:
            epoch = self._keeper.latest
            try:
                if self.feed is None or not self.feed.is_intact():
                    return False
            except BrokerError:
                # As from one that is stopping.
                return False
            self.epoch = epoch
            return True

    def rehearse(self, transport: Transport, outputs: list[Output]) -> None:
        """Before a decision, raise what the broker would say after it."""
        if transport is not self._tried_on or len(self._tried) > 10_000:
            self._tried, self._tried_on = {}, transport
        tried = self._tried
        for output in outputs:
            # A requester that has left is not its request's fault.
            if output.size > tried.get(destination := output.message.destination, -1) and not destination.temporary:
                transport.try_sending([output])
                tried[destination] = max(output.size, _SMALL)

    def add(self, decided: list[Decided], size: int, *, most: int) -> None:
        """They are settled soon, and at once when `most` are waiting."""
        self.pending.extend(decided)
        self._bytes += size
        if self._bytes > _MOST_BYTES:
            self.settle()
        elif len(self.pending) >= most:
            self._due = 0.0
            self._wake.set()
        elif self._due == math.inf:
            self._due = time.monotonic() + LINGER
            self._wake.set()

    def add_found(self, feed: Feed, delivery: Delivery, kept: KeptRow) -> None:
        decided = Decided(feed, delivery, kept.row.id, [], kept.row.outcome, kept)
        if kept.found > _SUSPICIOUS:
            with self._turn:
                self._held[decided] = time.monotonic() + min(RETRY, 2.0 ** min(kept.found - _SUSPICIOUS - 1, 10))
        else:
            self.settle([decided])

    def settle(self, also: list[Decided] | None = None) -> None:
        """Settle all that waits. What cannot be settled comes again from the broker, or is held."""
        with self._turn:
            self._due, self._bytes = math.inf, 0
            group = [self.pending.popleft() for _ in range(len(self.pending))] + (also or [])
            for (feed, is_plain), run in itertools.groupby(group, _kind):
                if not is_plain:
                    for each in run:
                        self._settle_alone(each)
                    continue
                try:
                    self._commit(feed, together := list(run))
                except Error as error:
                    logger.debug("a group of %d was not settled: %s", len(together), error)
                    for each in together:
                        self._settle_alone(each)

    def give_up(self) -> None:
        """Before the feed closes, which gives the held inputs back to the broker."""
        with self._turn:
            self.settle()
            held, self._held = self._held, {}
        for each in held:
            each.feed.settle(1)

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self.give_up()

    def _commit(self, feed: Feed, group: list[Decided]) -> None:
        epoch = self._keeper.latest
        feed.transport.commit_work([each.delivery for each in group], [one for each in group for one in each.outputs])
        if feed is self.feed:
            self.epoch = epoch
        self._confirmed(feed, group)

    def _confirmed(self, feed: Feed, group: list[Decided]) -> None:
        self._keeper.stamp([each.key for each in group])
        feed.settle(len(group))

    def _settle_alone(self, decided: Decided) -> None:
        """With a trial of each output first, since on Artemis a refused commit costs the link all its inputs."""
        feed, transport = decided.feed, decided.feed.transport
        if transport.link.error is not None:
            feed.settle(1)
            return
        try:
            if decided.outcome in (EXPIRED, DISCARDED):
                transport.discard(decided.delivery, expired=decided.outcome == EXPIRED)
                self._confirmed(feed, [decided])
                return
            if decided.kept is not None:
                decided.outputs = [transport.encode(each) for each in stored.load(decided.kept.row.outputs)]
            decided.outputs = [each for each in decided.outputs if _is_wanted(transport, each)]
            self._commit(feed, [decided])
        except Error as error:
            self._hold(decided, error)

    def _hold(self, decided: Decided, error: Error) -> None:
        link = decided.feed.transport.link
        self._tried = {}
        is_full = link.timed_out or trouble_of(error, of_a_resource=False) is Trouble.FULL
        is_suspicious = decided.kept is not None and decided.kept.found > _SUSPICIOUS
        if not decided.was_refused:
            about = f"message {decided.delivery.message.id!r} has committed, and its outputs wait in row {decided.key}"
            if is_full:
                logger.warning("%s of the inbox: %s", about, error)
            elif is_suspicious or isinstance(error, BrokerError | UsageError | StorageError):
                logger.error("needs a person: %s of the inbox: %s", about, error)
                self._keeper.note_refusal(decided.key, str(error))
                decided.was_refused = True
        if link.error is None:
            self._held[decided] = time.monotonic() + (RETRY / 10 if is_full else RETRY)
        else:
            decided.feed.settle(1)

    def _run(self) -> None:
        ticked = time.monotonic()
        while not self._closed:
            self._wake.wait(max(0.0, min(self._due, ticked + self._tick) - time.monotonic()))
            self._wake.clear()
            if (now := time.monotonic()) >= self._due:
                self.settle()
            if now - ticked >= self._tick and not self._closed:
                ticked = now
                self._try_held_again()
                with contextlib.suppress(Error):
                    self._chore()

    def _try_held_again(self) -> None:
        with self._turn:
            for decided, due in list(self._held.items()):
                if due <= time.monotonic() or decided.feed.transport.link.error is not None:
                    del self._held[decided]
                    self._settle_alone(decided)


def _kind(decided: Decided) -> tuple[Feed, bool]:
    return decided.feed, decided.kept is None and decided.outcome not in (EXPIRED, DISCARDED)


def _is_wanted(transport: Transport, output: Output) -> bool:
    """Raises if it is refused. A temporary destination that is gone never comes back, so that is no refusal."""
    try:
        transport.try_sending([output])
    except BrokerError as error:
        if not output.message.destination.temporary or is_denial(error) or trouble_of(error, of_a_resource=False):
            raise
        logger.warning("dropping a message for %r, which is gone", str(output.message.destination))
        return False
    return True
