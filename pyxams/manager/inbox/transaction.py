"""A handler's transaction that commits by inserting its inputs' rows."""

import contextlib
import time
from dataclasses import dataclass
from typing import cast

from pyxams.client.feed import Feed
from pyxams.client.work import Work
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.link import Meanwhile
from pyxams.databases.resource import DatabaseResource
from pyxams.errors import Error
from pyxams.manager.commit import outcomes, protocol
from pyxams.manager.commit.states import BranchState, Status
from pyxams.manager.inbox import outputs as stored
from pyxams.manager.inbox import rows
from pyxams.manager.inbox.keeper import Keeper
from pyxams.manager.inbox.rows import InboxRow, OutsideInboxError
from pyxams.manager.inbox.settler import Decided, Settler
from pyxams.manager.log import records, xids
from pyxams.manager.log.log import Incarnation
from pyxams.manager.transactions import enlisting
from pyxams.manager.transactions.managed import Level, ManagedTransaction
from pyxams.manager.transactions.runtime import Runtime
from pyxams.message.message import Message
from pyxams.transports.deferred import output_of
from pyxams.transports.interface import Delivery, Output, Transport
from pyxams.xa import codes
from pyxams.xa.codes import XAError


@dataclass(slots=True)
class Desk:
    """What one worker's transactions share."""

    runtime: Runtime
    broker: str
    source: str
    timeout: float
    keeper: Keeper
    settler: Settler
    # How many inputs make a group full.
    group: int
    # It only numbers the transactions, and is in no log.
    numbering: Incarnation

    def decide_alone(self, decided: list[InboxRow], epoch: int, timeout: float) -> None:
        """In a transaction that has nothing else. XAError as for a commit in one phase."""
        xa = DatabaseResource(self.keeper.resource.database, prepares=False)
        statements = self.keeper.table.deciding(decided, epoch)
        xid = xids.branch_xid(self.numbering.new_transaction(), self.runtime.digest, 1, "")
        xa.set_transaction_timeout(max(0.001, timeout))
        try:
            xa.start(xid)
        except XAError as error:
            raise XAError(codes.XA_RBCOMMFAIL, str(error)) from error
        xa.end(xid)
        xa.commit_with(xid, statements)


class Draft(Work):
    """Keeps each output as a row would, with the input that it goes with and the children that sent it."""

    def __init__(self, managed: "InboxTransaction") -> None:
        super().__init__()
        self.managed = managed
        # By the place of the input in its batch.
        self.entries: dict[int, list[tuple[Output, str, list[Level]]]] = {}

    def add_input(self, feed: Feed, delivery: Delivery) -> None:
        if not delivery.on_trial:
            self.managed.admit(f"a receive from {feed.docket.source}")
        super().add_input(feed, delivery)

    def add_message(self, transport: Transport, message: Message) -> None:
        output = output_of(transport, message)
        # At once, since the sender may go on to change a dict or a list.
        text = stored.dump(message)
        with (managed := self.managed).lock:
            managed.check_working()
            self.add_output(transport, output)
            self.entries.setdefault(managed.turn, []).append((output, text, managed.levels[1:]))


class InboxTransaction(ManagedTransaction):
    own_work: Draft

    def __init__(self, desk: Desk) -> None:
        runtime, numbering = desk.runtime, desk.numbering
        super().__init__(runtime, runtime.working, numbering.new_transaction(), desk.timeout, numbering)
        self.own_work = Draft(self)
        # The id and the message of each input's row.
        self.names: list[tuple[str, str]] = []
        # Set if another message is here. It runs during the database's commit, which also begins the next transaction.
        self.meanwhile: Meanwhile = None
        # The worker's own, as it was when the rows were to be inserted.
        self.epoch: int | None = None
        self._desk = desk
        self._foreseen: tuple[Delivery | None, tuple[str, str]] = (None, ("", ""))

    def get_ready(self, first: Delivery | None) -> None:
        """Before it starts, do what takes no I/O and leaves no trace. `first` is likely to be its first input."""
        resource = self._desk.keeper.resource
        self.planned = enlisting.plan(self, resource, DatabaseResource(resource.database, prepares=False), None)
        if first is not None:
            # `take` says so again, at a time when that can be dealt with.
            with contextlib.suppress(OutsideInboxError):
                self._foreseen = first, rows.identify(self._desk.source, first.broker_id)

    def take(self, feed: Feed, delivery: Delivery) -> bool:
        """False if it is no longer the feed's next."""
        foreseen, name = self._foreseen
        if delivery is not foreseen:
            name = rows.identify(self._desk.source, delivery.broker_id)
        with self.lock:
            self.check_working()
            if feed.take(delivery) is None:
                return False
            delivery.on_trial = True
            try:
                self.own_work.add_input(feed, delivery)
            except Error:
                feed.put_back(delivery)
                raise
            self.names.append(name)
        return True

    def admit(self, resource: str) -> None:
        desk = self._desk
        if resource != desk.broker and resource != (database := desk.keeper.resource.name):
            self.fail(
                error := OutsideInboxError(
                    f"{resource} cannot take part in a transaction with inbox={database!r}, which covers only the "
                    f"handler's messages, {database} and sends to {desk.broker}; without inbox it commits by XA"
                )
            )
            raise error

    def give_back(self, *, timed_out: bool = False) -> None:
        """The inputs come again, and their rows say whether they are done."""
        with self.lock:
            self.own_work.roll_back(timed_out=timed_out)

    def retire(self) -> None:
        super().retire()
        self.own_work.managed = self.top.managed  # type: ignore[assignment]

    def before_rollback(self, cause: BaseException | None) -> None:
        super().before_rollback(cause)
        self.give_back()

    def conclude(self, wait: float | None) -> None:
        desk, draft = self._desk, self.own_work
        try:
            if veto := self.veto():
                raise veto
            decided, inserts, size = self._draw_up()
            self._decide(inserts)
        except Exception as error:
            raise protocol.give_up(self, error) from error
        draft.loans = []
        self.move(Status.COMMITTED)
        self.site.active.discard(self.id)
        if self.has_callbacks():
            desk.settler.settle(decided)
        else:
            desk.settler.add(decided, size, most=desk.group)
        for reader in self.branches:
            if reader.outcome is None:
                # It has waited for the decision, since it may have sent a notification.
                with contextlib.suppress(Error):
                    outcomes.commit(reader.local, reader.entry, one_phase=True)
                reader.move(BranchState.READ_ONLY, records.COMMITTED)

    def _draw_up(self) -> tuple[list[Decided], list[InboxRow], int]:
        draft, source = self.own_work, self._desk.source
        draft.sound_inputs()
        decided, inserts, size = [], [], 0
        for turn, ((feed, delivery), (key, message)) in enumerate(zip(draft.loans, self.names, strict=True)):
            outputs, texts = [], []
            for output, text, children in draft.entries.get(turn, ()):
                if not (children and any(each.status is Status.ROLLED_BACK for each in children)):
                    outputs.append(output)
                    texts.append(text)
                    size += output.size
            self._desk.settler.rehearse(feed.transport, outputs)
            decided.append(Decided(feed, delivery, key, outputs))
            inserts.append(InboxRow(key, source, message, rows.DONE, stored.join(texts)))
        return decided, inserts, size

    def _decide(self, inserts: list[InboxRow]) -> None:
        desk, writer = self._desk, None
        for branch in self.branches:
            work = cast(DatabaseBranch, branch.inspector)
            # All that its `end` would do, since nothing can join it.
            work.stop_work()
            branch.move(BranchState.IDLE)
            if fault := work.fault():
                raise fault
            if not work.only_read():
                writer = branch
                if self.meanwhile is not None and work.link.overlaps:
                    work.followed, work.meanwhile = True, self.meanwhile
        if not inserts:
            return
        self.epoch = desk.settler.epoch
        statements = desk.keeper.table.deciding(inserts, self.epoch)
        self.move(Status.DECIDING)
        try:
            if writer is None:
                desk.decide_alone(inserts, self.epoch, self.deadline - time.monotonic())
            else:
                cast(DatabaseResource, writer.local.xa).commit_with(writer.xid, statements)
                writer.move(BranchState.FINISHED, records.COMMITTED)
        except XAError as error:
            if codes.is_rollback(error.code):
                self.undecided()
            raise
