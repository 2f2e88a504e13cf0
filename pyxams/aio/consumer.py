"""Receiving, for tasks. Waiting takes nothing and taking does not wait, so a cancellation loses no message."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Self

from pyxams.aio import hosting
from pyxams.aio.access import Access
from pyxams.aio.hosting import Venue, close_beside
from pyxams.aio.strand import Strand, opening
from pyxams.calls import NotRunError, check_handler
from pyxams.client.compose import deadline_of
from pyxams.client.consumer import Consumer, check_receiving, has_closed, offer_from
from pyxams.errors import TransactionStateError
from pyxams.message.message import Message

# Past its timeout, for a wait that is behind another task's or in a reconnection.
_SLACK = 0.25


class AsyncConsumer:
    """Receives from one destination. Made by `Session.consumer`; `async for` receives until it is closed."""

    def __init__(self, consumer: Consumer, access: Access, listeners: Venue | None) -> None:
        self.destination = consumer.destination
        self._consumer = consumer
        self._access = access
        self._listeners = [] if listeners is None else [listeners]
        # Its own, so that the session and the transaction go on working meanwhile.
        self._waiting = Strand()

    async def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None after `timeout` seconds or on `close`. If it is cancelled, it has taken nothing."""
        check_receiving(self._consumer)
        return await self._next(deadline_of(timeout))

    async def wait(self, timeout: float | None = None) -> bool:
        """Whether a message is ready within `timeout` seconds. It takes nothing, so it needs no transaction."""
        deadline = deadline_of(timeout)
        return self._consumer.wait(0) if has_closed(self._consumer) else await self._wait(deadline)

    async def close(self) -> None:
        """Give back what is prefetched. Messages that a transaction has received stay in it."""
        await close_beside(self._consumer.close, [], self._listeners, cancelled=False)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        if has_closed(self._consumer) or (message := await self._next(math.inf)) is None:
            raise StopAsyncIteration
        return message

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _: object, error: object, __: object) -> None:
        cancelled = isinstance(error, asyncio.CancelledError)
        await close_beside(self._consumer.close, [], self._listeners, cancelled=cancelled)

    async def _next(self, deadline: float) -> Message | None:
        waited = False
        while (message := await self._take(waited)) is None:
            if not (waited := await self._wait(deadline)):
                break
        return message

    async def _take(self, waited: bool) -> Message | None:
        return await self._access.take(lambda: offer_from(self._consumer, waited=waited))

    async def _wait(self, deadline: float) -> bool:
        def wait() -> bool:
            try:
                return self._consumer.wait(max(0.0, deadline - time.monotonic()))
            except TransactionStateError:
                if has_closed(self._consumer):
                    return False
                raise

        limit = asyncio.timeout(None if deadline == math.inf else max(0.0, deadline - time.monotonic()) + _SLACK)
        try:
            async with limit:
                return await opening(self._waiting, wait, bool)
        except TimeoutError:
            if not limit.expired():
                raise
        return False


def listening(listener: Callable[[Message], object], access: Access, venue: Venue) -> Callable[[Message], object]:
    """The blocking listener that runs this one on the loop."""
    check_handler(listener, "a listener", or_async=True)

    async def work(message: Message) -> object:
        async with access.spell():
            result = await hosting.handle(listener, message)
        if complaint := await access.settle():
            raise complaint
        return result

    def listen(message: Message) -> object:
        try:
            return venue.host(Strand.borrowing(), lambda: work(message))
        except asyncio.CancelledError:
            raise NotRunError(
                "its task was cancelled, as when its connection is closed by a cancellation or its loop ends"
            ) from None
        finally:
            # What its tasks have posted belongs to this run's commit or rollback.
            access.strand.drain()

    return listen
