"""Handing a transaction's acknowledgements and sends to the broker, and knowing that it took every one.

The brokers fail differently. Classic prepares or commits the rest of a transaction after one command failed, so its
complaints are collected up to a barrier. Artemis says nothing at the time, and refuses the prepare or commit.
"""

import contextlib
from collections.abc import Sequence

from pyxams.errors import BrokerError, Error, LimitError, OutcomeUnknownError
from pyxams.message.destination import Queue
from pyxams.transports.interface import Delivery, Output
from pyxams.transports.openwire import commands, pinning
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.commands import Ack, Step
from pyxams.transports.openwire.frames import Fault, Reply
from pyxams.transports.openwire.subscription import Loans, loans_of
from pyxams.xa.codes import XA_OK, XA_RDONLY
from pyxams.xa.xid import Xid

_NOT_LENT = ("Unmatched acknowledge", "subscription does not exist")


class Handover:
    """One transaction on its way to the broker. Use it once. After a yes vote, `hold` is the caller's to release.

    One that is not `pinned` is a plain send to Artemis. A program that only sends so never shows as a consumer.
    """

    def __init__(
        self, channel: Channel, inputs: Sequence[Delivery], outputs: Sequence[Output], *, pinned: bool = True
    ) -> None:
        channel.link.check()
        for output in outputs:
            check_size(channel, output)
        self.loans: Loans = {}
        self._channel = channel
        self._inputs = inputs
        self._outputs = outputs
        self._barred = not channel.artemis and channel.barrier.works()
        self._id = b""
        queues = pinning.queues_of(outputs)
        self.hold = pinning.hold(channel, queues if pinned else set())
        self._unpinned = () if pinned else queues

    def commit(self) -> None:
        with self.hold:
            self._commit()

    def prepare(self, xid: Xid) -> bool:
        """False if the broker found nothing to keep, and has no branch."""
        stored = False
        try:
            return (stored := self._prepare(xid))
        finally:
            if not stored:
                self.hold.release()

    def rehearse(self) -> None:
        """Send with an answer to each, and roll back."""
        channel = self._channel
        self._id = channel.speaker.local_id(next(channel.numbers))
        with self.hold:
            with channel.order:
                replies = [channel.ask(self._step(Step.BEGIN))]
                for output in self._outputs:
                    replies.append(
                        channel.ask(output.encoded.command(channel.speaker, next(channel.sequences), self._id))
                    )
            self._confirm(replies)
            channel.call(self._step(Step.ROLLBACK), "roll back")

    def _commit(self) -> None:
        channel = self._channel
        self._id = channel.speaker.local_id(next(channel.numbers))
        # Classic may commit what is left after a failure, which is harmless only when nothing is left.
        at_once = channel.artemis or (self._barred and len(self._inputs) + len(self._outputs) == 1)
        if channel.artemis:
            self._revive_loose_queues()
        with channel.order:
            # No wait, since a lone send that is dropped leaves nothing to commit.
            replies = [channel.ask(channel.speaker.create(Queue(queue))) for queue in self._unpinned]
            replies += self._queue_work(self._outputs, begin=True)
            if at_once:
                self._queue_narrowing()
                outcome = channel.ask(self._step(Step.COMMIT_ONE_PHASE))
        if not at_once:
            self._confirm(replies)
            with channel.order:
                self._queue_narrowing()
                outcome = channel.ask(self._step(Step.COMMIT_ONE_PHASE))
        faults = self._conclude([*replies, outcome], "commit")
        if faults and self._is_in_doubt(faults[0], outcome):
            channel.link.fail(f"a commit failed: {faults[0]}")
            raise OutcomeUnknownError(f"the broker failed while it committed: {faults[0]}")
        if faults:
            raise self._undo(faults, "commit")
        for subscription, handles in self.loans.items():
            subscription.settle(handles)

    def _prepare(self, xid: Xid) -> bool:
        channel = self._channel
        self._id = commands.xa_id(xid)
        if channel.artemis:
            self._revive_loose_queues()
            channel.open_parking()
            # If the xid is in use, Artemis refuses this and yet puts the work behind it into the other branch.
            channel.call(self._step(Step.BEGIN), f"begin branch {xid}")
        try:
            if channel.artemis and self._outputs:
                self._store_outputs()
            with channel.order:
                replies = self._queue_work(() if channel.artemis else self._outputs, begin=not channel.artemis)
                if channel.artemis:
                    channel.tell(channel.speaker.park(self._id))
                # A failure may leave part of the work prepared for a moment. Nobody commits a branch that voted no.
                if at_once := channel.artemis or self._barred:
                    vote = channel.ask(self._step(Step.PREPARE))
        except Error as error:
            if not channel.artemis:
                raise
            if channel.link.error is not None:
                # Artemis keeps an unprepared branch when its connection drops, so the manager must roll it back.
                raise OutcomeUnknownError(f"branch {xid} was cut short, and must be rolled back: {error}") from error
            channel.exchange(self._step(Step.ROLLBACK), "roll back")
            raise
        if not at_once:
            self._confirm(replies)
            with channel.order:
                vote = channel.ask(self._step(Step.PREPARE))
        faults = self._conclude([vote, *replies], "prepare the branch")
        if faults and "Cannot call prepare now" in faults[0].text:
            channel.link.fail(f"branch {xid} was prepared twice")
            raise BrokerError(f"another client has prepared a branch {xid} too; check its queues, and never reuse xids")
        if not faults and vote.value != XA_OK and (vote.value != XA_RDONLY or self._inputs):
            faults = [Fault("XAException", f"it voted {vote.value}")]
        if faults:
            # Never a second PREPARE: Classic answers that with a yes, whatever became of the first.
            raise self._undo(
                faults[::-1], f"prepare branch {xid}", prepared=not vote.faults and vote.value != XA_RDONLY
            )
        return vote.value == XA_OK

    def _step(self, step: Step) -> commands.Command:
        return self._channel.speaker.transact(step, self._id)

    def _revive_loose_queues(self) -> None:
        """An Artemis session remembers that a queue exists, and drops what is sent to it once it is collected."""
        channel = self._channel
        for queue in self.hold.loose:
            channel.call(channel.speaker.create(Queue(queue)), f"take a message for {Queue(queue)}")

    def _store_outputs(self) -> None:
        """Artemis files a PREPARE under no transaction if it overtakes the write of a page. An answer follows that."""
        channel = self._channel
        with channel.order:
            for output in self._outputs:
                channel.tell(output.encoded.command(channel.speaker, next(channel.sequences), self._id))
            stored = channel.ask(channel.speaker.park(self._id))
            channel.flush()
        if faults := channel.wait([stored], "the broker to take a transaction's messages"):
            raise channel.refusal("take a transaction's messages", faults[0])

    def _queue_work(self, outputs: Sequence[Output], *, begin: bool) -> list[Reply]:
        channel = self._channel
        self.loans = loans_of(self._inputs)
        replies = [channel.barrier.open()] if self._barred else []

        queue = channel.tell if self._barred or channel.artemis else lambda each: replies.append(channel.ask(each))
        if begin:
            queue(self._step(Step.BEGIN))
        for output in outputs:
            queue(output.encoded.command(channel.speaker, next(channel.sequences), self._id))
        # Last, since Artemis keeps the inputs of a branch that is cut short until its transaction timeout.
        for subscription, handles in self.loans.items():
            for command in subscription.acknowledgements(handles, Ack.CONSUMED, self._id):
                queue(command)
        if self._barred:
            channel.barrier.close()
        return replies

    def _queue_narrowing(self) -> None:
        for subscription, handles in self.loans.items():
            subscription.narrow(len(handles))

    def _confirm(self, replies: list[Reply]) -> None:
        with self._channel.order:
            self._channel.flush()
        if faults := self._channel.wait(replies, "the broker to take a transaction's messages"):
            raise self._undo(faults, "take a transaction's messages")

    def _conclude(self, replies: list[Reply], what: str) -> list[Fault]:
        channel = self._channel
        try:
            with channel.order:
                channel.flush()
            return channel.wait(replies, f"the broker to {what}")
        except Error as error:
            raise OutcomeUnknownError(f"the broker was asked to {what}, and no answer came: {error}") from error

    def _is_in_doubt(self, first: Fault, outcome: Reply) -> bool:
        """Whether the commit itself broke. Classic says "rolled back" even of one that failed after it was stored."""
        if first not in outcome.faults:
            return False
        if self._channel.artemis:
            return "IO" in first.kind or not first.kind.startswith("org.apache.activemq.artemis.api.core.")
        return "rollback only" not in first.text

    def _undo(self, faults: list[Fault], what: str, *, prepared: bool = False) -> Error:
        channel = self._channel
        gone = False
        with contextlib.suppress(Error):
            gone = not channel.exchange(self._step(Step.ROLLBACK), "roll back").faults
        # When Artemis rolls back by itself it requeues the inputs, so ours are stale, like those that Classic denies.
        unmatched = any(words in fault.text for fault in faults for words in _NOT_LENT)
        if self.loans and (channel.artemis or unmatched or not gone):
            channel.link.fail(f"its deliveries were given back after the broker refused to {what}")
        for handles in self.loans.values():
            for handle in handles:
                handle.spoken_for = False
        if prepared and not gone:
            return OutcomeUnknownError(f"part of the work is prepared, and must be rolled back: {faults[0]}")
        return channel.refusal(what, faults[0])


def check_size(channel: Channel, output: Output) -> None:
    """The broker would hang up without a word."""
    if output.size > channel.max_frame:
        raise LimitError(
            f"a message to {output.message.destination} needs a frame of {output.size:,} bytes, and the broker's "
            f"maxFrameSize is {channel.max_frame:,}"
        )
