"""An SQLAlchemy engine whose connections and sessions work in the current global transaction."""

from typing import TYPE_CHECKING, Any

from pyxams.contrib.sqlalchemy import _sessions
from pyxams.contrib.sqlalchemy._engine import create_engine

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncEngine

    import pyxams.aio

__all__ = ["create_async_engine", "create_engine"]


def create_async_engine(tm: "pyxams.aio.TransactionManager", name: str, **options: Any) -> "AsyncEngine":
    """As `create_engine`, for `AsyncSession` and a manager of `pyxams.aio`.

    In a session's hooks and in `run_sync`, a send is not awaited. The last flush and the `after_commit` hooks of a
    session that you leave open run on the transaction's thread, and not on the loop.
    """
    # Only now, since it needs greenlet.
    from pyxams.contrib.sqlalchemy import _async

    return _async.create(tm, name, options)


_sessions.listen()
