"""A session of the application's own connection, as its tasks reach it."""

import asyncio
import contextlib
import weakref
from collections.abc import AsyncIterator, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from pyxams.aio.access import Access, Use, hand_over
from pyxams.aio.awaiting import Unstarted, Work, breath
from pyxams.aio.hosting import Venue, close_beside
from pyxams.aio.strand import Errand, Strand
from pyxams.calls import NotRunError
from pyxams.client.consumer import Consumer, Offer
from pyxams.client.context import TransactionContext
from pyxams.client.session import Session, context_of, transacted
from pyxams.errors import Error, TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.message.message import Message

_T = TypeVar("_T")

_POLL = 0.001


@dataclass(slots=True, eq=False)
class _Spell:
    access: "OwnAccess"
    is_over: bool = False


_spells: ContextVar[tuple[_Spell, ...]] = ContextVar("pyxams_spells", default=())


class OwnAccess(Access):
    def __init__(self, session: Session) -> None:
        self.strand = Strand()
        self.listeners: weakref.WeakSet[Venue] = weakref.WeakSet()
        self._session = session
        context = context_of(session)
        self._transacted = context if isinstance(context, TransactionContext) else None
        self._unstarted = Unstarted()
        self._takes = 0

    def session(self) -> Session:
        return self._session

    def adopt(self, consumer: Consumer, listeners: Venue | None) -> None:
        if listeners is not None:
            self.listeners.add(listeners)

    def allows_local(self) -> bool:
        return transacted(self._session).allows_local

    @contextlib.asynccontextmanager
    async def spell(self) -> AsyncIterator[None]:
        _spells.set((spell := _Spell(self), *(each for each in _spells.get() if each.access is not self)))
        try:
            yield
            await self._unstarted.let_start()
        except BaseException:
            self._unstarted.clear()
            raise
        finally:
            spell.is_over = True
            _spells.set(tuple(each for each in _spells.get() if each is not spell))

    def expect(self, name: str, work: Work[Any]) -> Any:
        if self._transacted is None or self._is_late():
            return work()
        return self._unstarted.expect(name, work, self._lose)

    async def send(self, use: Use[None]) -> None:
        def send() -> None:
            self.status = Status.ACTIVE
            use(self._session)

        self._check()
        context = self._transacted
        if not (context and self.strand.if_idle(lambda: context.send_at_once(send))):
            await self.strand.run(send, self._lose)
        # After the send, so that those of a `gather` keep their order.
        elif breath.is_due():
            try:
                await asyncio.sleep(0)
            except asyncio.CancelledError:
                self._lose()
                raise

    async def take(self, offer: Callable[[], Offer | None]) -> Message | None:
        self._check()
        self._takes += 1
        try:
            message = await hand_over(self.strand, self.strand.begin(offer), self._check)
        finally:
            self._takes -= 1
        if message is not None:
            self.status = Status.ACTIVE
        return message

    async def close(self, *, cancelled: bool) -> None:
        await close_beside(self._session.close, [self.strand], list(self.listeners), cancelled=cancelled)

    async def settle(self) -> NotRunError | None:
        await self._unstarted.let_start()
        if complaint := self._unstarted.complaint():
            self._fail(complaint)
        # Another task's receive may yet be cancelled, and its message must not be consumed unseen.
        while self._takes:
            await asyncio.sleep(_POLL)
        return complaint

    async def conclude(self, use: Use[_T], *, keeping: bool) -> _T:
        self._check()
        if keeping:
            await self.settle()
        self._unstarted.clear()
        return await super().conclude(use, keeping=keeping)

    def _is_late(self) -> bool:
        return self._transacted is not None and any(each.is_over and each.access is self for each in _spells.get())

    def _check(self) -> None:
        if self._is_late():
            raise TransactionStateError(
                "this task has outlived the local transaction that started it, and its work would fall into another; "
                "await the task there, or give it a session of its own"
            )

    def _lose(self, errand: Errand[Any] | None = None) -> None:
        if errand is not None:
            errand.call_off()
        if not self._is_late():
            self._fail(TransactionStateError("a call in it was cancelled"))

    def _fail(self, error: Error) -> None:
        if (context := self._transacted) is not None:
            self.status = Status.ACTIVE
            self.strand.post(Errand(lambda: context.fail(error)))
