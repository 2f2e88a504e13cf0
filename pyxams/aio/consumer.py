"""Receiving, for tasks. Waiting takes nothing and taking does not wait, so a cancellation loses no message."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Self

from pyxams.aio import hosting
from pyxams.aio.access import Access
from pyxams.aio.hosting import Venue
from pyxams.aio.strand import Strand, opening
from pyxams.calls import NotRunError, check_handler
from pyxams.client.compose import deadline_of
from pyxams.client.consumer import Consumer, has_closed, offer_from
from pyxams.errors import TransactionStateError
from pyxams.message.message import Message

# Past its timeout, for a wait that is behind another task's or in a reconnection.
_SLACK = 0.25


class AsyncConsumer:
    """Receives from one destination. Made by `Session.consumer`; `async for` receives until it is closed."""

    def __init__(self, consumer: Consumer, access: Access) -> None:
        self.destination = consumer.destination
        self._consumer = consumer
        self._access = access
        # Its own, so that the session and the transaction go on working meanwhile.
        self._waiting = Strand()

    async def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None after `timeout` seconds or on `close`. If it is cancelled, it has taken nothing."""
        deadline, waited = deadline_of(timeout), False
        while (message := await self._take(waited)) is None:
            if not (waited := await self._wait(deadline)):
                break
        return message

    async def wait(self, timeout: float | None = None) -> bool:
        """Whether a message is ready within `timeout` seconds. It takes nothing, so it needs no transaction."""
        deadline = deadline_of(timeout)
        return self._consumer.wait(0) if has_closed(self._consumer) else await self._wait(deadline)

    async def close(self) -> None:
        """Give back what is prefetched. Messages that a transaction has received stay in it."""
        await self._access.closing(self._consumer.close)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        if has_closed(self._consumer) or (message := await self.receive()) is None:
            raise StopAsyncIteration
        return message

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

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


def listening(listener: Callable[[Message], object], access: Access) -> Callable[[Message], object]:
    """The blocking listener that runs this one on the present loop."""
    check_handler(listener, "a listener", or_async=True)
    venue = Venue(asyncio.get_running_loop())

    async def work(message: Message) -> object:
        result = await hosting.handle(listener, message)
        await access.check_awaited()
        return result

    def listen(message: Message) -> object:
        try:
            return venue.host(Strand.borrowing(), lambda: work(message))
        except asyncio.CancelledError:
            raise NotRunError("its task was cancelled, as happens when its event loop ends") from None

    return listen
