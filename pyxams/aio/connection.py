"""`connect`, and the connection that it gives, for tasks."""

import asyncio
import os
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Self

from pyxams.aio.awaiting import Wrapped
from pyxams.aio.crew import crew
from pyxams.aio.hosting import close_beside
from pyxams.aio.local import OwnAccess
from pyxams.aio.session import AsyncSession
from pyxams.aio.strand import Strand, opening
from pyxams.client import connection as blocking
from pyxams.client.connection import Connection
from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.client.session import Session

if TYPE_CHECKING:
    import ssl


class AsyncConnection:
    """A link to a broker that reconnects by itself. Made by `connect`; tasks may share it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._sessions: weakref.WeakSet[OwnAccess] = weakref.WeakSet()

    def session(
        self, *, transacted: bool = True, acknowledge: Literal["auto", "client"] = "auto", allow_delay: bool = False
    ) -> AsyncSession:
        """A session with local transactions, or with `transacted=False` one that acknowledges each message."""
        return self._front(
            self._connection.session(transacted=transacted, acknowledge=acknowledge, allow_delay=allow_delay)
        )

    def xa_session(self, *, allow_delay: bool = False) -> AsyncSession:
        """A session that sends and receives only inside the branches of its `xa_resource`."""
        return self._front(self._connection.xa_session(allow_delay=allow_delay))

    async def close(self) -> None:
        """Roll back what is not prepared, and disconnect. Prepared branches stay on the broker."""
        await self._close(cancelled=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _: object, error: object, __: object) -> None:
        await self._close(cancelled=isinstance(error, asyncio.CancelledError))

    def __repr__(self) -> str:
        return repr(self._connection).replace("pyxams.", "pyxams.aio.", 1)

    async def _close(self, *, cancelled: bool) -> None:
        def close() -> None:
            self._connection.close()
            crew.send_home()

        listeners = [venue for each in self._sessions for venue in each.listeners]
        await close_beside(close, [each.strand for each in self._sessions], listeners, cancelled=cancelled)

    def _front(self, session: Session) -> AsyncSession:
        self._sessions.add(access := OwnAccess(session))
        return AsyncSession(access)


class Connecting(Wrapped[AsyncConnection]):
    """A coroutine that `async with` takes too."""

    def __init__(self, dial: Callable[[], Connection]) -> None:
        super().__init__(self._connect(dial))

    async def __aenter__(self) -> AsyncConnection:
        self._connection = await self
        return self._connection

    async def __aexit__(self, *details: Any) -> None:
        await self._connection.__aexit__(*details)

    @staticmethod
    async def _connect(dial: Callable[[], Connection]) -> AsyncConnection:
        return AsyncConnection(await opening(Strand(), dial, Connection.close))


def connect(
    url: str,
    *,
    name: str = "default",
    journal: str | os.PathLike[str] | None = None,
    client_id: str | None = None,
    user: str | None = None,
    password: str | None = None,
    timeout: float = 30.0,
    heartbeat: float = 10.0,
    ssl_context: "ssl.SSLContext | None" = None,
    redelivery: RedeliveryPolicy | None = None,
    copy_empty_text: bool = False,
) -> Connecting:
    """As `pyxams.connect`, for `await` or for `async with`."""
    return Connecting(
        lambda: blocking.connect(
            url,
            name=name,
            journal=journal,
            client_id=client_id,
            user=user,
            password=password,
            timeout=timeout,
            heartbeat=heartbeat,
            ssl_context=ssl_context,
            redelivery=redelivery,
            copy_empty_text=copy_empty_text,
        )
    )
