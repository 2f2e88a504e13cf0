"""A session, for tasks."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any, Self, Unpack

from pyxams.aio.access import Access
from pyxams.aio.awaiting import Work, noticed, sent_by_blocking
from pyxams.aio.consumer import AsyncConsumer, listening
from pyxams.aio.hosting import Venue
from pyxams.aio.resource import AsyncXAResource, SessionResource
from pyxams.aio.strand import Errand, Strand, opening
from pyxams.client.compose import NOTHING
from pyxams.client.consumer import Consumer
from pyxams.client.failures import Blame
from pyxams.client.producer import SendOptions, checked_options
from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.client.session import Session, transacted
from pyxams.errors import CannotCommitError, OutcomeUnknownError, TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.message import destination as destinations
from pyxams.message.destination import Destination, Queue
from pyxams.message.message import Body, Message

_BROWSED_AT_ONCE = 50


class AsyncSession:
    """Sends and receives. Made by `Connection.session`, `Connection.xa_session` or `TransactionManager.session`."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._resource: AsyncXAResource | None = None
        self._in_block = False

    @noticed
    async def send(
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
        """Send a message, which in a transaction leaves at the commit. If this is cancelled, that rolls back."""
        await self._access.send(
            lambda session: session.send(
                destination,
                body,
                json=json,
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
        )

    @noticed
    async def forward(
        self, message: Message, destination: str | Destination, *, properties: Mapping[str, Any] | None = None
    ) -> None:
        """Send a copy of a received message, with its id, headers and properties, and any further `properties`."""
        await self._access.send(lambda session: session.forward(message, destination, properties=properties))

    def producer(self, destination: str | Destination, **defaults: Unpack[SendOptions]) -> "AsyncProducer":
        """`send` with the destination and any options bound."""
        return AsyncProducer(self._access, destinations.target(destination), defaults)

    async def consumer(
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
    ) -> AsyncConsumer:
        """Subscribe. A `listener` runs on this loop for each message, and the session then commits or acknowledges."""
        access = self._access
        venue = None if listener is None else Venue(asyncio.get_running_loop())
        listen = listening(listener, access, venue) if listener is not None and venue else None

        def subscribe() -> Consumer:
            consumer = access.session().consumer(
                destination,
                selector=selector,
                prefetch=prefetch,
                durable=durable,
                exclusive=exclusive,
                no_local=no_local,
                redelivery=redelivery,
                listener=listen,
            )
            access.adopt(consumer, venue)
            return consumer

        return AsyncConsumer(await opening(Strand(), subscribe, Consumer.close), access, venue)

    async def browse(self, queue: str | Queue, *, selector: str | None = None) -> AsyncIterator[Message]:
        """Iterate over a queue without consuming. The broker may leave messages out, so absence proves nothing."""
        strand = self._access.strand
        messages = await self._access.call(lambda session: session.browse(queue, selector=selector))
        try:
            while some := await strand.run(lambda: list(itertools.islice(messages, _BROWSED_AT_ONCE))):
                for message in some:
                    yield message
        finally:
            strand.post(Errand(getattr(messages, "close", bool)))

    async def temporary_queue(self) -> Destination:
        """A queue that only this connection can consume from. It goes when the connection closes or is lost."""
        return await self._access.call(Session.temporary_queue)

    async def temporary_topic(self) -> Destination:
        """A topic that only this connection can subscribe to. It goes when the connection closes or is lost."""
        return await self._access.call(Session.temporary_topic)

    async def unsubscribe(self, durable: str) -> None:
        """Delete a durable subscription, with the messages that wait for it. Close its consumer first."""
        await self._access.call(lambda session: session.unsubscribe(durable))

    async def request(
        self,
        destination: str | Destination,
        body: Body = NOTHING,
        *,
        json: Any = NOTHING,
        timeout: float,
        **options: Unpack[SendOptions],
    ) -> Message | None:
        """Send, and wait up to `timeout` seconds for the reply. The session's other calls wait meanwhile."""
        return await self._access.call(
            lambda session: session.request(destination, body, json=json, timeout=timeout, **options)
        )

    @property
    def xa_resource(self) -> AsyncXAResource:
        """The `XAResource` through which a transaction manager drives this session."""
        self._resource = self._resource or SessionResource(self._access)
        return self._resource

    @property
    def status(self) -> Status:
        """How the local transaction ended: committed, rolled-back or unknown. Active again from the next work on."""
        return self._access.status

    async def commit(self) -> None:
        """Commit the local transaction. If this is cancelled, `status` tells how that ended."""
        access, has_begun = self._access, False

        def commit(session: Session) -> None:
            nonlocal has_begun
            has_begun = True
            try:
                session.commit()
            except (CannotCommitError, OutcomeUnknownError) as error:
                access.status = Status.ROLLED_BACK if isinstance(error, CannotCommitError) else Status.UNKNOWN
                raise
            access.status = Status.COMMITTED

        access.status = Status.ACTIVE
        try:
            # A cancellation that is already on its way comes first.
            await asyncio.sleep(0)
            await access.conclude(commit, keeping=True)
        except asyncio.CancelledError as error:
            if not has_begun:
                # Such as that this session has no local transaction. The cancellation matters more.
                with contextlib.suppress(TransactionStateError):
                    await self._roll_back(error)
            raise

    @noticed
    async def rollback(self) -> None:
        """Drop the local transaction's sends, and deliver what it received again."""
        await self._roll_back(None)

    def transaction(self) -> AbstractAsyncContextManager[Self]:
        """Commit at the end of the block, or roll back if it raises or is cancelled."""
        return self._transaction()

    async def acknowledge(self, message: Message | None = None) -> None:
        """With `acknowledge="client"`: consume one message, in any order, or all that were received."""
        await self._access.conclude(lambda session: session.acknowledge(message), keeping=message is None)

    async def reject(self, message: Message, *, requeue: bool = True) -> None:
        """With `acknowledge="client"`: deliver a message again, or with `requeue=False` dead-letter it."""
        await self._access.conclude(lambda session: session.reject(message, requeue=requeue), keeping=False)

    async def recover(self) -> None:
        """With `acknowledge="client"`: deliver every unacknowledged message again."""
        await self._access.conclude(Session.recover, keeping=False)

    async def close(self) -> None:
        """Close the consumers and roll back local work. A branch that has ended can still be finished."""
        await self._access.close(cancelled=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _: object, error: object, __: object) -> None:
        await self._access.close(cancelled=isinstance(error, asyncio.CancelledError))

    def _expect(self, name: str, work: Work[Any]) -> Any:
        return (name != "rollback" and sent_by_blocking(work)) or self._access.expect(name, work)

    @contextlib.asynccontextmanager
    async def _transaction(self) -> AsyncIterator[Self]:
        if self._in_block or not self._access.allows_local():
            raise TransactionStateError("a local transaction cannot be nested, nor run on an XA session")
        self._in_block, self._access.status = True, Status.ACTIVE
        try:
            try:
                async with self._access.spell():
                    yield self
            except BaseException as error:
                await self._roll_back(error)
                raise
            await self.commit()
        finally:
            self._in_block = False

    async def _roll_back(self, cause: BaseException | None) -> None:
        def roll_back(session: Session) -> None:
            transacted(session).rollback_local(None if cause is None else Blame().blame_on(cause))
            self._access.status = Status.ROLLED_BACK

        await self._access.conclude(roll_back, keeping=False)


class AsyncProducer:
    """Sends to one destination with default options. Made by `Session.producer`."""

    def __init__(self, access: Access, destination: Destination, defaults: SendOptions) -> None:
        self.destination = destination
        self._access = access
        self._defaults = checked_options(defaults)

    @noticed
    async def send(self, body: Body = NOTHING, *, json: Any = NOTHING, **options: Unpack[SendOptions]) -> None:
        """Send, with `options` in place of the defaults. Properties are added to the default ones."""
        await self._access.send(
            lambda session: session.producer(self.destination, **self._defaults).send(body, json=json, **options)
        )

    def _expect(self, name: str, work: Work[Any]) -> Any:
        return sent_by_blocking(work) or self._access.expect(name, work)
