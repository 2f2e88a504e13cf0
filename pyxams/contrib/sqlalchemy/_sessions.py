"""Keeps every ORM session on one of our engines in step with the global transaction that it works in."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Engine, event
from sqlalchemy.orm import Session, SessionTransaction

from pyxams.contrib.sqlalchemy._engine import Joined, discarded, for_child
from pyxams.errors import Error, TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.manager.log import records
from pyxams.manager.transactions.managed import Level, ManagedTransaction

_KEY = "pyxams.follower"
# A flush can make more changes, through events. SQLAlchemy's own commit has the same limit.
_FLUSHES = 100
# The collector can end a session anywhere.
_listing = threading.RLock()


def listen() -> None:
    """A session that only adds objects touches no engine before it flushes, so it has to be caught at its start."""
    event.listen(Session, "after_transaction_create", _created)
    event.listen(Session, "after_begin", lambda session, _, connection: _follow(session, connection.engine))
    event.listen(Session, "after_rollback", _rolled_back)
    event.listen(Session, "after_transaction_end", _ended)


def _created(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None:
        binds: Any = getattr(session, "binds", None) or getattr(session, "_Session__binds", {})
        try:
            for bind in filter(None, (session.bind, *binds.values())):
                _follow(session, bind.engine)
        except Error:
            transaction.close()
            raise


def _follow(session: Session, engine: Engine) -> None:
    if isinstance(engine.dialect, Joined):
        managed = engine.dialect.managed()
        if (follower := session.info.get(_KEY)) is None:
            # A loop must not wait for that lock, and its tasks are turned away before the commit begins.
            with contextlib.nullcontext() if managed.lodging else managed.lock, _listing:
                managed.check_working()
                follower = session.info[_KEY] = _Follower(session, managed)
                managed.followers = [*managed.followers, follower]
        elif follower.managed is not managed:
            raise TransactionStateError(f"this session is at work in another transaction, {follower.managed.id}")
        follower.engines.add(engine)


def _rolled_back(session: Session) -> None:
    if (follower := session.info.get(_KEY)) and not session.in_nested_transaction():
        follower.check_nothing_is_dropped()


def _ended(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None and (follower := session.info.pop(_KEY, None)):
        follower.check_nothing_is_dropped()
        with _listing:
            follower.managed.followers = [each for each in follower.managed.followers if each is not follower]


class _Follower:
    """Lasts as long as the session's own transaction."""

    def __init__(self, session: Session, managed: ManagedTransaction) -> None:
        self.managed = managed
        self.engines: set[Engine] = set()
        self._session = session
        self._children: dict[Level, SessionTransaction] = {}
        self._quiet = False
        # close() replaces these and leaves them full, and no event tells what it dropped.
        self._pending = (session._new, session._deleted, session.identity_map._modified)  # noqa: SLF001

    def check_nothing_is_dropped(self) -> None:
        if not self._quiet and self.managed.status is Status.ACTIVE and any(self._pending):
            # All that was pending in a parent was flushed when its child began.
            discarded(self.managed.levels[-1], "session")

    def flush(self) -> None:
        session = self._session
        if not session.is_active:
            raise TransactionStateError("a flush of an SQLAlchemy session failed")
        for _ in range(_FLUSHES):
            if not (session.new or session.dirty or session.deleted):
                return
            session.flush()
        raise TransactionStateError(f"an SQLAlchemy session still has changes after {_FLUSHES} flushes")

    def enter(self, child: Level) -> None:
        # The child has a real savepoint. The session's own is there only to put its objects back.
        self._children[child] = self._session.begin_nested()
        token = for_child.set(True)
        try:
            for engine in list(self.engines):
                self._session.connection(bind_arguments={"bind": engine})
        finally:
            for_child.reset(token)

    def leave(self, child: Level, *, keep: bool) -> None:
        nested = self._children.pop(child, None)
        if nested is None and not keep:
            # The session's transaction began inside the child.
            self._quiet = True
            self._session.rollback()
        elif nested is not None and nested in self._open_transactions():
            (nested.commit if keep else nested.rollback)()

    def has_callbacks(self) -> bool:
        return bool(self._session.dispatch.after_commit)

    def finish(self, status: str) -> None:
        self._quiet = True
        if status == records.COMMITTED:
            self._session.commit()
        else:
            self._session.rollback()

    def _open_transactions(self) -> Iterator[SessionTransaction]:
        transaction = self._session.get_nested_transaction()
        while transaction is not None:
            yield transaction
            transaction = transaction.parent
