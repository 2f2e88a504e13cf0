"""A broker transaction that never commits in part.

Classic commits whatever is left of a transaction after it has refused a frame. So COMMIT leaves only when every
earlier frame is known to be accepted, by a barrier or else by its own receipt.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from pyxams.errors import BrokerError, ConnectionLostError, Error, OutcomeUnknownError
from pyxams.transports.pins import Hold
from pyxams.transports.stomp import pinning
from pyxams.transports.stomp.barrier import EchoBarrier
from pyxams.transports.stomp.translation import Parcel
from pyxams.transports.stomp.wire import Batch, Wire

log = logging.getLogger("pyxams.stomp")

_DISPENSABLE = "dispensable"
_SWEEP_EVERY = 8
# Seconds without an acknowledgement after which a slow-consumer policy may have struck. Its default is 30.
SLOW = 10.0


class Vigil:
    """Knows when to doubt a subscription.

    A slow-consumer policy removes one without telling a STOMP client, gives its messages to others, and then accepts
    its ACKs and ignores them. Asking puts a warning in the broker's log, so that is done only after a long pause.
    """

    def __init__(self) -> None:
        self._last_ack = 0.0
        self._doubt_until = 0.0
        self._last_empty = time.monotonic()

    def is_at_ease(self, *, holding: bool) -> bool:
        """For when no acknowledgement is due, since asking would use one up. Then only the time tells."""
        now = time.monotonic()
        if not holding:
            self._last_empty = now
        return now - max(self._last_empty, self._last_ack) < SLOW and now >= self._doubt_until

    def doubts(self, arrived: float) -> bool:
        now = time.monotonic()
        if now - max(arrived, self._last_ack) > SLOW:
            # The removal comes a second after the broker's verdict.
            self._doubt_until = now + 2
        self._last_ack = now
        return now < self._doubt_until


def sweep(batch: Batch) -> None:
    """Only an ABORT clears the broker's list of transacted acknowledgements, which every COMMIT searches."""
    batch.step("BEGIN", "sweep")
    batch.step("ABORT", "sweep")


class Companion(NamedTuple):
    """An open transaction with a prepared branch's outputs, and the pins on their queues."""

    id: str
    hold: Hold


class StompTransaction:
    """A block that aborts if it ends without a commit. Its caller holds the wire's lock.

    One that `only_consumes` sends no barrier message, since it must be able to drain a broker whose memory is full.
    """

    def __init__(self, wire: Wire, resume: Companion | None = None, *, only_consumes: bool = False) -> None:
        self._wire = wire
        # Artemis keeps a session for each id that it has seen, so there is just one.
        self.id = "t" if resume is None else resume.id
        self._holds = [] if resume is None else [resume.hold]
        self.batch = Batch(wire)
        self._only_consumes = only_consumes and wire.classic
        self._barrier: EchoBarrier | None = None
        self._companions: list[str] = []
        self._acknowledged = 0
        self._probes = 0
        self._unconfirmed = False
        self._ended = False
        if resume is None:
            self.batch.step("BEGIN", self.id)

    def __enter__(self) -> Self:
        self._barrier = None if self._only_consumes else self._wire.working_barrier()
        if self._barrier is not None:
            self._wire.strays = []
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is not None and not issubclass(kind, Error):
                self._wire.link.fail(f"a transaction was cut short by {kind.__name__}")
            elif not self._ended and self._wire.link.error is None:
                with contextlib.suppress(BrokerError):
                    self.confirm()
                for transaction in (self.id, *self._companions):
                    self.batch.step("ABORT", transaction, receipt=True)
                self.batch.finish("an ABORT")
        except Error:
            pass  # The link is down, and that aborts too.
        finally:
            for hold in self._holds:
                hold.release()
            strays, self._wire.strays = self._wire.strays, None
            if strays:
                self._wire.link.fail(f"the broker reported an error: {strays[0]}")

    def ack(self, subscription: str, message_id: str) -> None:
        self._acknowledged += 1
        self._unconfirmed = True
        receipt = self._barrier is None and not self._only_consumes
        self.batch.acknowledge(subscription, message_id, self.id, receipt=receipt)

    def probe(self, subscription: str, message_id: str) -> None:
        """After the ACKs: fail unless the subscription still exists. Only then is a transacted NACK refused."""
        self._probes += 1
        self.batch.add("NACK", {"subscription": subscription, "message-id": message_id, "transaction": self.id})

    def pin(self, parcels: Sequence[Parcel]) -> None:
        """Before these are sent."""
        if parcels:
            self._holds.append(pinning.hold(self._wire, parcels))

    def send(self, parcel: Parcel, *, dispensable: bool = False, companion: str | None = None) -> None:
        assert not self._only_consumes
        self._unconfirmed = True
        # A refusal spoils the broker's transaction only if no receipt was asked for.
        tag = _DISPENSABLE if dispensable else None if self._barrier else "SEND"
        self.batch.send(parcel, companion or self.id, tag=tag)

    def begin_companion(self, transaction: str) -> None:
        """Begin a second transaction that is aborted with this one, unless this one commits and keeps it."""
        self.batch.step("BEGIN", transaction)
        self._companions.append(transaction)

    def write(self) -> None:
        """Let the broker start on the frames so far."""
        if self._unconfirmed and self._barrier is not None:
            self.batch.add_plain(self._barrier.next_frame())
        elif self._unconfirmed and self._only_consumes:
            # An ACK that names no delivery is refused ahead of this receipt, which ends the link. Any other
            # failure of one makes the broker refuse the COMMIT.
            self._companions.append(witness := self._wire.new_id())
            self.batch.step("BEGIN", witness, receipt=True)
        self._unconfirmed = False
        self.batch.write()

    def confirm(self) -> None:
        """Return only if the broker has accepted every frame so far."""
        wire = self._wire
        self.write()
        self.batch.finish("the receipts of a transaction")
        refusals, self.batch.refusals = self.batch.refusals, []
        if self._barrier is not None:
            self._barrier.wait()
            while wire.strays:
                text = wire.strays.pop(0)
                refusals.append(("ACK" if "ACK" in text or "subscription" in text else "SEND", text))
        probes, self._probes = self._probes, 0
        if refusals or probes:
            self._judge(refusals, probes)
        wire.link.check()

    def commit_own(self, what: str) -> None:
        """Commit what is pyxams's own affair, so that a failure is not taken for the outcome of the caller's work."""
        try:
            self.commit()
        except OutcomeUnknownError as error:
            raise ConnectionLostError(f"could not write {what}: {error}") from error

    def commit(
        self, meanwhile: Callable[[], None] | None = None, *, crowded: bool = False, keep_companions: bool = False
    ) -> None:
        """`meanwhile` runs while the broker syncs. `crowded` says that many deliveries are unacknowledged."""
        wire, batch = self._wire, self.batch
        self.confirm()
        self._ended = True
        batch.step("COMMIT", self.id, receipt=True)
        wire.unswept += self._acknowledged
        if self._companions and not keep_companions:
            for companion in self._companions:
                batch.step("ABORT", companion)
        elif wire.unswept >= (1 if crowded else _SWEEP_EVERY):
            wire.unswept = 0
            sweep(batch)
        try:
            batch.write()
            if meanwhile is not None:
                meanwhile()
            batch.run("a COMMIT")
        except Error as error:
            # Even a refusal may come after the store has the commit.
            wire.link.fail(f"a COMMIT failed: {error}")
            raise OutcomeUnknownError(f"the broker did not confirm the commit: {error}") from error

    def _judge(self, refusals: list[tuple[str, str]], probes: int) -> None:
        link = self._wire.link
        for tag, text in refusals:
            if tag == "ACK":
                link.fail(f"the broker refused an acknowledgement: {text}")
        if probes != sum(tag == "NACK" and "cannot be transacted" in text for tag, text in refusals):
            link.fail("the broker has removed a consumer for being slow, and taken its messages back")
        link.check()
        for tag, text in refusals:
            if tag == "SEND":
                raise BrokerError(f"the broker refused a send: {text}")
            if tag == _DISPENSABLE:
                log.warning("dropping a message for a temporary destination: %s", text)
