"""A session: sends and receives that share one transaction, or one way of acknowledging."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, Unpack

from pyxams.calls import Block, check_handler
from pyxams.client import observer
from pyxams.client.acknowledger import Acknowledger
from pyxams.client.compose import NOTHING, body_of, compose, copy_of, deadline_of
from pyxams.client.consumer import Consumer, feed_of
from pyxams.client.context import TransactionContext
from pyxams.client.dialer import Dialer
from pyxams.client.failures import Blame, Docket, FailureLedger
from pyxams.client.feed import Feed
from pyxams.client.listener import Listener
from pyxams.client.producer import Producer, SendOptions
from pyxams.client.redelivery import RedeliveryPolicy, checked_policy
from pyxams.errors import BrokerError, TransactionStateError, UsageError
from pyxams.message import destination as destinations
from pyxams.message.destination import Destination, Queue, Topic
from pyxams.message.message import Body, Message, is_opaque
from pyxams.transports.interface import Interest, Transport
from pyxams.xa.resource import XAResource


class Session:
    """Sends and receives. Made by `Connection.session` or `Connection.xa_session`; one thread uses it at a time.

    A session with listeners belongs to them, and runs them one at a time. Any thread may call `close`, which ends a
    `receive` that is waiting, and use `xa_resource`.
    """

    def __init__(
        self,
        dialer: Dialer,
        context: TransactionContext | Acknowledger,
        *,
        redelivery: RedeliveryPolicy,
        ledger: FailureLedger,
        allow_delay: bool,
        forget: Callable[["Session"], None],
    ) -> None:
        self._dialer = dialer
        self._context = context
        self._redelivery = redelivery
        self._ledger = ledger
        self._allow_delay = allow_delay or isinstance(context, Acknowledger)
        self._forget = forget
        self._consumers: set[Consumer] = set()
        self._listeners_turn = threading.Lock()
        self._replies: Consumer | None = None
        self._in_block = False

    def send(
        self,
        destination: str | Destination,
        body: Body = NOTHING,
        *,
        json: Any = NOTHING,
        properties: Mapping[str, Any] | None = None,
        correlation_id: str | None = None,
        reply_to: str | Destination | None = None,
        type: str | None = None,
        priority: int = 4,
        persistent: bool = True,
        ttl: float | None = None,
        delay: float | None = None,
        group_id: str | None = None,
    ) -> None:
        """Send a message, which in a transaction leaves at the commit. `ttl` and `delay` are in seconds.

        - `destination`: a queue's name, `/queue/x`, `queue://x`, `/topic/x`, `topic://x`, a `Queue` or a `Topic`. A
          name has no comma or question mark, and those under `pyxams.` are private. Camel's `topic:x` is refused and
          `queue:x` gets a warning, since each would name a queue, prefix and all; if you mean that queue, pass a
          `Queue`.
        - `json`: takes the place of the body, and is sent as text that any JMS client can read.
        - `properties`: names to `str`, `int`, `float`, `bool`, `bytes` or None. A property never acts as a header. One
          whose name a broker or protocol would act on or cannot carry, such as `receipt`, `JMSXGroupID` or `a:b`,
          travels as `pyxams-p-` and the percent-encoded name, which is how selectors and other clients see it.
        - `priority`: 0 to 9. Classic orders by it only where the queue has `prioritizedMessages="true"`.
        - `ttl`: counts from this call. `delay` needs the broker's scheduler, and in a transaction `allow_delay`.
        - `group_id`: a group goes to one consumer, in order.

        A send that fails marks its transaction rollback-only, even if you catch the error. A plain `UsageError`, for a
        wrong argument, changes nothing.
        """
        self._check_open()
        with self._context.working():
            message = compose(
                destination,
                body if json is NOTHING and body is not NOTHING else body_of(body, json),
                properties=properties,
                correlation_id=correlation_id,
                reply_to=reply_to,
                type=type,
                priority=priority,
                persistent=persistent,
                ttl=ttl,
                delay=delay,
                group_id=group_id,
            )
            if delay and not self._allow_delay:
                raise UsageError(
                    "a broker crash just after the commit can lose a delayed message; "
                    "open the session with allow_delay=True to accept that"
                )
            if (watcher := observer.current) is None:
                self._context.send(message)
            else:
                watcher.send(message, self._context.send)

    def forward(
        self, message: Message, destination: str | Destination, *, properties: Mapping[str, Any] | None = None
    ) -> None:
        """Send a copy of a received message, with its id, headers and properties, and any further `properties`."""
        self._check_open()
        if not isinstance(message, Message):
            raise UsageError(f"forward takes a received Message, not {type(message).__name__}")
        with self._context.working():
            if is_opaque(message):
                raise BrokerError(
                    f"message {message.id!r} came over STOMP with no body, as a Map, Stream or Object message does; "
                    "use a tcp:// URL, or connect with copy_empty_text=True if it is just empty"
                )
            self._context.send(copy_of(message, destination, properties or {}))

    def producer(self, destination: str | Destination, **defaults: Unpack[SendOptions]) -> Producer:
        """`send` with the destination and any options bound."""
        self._check_open()
        return Producer(self.send, destinations.target(destination), defaults)

    def consumer(
        self,
        destination: str | Destination,
        *,
        selector: str | None = None,
        prefetch: int = 100,
        durable: str | None = None,
        exclusive: bool = False,
        no_local: bool = False,
        redelivery: RedeliveryPolicy | None = None,
        listener: Callable[[Message], object] | None = None,
    ) -> Consumer:
        """Subscribe. `durable` names a durable subscription to a topic, and needs the connection's `client_id`.

        A `listener` is called with each message on a thread of its own. When it returns, the session commits or
        acknowledges; when it raises, the message is delivered again.

        - `destination`: may have ActiveMQ's wildcards, except for a queue over STOMP.
        - `selector`: in JMS syntax. Classic tests only the messages that it has paged in, 200 unless `maxPageSize` is
          raised.
        - `prefetch`: how many messages wait in the client, out of the reach of other consumers. A transaction may take
          more.
        - `exclusive`, `no_local`: as in ActiveMQ. `redelivery` replaces the connection's policy.

        A listener that returns a coroutine or a generator has not run. Its message is given back, and the consumer
        closes with an error in the log.
        """
        interest = interest_in(destination, selector, prefetch, durable, exclusive=exclusive, no_local=no_local)
        policy = checked_policy(redelivery or self._redelivery)
        docket = Docket(interest.destination, durable, policy, self._ledger, supervised=listener is not None)
        if listener is None:
            return self._subscribe(interest, docket)
        check_handler(listener, "a listener")
        if isinstance(self._context, TransactionContext) and not self._context.allows_local:
            raise UsageError("a listener would run outside any branch; use TransactionManager.consume")
        calling = Listener(listener, docket, self._dialer.settings, self._context, self._listeners_turn)
        return self._subscribe(interest, docket, calling)

    def browse(self, queue: str | Queue, *, selector: str | None = None) -> Iterator[Message]:
        """Iterate over a queue without consuming. The broker may leave messages out, so absence proves nothing.

        A broker leaves out those that are in a transaction, and may stop early when it is short of memory.
        """
        source = destinations.named(queue)
        if not isinstance(source, Queue):
            raise UsageError(f"only a queue can be browsed, not {source}")
        return self._transport().browse(source, _selector(selector))

    def temporary_queue(self) -> Destination:
        """A queue that only this connection can consume from. It goes when the connection closes or is lost."""
        return self._transport().create_temporary(topic=False)

    def temporary_topic(self) -> Destination:
        """A topic that only this connection can subscribe to. It goes when the connection closes or is lost."""
        return self._transport().create_temporary(topic=True)

    def unsubscribe(self, durable: str) -> None:
        """Delete a durable subscription, with the messages that wait for it. Close its consumer first."""
        self._check_durable(durable)
        self._transport().unsubscribe_durable(durable)

    def request(
        self,
        destination: str | Destination,
        body: Body = NOTHING,
        *,
        json: Any = NOTHING,
        timeout: float,
        **options: Unpack[SendOptions],
    ) -> Message | None:
        """Send, and wait up to `timeout` seconds for the reply that has the request's correlation id.

        The reply comes to a temporary queue. A server's reply to a `reply_to` that is gone is dropped with a warning,
        and the rest of its transaction commits.
        """
        acknowledger = self._acknowledger("request")
        deadline = deadline_of(timeout)
        transport = self._transport()
        # One reply queue serves all of the session's requests, for as long as its link lasts.
        if self._replies is None or feed_of(self._replies).transport is not transport:
            if self._replies is not None:
                self._replies.close()
            self._replies = self.consumer(self.temporary_queue())
        options["reply_to"] = self._replies.destination
        wanted = options["correlation_id"] = options.get("correlation_id") or os.urandom(16).hex()
        self.send(destination, body, json=json, **options)
        while (reply := self._replies.receive(max(0.0, deadline - time.monotonic()))) is not None:
            if not acknowledger.automatic:
                acknowledger.acknowledge(reply)
            if reply.correlation_id == wanted:
                return reply
        return None

    @property
    def xa_resource(self) -> XAResource:
        """The `XAResource` through which a transaction manager drives this session."""
        return self._transacted

    @property
    def _transacted(self) -> TransactionContext:
        if not isinstance(self._context, TransactionContext):
            raise TransactionStateError("this session is not transacted")
        return self._context

    def commit(self) -> None:
        """Commit the local transaction. CannotCommitError means that it rolled back; OutcomeUnknownError, either.

        An input that has expired by now fails the commit, since the broker may already have dead-lettered it.
        """
        self._check_open()
        self._transacted.commit_local()

    def rollback(self) -> None:
        """Drop the local transaction's sends, and deliver what it received again."""
        self._transacted.rollback_local()

    def transaction(self) -> Block[Self]:
        """Commit at the end of the block, or roll back if it raises."""
        return Block(self._transaction)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[Self]:
        self._check_open()
        if self._in_block or not self._transacted.allows_local:
            raise TransactionStateError("a local transaction cannot be nested, nor run on an XA session")
        self._in_block = True
        try:
            yield self
        except BaseException as error:
            self._transacted.rollback_local(Blame().blame_on(error))
            raise
        finally:
            self._in_block = False
        self.commit()

    def acknowledge(self, message: Message | None = None) -> None:
        """With `acknowledge="client"`: consume one message, in any order, or all that were received."""
        self._acknowledger("acknowledge").acknowledge(message)

    def reject(self, message: Message, *, requeue: bool = True) -> None:
        """With `acknowledge="client"`: deliver a message again, or with `requeue=False` dead-letter it."""
        acknowledger = self._acknowledger("reject")
        if not isinstance(message, Message):
            raise UsageError(f"reject takes a received Message, not {type(message).__name__}")
        if requeue:
            acknowledger.give_back(message, Blame())
        else:
            acknowledger.bury(message)

    def recover(self) -> None:
        """With `acknowledge="client"`: deliver every unacknowledged message again."""
        self._acknowledger("recover").give_back(None, Blame())

    def close(self) -> None:
        """Close the consumers and roll back local work. A branch that has ended can still be finished."""
        if self._context.closed or self._dialer.inherited:
            return
        for consumer in list(self._consumers):
            consumer.close()
        self._context.close()
        self._forget(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._context.closed:
            raise TransactionStateError("the session is closed")

    def _subscribe(self, interest: Interest, docket: Docket, listener: Listener | None = None) -> Consumer:
        self._check_open()
        if interest.durable is not None:
            self._check_durable(interest.durable)
        context = self._context

        def subscribe(transport: Transport) -> Feed:
            return Feed(transport, interest, docket, transacted=isinstance(context, TransactionContext))

        return Consumer(interest.destination, self._dialer, context, subscribe, self._consumers, listener)

    def _transport(self) -> Transport:
        self._check_open()
        return self._dialer.transport(wait=self._dialer.patience)

    def _acknowledger(self, call: str) -> Acknowledger:
        self._check_open()
        if not isinstance(self._context, Acknowledger):
            raise TransactionStateError(f"{call} needs a session opened with transacted=False")
        return self._context

    def _check_durable(self, name: str) -> None:
        _check_name(name)
        if self._dialer.settings.client_id is None:
            raise UsageError("a durable subscription needs connect(..., client_id=...)")


def interest_in(
    destination: str | Destination,
    selector: str | None,
    prefetch: int,
    durable: str | None,
    *,
    exclusive: bool,
    no_local: bool = False,
) -> Interest:
    """Checks the arguments of a consumer."""
    source = destinations.source(destination)
    if not isinstance(prefetch, int) or not 1 <= prefetch <= 32766:
        raise UsageError(f"prefetch is from 1 to 32766, not {prefetch!r}")
    if durable is not None:
        _check_name(durable)
        if not isinstance(source, Topic):
            raise UsageError(f"a durable subscription is to a topic, not to {source}")
    return Interest(
        destination=source,
        selector=_selector(selector),
        prefetch=prefetch,
        durable=durable,
        exclusive=bool(exclusive),
        no_local=bool(no_local),
    )


def subscribe(session: Session, interest: Interest, docket: Docket) -> Consumer:
    """A consumer whose messages' histories are kept by its caller."""
    return session._subscribe(interest, docket)  # noqa: SLF001


def is_closed(session: Session) -> bool:
    return session._context.closed  # noqa: SLF001


def context_of(session: Session) -> TransactionContext | Acknowledger:
    return session._context  # noqa: SLF001


def transacted(session: Session) -> TransactionContext:
    """TransactionStateError if the session is not transacted."""
    return session._transacted  # noqa: SLF001


def await_transport(session: Session) -> Transport:
    """The live transport. After a loss this waits for the broker, as the session's own calls do."""
    return session._transport()  # noqa: SLF001


def _check_name(durable: str) -> None:
    if not isinstance(durable, str) or not durable:
        raise UsageError(f"a durable subscription's name is a str that is not empty, not {durable!r}")


def _selector(selector: str | None) -> str | None:
    if selector is not None and not isinstance(selector, str):
        raise UsageError(f"a selector is a str, not {type(selector).__name__}")
    return selector if selector and not selector.isspace() else None
