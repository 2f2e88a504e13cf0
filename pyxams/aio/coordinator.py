"""A global transaction of ours as one branch of a superior manager that is written for asyncio."""

from collections.abc import Callable
from typing import TypeVar

from pyxams.aio import boundaries, visits
from pyxams.aio.resource import AsyncXAResource
from pyxams.aio.strand import Strand
from pyxams.aio.transaction import AsyncTransaction, transaction_of
from pyxams.aio.visits import Visit
from pyxams.errors import TransactionStateError
from pyxams.manager.manager import TransactionManager
from pyxams.manager.transactions.managed import Level
from pyxams.manager.transactions.transaction import level_of
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid

_T = TypeVar("_T")


class AsyncCoordinator(AsyncXAResource):
    """Stands for all the resources that a task uses between its `start` and `end`."""

    def __init__(self, manager: TransactionManager) -> None:
        self._manager = manager
        self._inner = manager.coordinator()
        self._visit: Visit | None = None

    async def enlist(self, resource: AsyncXAResource | XAResource) -> None:
        """Add a resource to the branch that the coordinator is in."""
        await self._transaction().enlist(resource)

    async def delist(self, resource: AsyncXAResource | XAResource, flags: int = codes.TMSUCCESS) -> None:
        """End a resource's work. TMFAIL makes the whole branch rollback-only."""
        await self._transaction().delist(resource, flags)

    async def start(self, xid: Xid, flags: int = codes.TMNOFLAGS) -> None:
        if (inside := visits.current(self._manager)) is not None:
            code = codes.XAER_PROTO if inside is self._visit else codes.XAER_OUTSIDE
            raise XAError(code, f"cannot start {xid} inside transaction {inside.managed.id}")

        def begin() -> Level:
            self._inner.start(xid, flags)
            transaction = self._manager.current()
            assert transaction is not None
            return level_of(transaction)

        self._visit = await boundaries.enter(self._manager, begin, lambda *_: self._inner.end(xid, codes.TMFAIL))
        boundaries.adopt(self._visit)

    async def end(self, xid: Xid, flags: int = codes.TMSUCCESS) -> None:
        if (visit := self._visit) is None or visit.is_over or visit.managed.superior != xid:
            await super().end(xid, flags)
            return
        undo = None if flags == codes.TMFAIL else lambda _: self._inner.end(xid, codes.TMFAIL)
        await boundaries.conclude(visit.level, lambda: self._inner.end(xid, flags), undo, by_hand=True)

    async def identity(self) -> str:
        """Equal for coordinators of one name on one log, of which each can finish the others' branches."""
        return await Strand().run(self._inner.identity)

    def get_transaction_timeout(self) -> float:
        return self._inner.get_transaction_timeout()

    def set_transaction_timeout(self, seconds: float) -> bool:
        return self._inner.set_transaction_timeout(seconds)

    def _transaction(self) -> AsyncTransaction:
        if self._visit is None or self._visit.is_over:
            raise TransactionStateError("the coordinator is in no branch; call start first")
        return transaction_of(self._visit.lodging.visits[-1].level)

    def _blocking(self) -> XAResource:
        return self._inner

    async def _run(self, use: Callable[[XAResource], _T]) -> _T:
        return await Strand().run(lambda: use(self._inner))
