"""A manager's brokers, as its tasks reach them.

Sends go by the session of the transaction's thread. A consumer outlives transactions and their threads, so all
consumers of a broker are on one further session, which is in a transaction only for the length of a call.
"""

import asyncio
import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from pyxams import waits
from pyxams.aio import visits
from pyxams.aio.access import Access, Use, hand_over
from pyxams.aio.awaiting import Work, breath
from pyxams.aio.hosting import Venue
from pyxams.aio.strand import Strand
from pyxams.aio.visits import Finder, Visit
from pyxams.client.consumer import Consumer, Offer, has_closed
from pyxams.client.session import Session
from pyxams.databases.standstill import running_loop
from pyxams.errors import ConnectionLostError, Error
from pyxams.manager.commit.states import BranchState
from pyxams.manager.manager import runtime_of
from pyxams.manager.resources.brokers import NamedBroker, PooledSession
from pyxams.manager.transactions import enlisting
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.message.message import Message

_T = TypeVar("_T")


class ManagedAccess(Access):
    def __init__(self, finder: Finder, name: str) -> None:
        self._finder, self._find = finder, finder.visit
        self._broker = enlisting.broker(runtime_of(finder.manager), name)
        self._consumers: list[Consumer] = []

    @functools.cached_property
    def strand(self) -> Strand:  # type: ignore[override]
        return Strand()

    def session(self) -> Session:
        return self._broker.shared().session

    def enlisted(self) -> Session:
        return self._finder.manager.session(self._broker.name)

    def adopt(self, consumer: Consumer, listeners: Venue | None) -> None:
        self._consumers = [*(each for each in self._consumers if not has_closed(each)), consumer]

    def expect(self, name: str, work: Work[Any]) -> Any:
        return visits.expect(self._find, name, work) if running_loop() else work()

    async def send(self, use: Use[None]) -> None:
        if self._finder.on_this_thread():
            return use(self.enlisted())
        visit = self._find()
        visit.check()
        if self._broker.name in visit.lodging.receivers:
            # One branch, where two would cost a vote.
            await visit.work(lambda: self._by_shared(visit.managed, use))
        elif not visit.strand.if_idle(lambda: _send_at_once(visit, self._broker, use)):
            await visit.work(lambda: use(self.enlisted()))
        # After the send, so that those of a `gather` keep their order.
        elif breath.is_due():
            try:
                await asyncio.sleep(0)
            except asyncio.CancelledError:
                visit.abandon()
                raise
        return None

    async def take(self, offer: Callable[[], Offer | None]) -> Message | None:
        visit = self._find()
        errand = visit.begin(lambda: self._by_shared(visit.managed, lambda _: offer()))
        visit.lodging.receivers.add(self._broker.name)
        try:
            return await hand_over(visit.strand, errand, visit.check_current)
        finally:
            del visit.errands[errand]

    async def close(self, *, cancelled: bool) -> None:
        await self.strand.run(lambda: list(map(Consumer.close, self._consumers)))

    def _by_shared(self, managed: ManagedTransaction, use: Use[_T]) -> _T:
        with managed.dooming():
            _take_turn((pooled := self._broker.shared()).turn)
        try:
            return use(pooled.session)
        finally:
            try:
                if (branch := managed.enlisted.get(id(pooled.xa))) is not None:
                    # A branch that can only roll back says so again at the vote.
                    with contextlib.suppress(Error):
                        branch.end()
            finally:
                pooled.turn.release()


def _take_turn(turn: threading.Lock) -> None:
    """Its holder's own wait is bounded."""
    while not turn.acquire(timeout=waits.sliced(1.0)):
        if waits.is_called_off():
            raise ConnectionLostError("the wait for the broker was cancelled")


def _send_at_once(visit: Visit, broker: NamedBroker, use: Use[None]) -> bool:
    """A send is kept until the commit, so one by a session that is already at work needs no thread."""
    managed, pooled = visit.managed, broker.session_of(visit.strand.thread)
    if pooled is None or not managed.lock.acquire(blocking=False):
        return False
    try:
        if not _is_at_work(managed, pooled):
            return False
        managed.check_working()
        if managed.own_work is not None:
            managed.admit(broker.name)
        return pooled.xa.send_at_once(lambda: use(pooled.session), managed.own_work)
    finally:
        managed.lock.release()


def _is_at_work(managed: ManagedTransaction, pooled: PooledSession) -> bool:
    branch = managed.enlisted.get(id(pooled.xa))
    return managed.own_work is not None or (branch is not None and branch.state is BranchState.ACTIVE)
