"""How the session that tasks see reaches a blocking one."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from pyxams.aio.awaiting import Unstarted, Work, breath
from pyxams.aio.hosting import strand_to_close_on
from pyxams.aio.strand import Errand, Strand, finish
from pyxams.client.consumer import Consumer, Offer
from pyxams.client.context import TransactionContext
from pyxams.client.session import Session, context_of, transacted
from pyxams.errors import Error, TransactionStateError
from pyxams.message.message import Message

_T = TypeVar("_T")

Use = Callable[[Session], _T]

_POLL = 0.001


class Access(ABC):
    strand: Strand

    @abstractmethod
    def session(self) -> Session:
        """For what needs no transaction. It may wait, and so is for an errand."""

    @abstractmethod
    def expect(self, name: str, work: Work[Any]) -> Any:
        """The coroutine of a call that must not be forgotten."""

    @abstractmethod
    async def send(self, use: Use[None]) -> None:
        """If it is cancelled, the transaction can only roll back."""

    @abstractmethod
    async def take(self, offer: Callable[[], Offer | None]) -> Message | None:
        """If it is cancelled, nothing has been received."""

    @abstractmethod
    async def close(self) -> None: ...

    def allows_local(self) -> bool:
        return False

    def adopt(self, consumer: Consumer) -> None:  # noqa: B027
        """It is to be closed with the session."""

    def enlisted(self) -> Session:
        """The one that sends, for the thread of a manager's transaction."""
        return self.session()

    async def check_awaited(self) -> None:  # noqa: B027
        """NotRunError if a send was not."""

    async def call(self, use: Use[_T]) -> _T:
        return await self.strand.run(lambda: use(self.session()), Errand.call_off)

    async def conclude(self, use: Use[_T], *, keeping: bool) -> _T:
        """End the work that is under way. With `keeping`, that is by a commit, a vote or an acknowledgement."""
        return await self.strand.run(lambda: use(self.session()))

    async def closing(self, close: Callable[[], object]) -> None:
        """After what is posted, and beside it, since it waits for listeners that may post more."""

        def in_turn() -> None:
            self.strand.drain()
            close()

        await strand_to_close_on().run(in_turn)


class OwnAccess(Access):
    """To a session of the application's own connection."""

    def __init__(self, session: Session) -> None:
        self.strand = Strand()
        self._session = session
        context = context_of(session)
        self._transacted = context if isinstance(context, TransactionContext) else None
        self._unstarted = Unstarted()
        self._takes = 0

    def session(self) -> Session:
        return self._session

    def allows_local(self) -> bool:
        return transacted(self._session).allows_local

    def expect(self, name: str, work: Work[Any]) -> Any:
        return self._unstarted.expect(name, work) if self._transacted else work()

    async def send(self, use: Use[None]) -> None:
        context = self._transacted
        try:
            if breath.is_due():
                await asyncio.sleep(0)
            if not (context and self.strand.if_idle(lambda: context.send_at_once(lambda: use(self._session)))):
                await self.call(use)
        except asyncio.CancelledError:
            self._fail(TransactionStateError("a send in it was cancelled"))
            raise

    async def take(self, offer: Callable[[], Offer | None]) -> Message | None:
        self._takes += 1
        try:
            return await hand_over(self.strand, self.strand.begin(offer))
        finally:
            self._takes -= 1

    async def close(self) -> None:
        await self.closing(self._session.close)

    async def check_awaited(self) -> None:
        if complaint := await self._unstarted.complaint():
            raise complaint

    async def conclude(self, use: Use[_T], *, keeping: bool) -> _T:
        if keeping:
            if complaint := await self._unstarted.complaint():
                self._fail(complaint)
            # Another task's receive may yet be cancelled, and its message must not be consumed unseen.
            while self._takes:
                await asyncio.sleep(_POLL)
        self._unstarted.clear()
        return await super().conclude(use, keeping=keeping)

    def _fail(self, error: Error) -> None:
        if (context := self._transacted) is not None:
            self.strand.post(Errand(lambda: context.fail(error)))


async def hand_over(strand: Strand, errand: Errand[Offer | None], check: Callable[[], object] = bool) -> Message | None:
    """No await comes between this and the receiver, so either that has the message or the consumer has it back."""
    try:
        offer = await finish(errand, Errand.call_off)
        check()
    except BaseException:
        strand.post(Errand(lambda: errand.error or (errand.result and errand.result.decline())))
        raise
    if offer is None:
        return None
    if (acknowledger := offer.acknowledger) is not None:
        strand.post(Errand(lambda: acknowledger.acknowledge(offer.message)))
    return offer.message
