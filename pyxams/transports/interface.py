"""The verbs that the client asks of a wire protocol.

A transport lives as long as one socket; to reconnect, the client opens another. The client keeps a transaction's
work to itself until it prepares or commits. So joins, suspension, savepoints, timeouts and a rollback before the
vote need nothing from the broker, and no send can land outside its transaction.

Every verb may be called from any thread, and every wait has the settings' timeout. Unless a verb says more, it raises
BrokerError when the broker refuses and ConnectionLostError when the link fails; in both cases nothing was committed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from pyxams.errors import BrokerError, Error
from pyxams.message.destination import Destination, Queue
from pyxams.message.message import Message
from pyxams.transports.link import Link
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid


@dataclass(frozen=True, slots=True, kw_only=True)
class Interest:
    """What a consumer asks for."""

    destination: Destination
    selector: str | None = None
    prefetch: int = 100
    durable: str | None = None
    exclusive: bool = False
    no_local: bool = False


class Subscription(Protocol):
    def starved(self) -> None:
        """The consumer is about to wait. If unacknowledged deliveries fill its window, widen it. Usually no I/O."""

    def hides_groups(self) -> bool:
        """Whether messages here are in groups that their `group_id` does not show. It may ask the broker."""

    def is_intact(self) -> bool:
        """Just after a `ping`: whether the broker has certainly taken no delivery back. It may ask the broker."""

    def close(self, *, delivered: bool = False) -> None:
        """Give the unacknowledged deliveries back to the broker. The inputs of prepared branches stay prepared.

        With `delivered` they are sure to come again marked as redelivered.
        """


@dataclass(slots=True, eq=False)
class Delivery:
    """A message that the broker has lent to a subscription. The transport fills all up to `broker_id`."""

    message: Message
    subscription: Subscription
    handle: Any
    size: int = 0
    # The message's own `id` is its original's if it is a copy, and may be one that its sender chose.
    broker_id: str = ""
    # The client's: how the message has fared, and whether a handler is running on it, whose caller judges a failure.
    history: Any = None
    on_trial: bool = False


Redeliver = Callable[[list[Delivery]], None]


@dataclass(slots=True)
class Output:
    """A message that is checked and ready to send, by any transport of the same kind."""

    message: Message
    encoded: Any
    size: int


class ClientIdTakenError(BrokerError):
    """Another connection has this client id."""


class UnpreparableError(BrokerError):
    """This transport can prepare no input from that source."""


class ShortListError(Error):
    """Some branches could not be listed. An operator may still want to see those that were `found`."""

    def __init__(self, cause: Error, found: list[BranchInfo]) -> None:
        super().__init__(str(cause))
        self.__cause__ = cause
        self.found = found


class Transport(Protocol):
    link: Link
    # The product and version that the broker reports, such as "ActiveMQ/6.3.3".
    server: str
    # How many messages one transaction may receive.
    most_inputs: int
    # In bytes: the broker's limit if it tells one, or else ours.
    max_frame: int
    # Whether the inputs of a prepared branch that rolls back go to `redeliver`, and not to the back of a queue.
    keeps_places: bool

    def identity(self) -> str:
        """Equal for two transports only if each can finish the other's branches; stable across broker restarts."""

    def vet(self, *, fully: bool = False) -> None:
        """UnfitError if a branch could not be recovered here. After a first success it does no I/O.

        `fully` adds the checks that a broker which is full would hold up. `prepare` makes those in any case.
        """

    def ping(self) -> None:
        """A round trip that changes nothing."""

    def subscribe(
        self,
        interest: Interest,
        deliver: Callable[[Delivery], None],
        *,
        transacted: bool,
        redeliver: Redeliver | None = None,
    ) -> Subscription:
        """Start consuming. `deliver` runs on whichever thread reads the link, and never blocks or does I/O.

        Nor does `redeliver`. Without it, `deliver` is called again.
        """

    def unsubscribe_durable(self, name: str) -> None:
        """Delete a durable subscription that has no consumer."""

    def browse(self, queue: Queue, selector: str | None) -> Iterator[Message]:
        """Iterate over a queue without consuming."""

    def create_temporary(self, *, topic: bool) -> Destination:
        """Make a destination that lasts as long as the link."""

    def encode(self, message: Message) -> Output:
        """Check a message with no I/O. UsageError or LimitError if this protocol cannot carry it."""

    def send(self, output: Output) -> None:
        """Send outside any transaction, and wait for the broker's answer."""

    def try_sending(self, outputs: Sequence[Output]) -> None:
        """Raise what a commit of these would, from a transaction that rolls back."""

    def acknowledge(self, deliveries: Sequence[Delivery], *, wait: bool) -> None:
        """Consume outside any transaction, in any order."""

    def discard(self, delivery: Delivery, *, expired: bool) -> None:
        """Hand an expired or poisonous message to the broker's own dead-letter handling."""

    def commit_work(self, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> None:
        """Consume and send, all or nothing. OutcomeUnknownError if the commit may have reached the broker.

        After any other error nothing is committed, and either the link is closed or the inputs are still lent to
        their subscriptions, for the client to deliver again.
        """

    def prepare(self, xid: Xid, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> bool:
        """Make the work, which is never empty, a durable branch. Errors are as for `commit_work`.

        False if the broker found nothing to keep, and so has no branch.

        From a successful return on, the inputs are the transport's: after a rollback it sees to it that they are
        delivered again, through the broker or by calling `redeliver`.
        """

    def finish(self, xid: Xid, *, commit: bool) -> None:
        """Commit or roll back a prepared branch, whoever prepared it.

        XAError with XAER_NOTA only if there certainly is no such branch, or with a stored heuristic outcome.
        Any error that is not an XAError means "ask again".
        """

    def commit_early(self, xid: Xid) -> Callable[[], bool]:
        """Let the commit of the branch that this link prepared last overlap with its next transaction.

        The function that this gives must be called soon. It returns True if the branch is committed, and False if it
        is for `finish` to do; after an error the branch may be committed. Outputs keep their order.
        """

    def force(self, xid: Xid, *, commit: bool, from_journal: bool = False) -> None:
        """Finish a prepared branch on an operator's word, and store the outcome until `forget`."""

    def forget(self, xid: Xid) -> None:
        """Drop a heuristic outcome. XAError with XAER_PROTO for a prepared branch, XAER_NOTA for none."""

    def branches(self, *, every_name: bool = False) -> list[BranchInfo]:
        """Every prepared and heuristic branch, without its messages. An error, never a short list."""

    def find(self, xid: Xid) -> BranchInfo | None:
        """One prepared or heuristic branch, with its messages where they are known."""

    def remembers(self, xid: Xid) -> bool:
        """Whether a local journal lists the xid. No network I/O."""

    def close(self) -> None:
        """Say goodbye if the link is up, and release everything. Never raises; may be called twice."""
