"""An XAResource, for a transaction manager that is itself written for asyncio."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

from pyxams.aio.access import Access
from pyxams.xa.codes import TMENDRSCAN, TMFAIL, TMNOFLAGS, TMSTARTRSCAN, TMSUCCESS
from pyxams.xa.resource import BranchInfo, XAResource
from pyxams.xa.timeouts import Timed
from pyxams.xa.xid import Xid

_T = TypeVar("_T")


class AsyncXAResource(Timed, ABC):
    """`pyxams.XAResource`, awaited. A call that is cancelled runs to its end, and `find` then tells where it ended."""

    async def start(self, xid: Xid, flags: int = TMNOFLAGS) -> None:
        """Tie the session to a new branch, or to a known one with TMJOIN or TMRESUME."""
        await self._run(lambda xa: self._start(xa, xid, flags))

    async def end(self, xid: Xid, flags: int = TMSUCCESS) -> None:
        """Untie the session: for good, for now (TMSUSPEND), or leaving the branch rollback-only (TMFAIL)."""
        await self._run(lambda xa: xa.end(xid, flags))

    async def prepare(self, xid: Xid) -> int:
        """Vote. XA_OK promises that the branch can commit after any crash; XA_RDONLY means it is finished."""
        return await self._run(lambda xa: xa.prepare(xid))

    async def commit(self, xid: Xid, one_phase: bool = False) -> None:
        """Commit a prepared branch, or an ended one in one phase. After XA_RETRY or XAER_RMFAIL, ask again."""
        await self._run(lambda xa: xa.commit(xid, one_phase))

    async def rollback(self, xid: Xid) -> None:
        """Undo an ended or prepared branch."""
        await self._run(lambda xa: xa.rollback(xid))

    async def forget(self, xid: Xid) -> None:
        """Drop a heuristic outcome. Any other branch stays untouched."""
        await self._run(lambda xa: xa.forget(xid))

    async def recover(self, flags: int = TMSTARTRSCAN | TMENDRSCAN) -> list[Xid]:
        """List every prepared and heuristic branch, or fail: the list is never short."""
        return await self._run(lambda xa: xa.recover(flags))

    async def find(self, xid: Xid) -> BranchInfo | None:
        """Describe a branch, or give None if there certainly is none."""
        return await self._run(lambda xa: xa.find(xid))

    async def is_same_rm(self, other: "AsyncXAResource | XAResource") -> bool:
        """Whether both reach one store, so that either can join or finish the other's branches."""
        return await self._run(lambda xa: xa.is_same_rm(blocking(other)))

    def get_transaction_timeout(self) -> float:
        """The seconds that a new branch has to prepare."""
        return super().get_transaction_timeout()

    def set_transaction_timeout(self, seconds: float) -> bool:
        """Set the timeout of branches started later. 0 restores the default."""
        return super().set_transaction_timeout(seconds)

    def _start(self, xa: XAResource, xid: Xid, flags: int) -> None:
        xa.set_transaction_timeout(self.get_transaction_timeout())
        xa.start(xid, flags)

    @abstractmethod
    def _blocking(self) -> XAResource: ...

    @abstractmethod
    async def _run(self, use: Callable[[XAResource], _T]) -> _T: ...


class SessionResource(AsyncXAResource):
    def __init__(self, access: Access) -> None:
        self._access = access

    async def end(self, xid: Xid, flags: int = TMSUCCESS) -> None:
        await self._access.conclude(lambda session: session.xa_resource.end(xid, flags), keeping=flags != TMFAIL)

    def _blocking(self) -> XAResource:
        return self._access.enlisted().xa_resource

    async def _run(self, use: Callable[[XAResource], _T]) -> _T:
        return await self._access.strand.run(lambda: use(self._access.session().xa_resource))


def blocking(resource: AsyncXAResource | XAResource) -> XAResource:
    """What the core can drive. It may wait."""
    return resource._blocking() if isinstance(resource, AsyncXAResource) else resource  # noqa: SLF001
