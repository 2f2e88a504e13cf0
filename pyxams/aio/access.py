"""How the session that tasks see reaches a blocking one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any, TypeVar

from pyxams.aio.awaiting import Work
from pyxams.aio.hosting import Venue
from pyxams.aio.strand import Errand, Strand, finish
from pyxams.calls import NotRunError
from pyxams.client.consumer import Consumer, Offer
from pyxams.client.session import Session
from pyxams.manager.commit.states import Status
from pyxams.message.message import Message

_T = TypeVar("_T")

Use = Callable[[Session], _T]


class Access(ABC):
    strand: Strand
    # Of the local transaction.
    status = Status.ACTIVE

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
    def adopt(self, consumer: Consumer, listeners: Venue | None) -> None:
        """It is to be closed with the session."""

    @abstractmethod
    async def close(self, *, cancelled: bool) -> None: ...

    def allows_local(self) -> bool:
        return False

    def spell(self) -> AbstractAsyncContextManager[None]:
        """Around the body of a block or a listener. The tasks that it starts get no work done after it."""
        return nullcontext()

    def enlisted(self) -> Session:
        """The one that sends, for the thread of a manager's transaction."""
        return self.session()

    async def settle(self) -> NotRunError | None:
        """Before a commit: see to the calls that are under way. Gives the error if one was never awaited."""
        return None

    async def call(self, use: Use[_T]) -> _T:
        return await self.strand.run(lambda: use(self.session()), Errand.call_off)

    async def conclude(self, use: Use[_T], *, keeping: bool) -> _T:
        """End the work that is under way. With `keeping`, that is by a commit, a vote or an acknowledgement."""
        return await self.strand.run(lambda: use(self.session()))


async def hand_over(strand: Strand, errand: Errand[Offer | None], check: Callable[[], object]) -> Message | None:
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
