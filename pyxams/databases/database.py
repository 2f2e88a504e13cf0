"""A database, with its connections and the branches that this process has in it."""

import contextlib
import functools
import logging
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from pyxams.databases import standstill
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.deadlines import deadlines
from pyxams.databases.link import DatabaseLink, NoAnswerError, RefusedError
from pyxams.databases.pool import Pool, PoolLimits
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, Error, UsageError
from pyxams.xa.xid import Xid

logger = logging.getLogger("pyxams.manager")

_T = TypeVar("_T")

_UNCLAIMED = 0.1
_SEEK_AGAIN = 60.0

# Not a WeakSet, which cannot be read while another thread adds to it.
_databases: "set[weakref.ref[Database]]" = set()
_forking: "list[Database]" = []
_one_fork = threading.Lock()


def _dialect(kind: str) -> Any:
    try:
        if kind == "postgresql":
            from pyxams.databases.postgresql import PostgresLink

            return PostgresLink
        if kind == "mysql":
            from pyxams.databases.mysql import MysqlLink

            return MysqlLink
    except ImportError as error:
        raise UsageError(f"{kind} needs its driver; install pyxams with the extra [{kind}] ({error})") from None
    from pyxams.databases.sqlite import SqliteLink

    return SqliteLink


class Database:
    """Connects only when asked. A `private` one runs nothing but our own statements."""

    def __init__(
        self, url: DatabaseUrl, *, timeout: float = 30.0, private: bool = False, limits: PoolLimits | None = None
    ) -> None:
        self.url = url
        self.branches: dict[Xid, DatabaseBranch] = {}
        # Whether the last branch that was asked to prepare had written, and did.
        self.voted_yes = False
        self.timeout = timeout
        self._private = private
        self._dialect = _dialect(url.kind)
        self._dialect.check(url)
        self.driver: type = self._dialect.driver
        # Whether its branches prepare, and so should leave a trace in pyxams_commits.
        self.traces_commits = False
        # Each is called with a link before its branch begins, and configures it if it has not yet.
        self.setups: Iterable[Callable[[DatabaseLink], None]] = ()
        self._warned = False
        self.pool = Pool(url, self.connect, limits or PoolLimits())
        # By thread, a link that has begun its next transaction. It stays lent meanwhile.
        self._ahead: dict[int, DatabaseLink] = {}
        self._lock = self.pool.lock
        self._returned = threading.Condition(self._lock)
        self._quiescing = False
        self._borrowers: set[int] = set()
        # Of the store that the newest connection found, if that is known.
        self.identity = ""
        self._can_prepare = False
        self._closed = False
        _databases.add(weakref.ref(self, _databases.discard))

    def __repr__(self) -> str:
        return f"<Database {self.url}>"

    def connect(self) -> DatabaseLink:
        if self._closed:
            raise ConnectionLostError(f"the connections to {self.url} have been closed")
        link: DatabaseLink = self._dialect(self.url, self.timeout, private=self._private)
        # Links to a store that the URL no longer leads to are dropped, so that all answers come from one store.
        self.identity, self._can_prepare = link.identity, link.can_prepare
        return link

    def can_prepare(self) -> bool:
        """As the newest connection found it."""
        if not self.identity:
            self.give_back(self.take())
        return self._can_prepare

    def take(self, patience: float | None = None) -> DatabaseLink:
        """For a transaction that has `patience` seconds left, or else for one request."""
        with self._lock:
            link = self._ahead.pop(threading.get_ident(), None)
        if link is not None:
            if self._is_sound(link):
                return link
            link.close()
        return self.pool.take(patience, self._is_sound)

    def refuse_standstill(self) -> None:
        """Before any write to SQLite, which has one lock for all."""
        loop = self.url.kind == "sqlite" and standstill.running_loop()
        if loop and self.held_on(loop, f"sqlite:{self.url.database}"):
            raise standstill.refusal(self.url)

    def begin(self, link: DatabaseLink, xid: Xid, patience: float, *, prepares: bool) -> None:
        self.refuse_standstill()
        for setup in self.setups:
            setup(link)
        seek = prepares and self.traces_commits and link.can_prepare and link.commits is None
        if seek := seek and time.monotonic() - link.sought > _SEEK_AGAIN:
            link.sought = time.monotonic()
            with contextlib.suppress(RefusedError):
                link.find_commits()
        link.begin(xid, patience)
        if seek and link.commits is None and not link.may_be_read_only and not self._warned:
            self._warned = True
            logger.warning(
                "this user cannot make or write the table pyxams_commits in %s. Without it, the database cannot show "
                "that a branch outlived a restart or a restore; pyxams doctor gives the SQL",
                self.url,
            )

    def held_on(self, loop: object, identity: str) -> list[DatabaseLink]:
        """The links to that store in which the loop's tasks are at work, under any manager."""
        branches = [each for database in _every() for each in list(database.branches.values())]
        working = (each for each in branches if loop in (each.loop, each.awaited_on) and each.active and not each.doom)
        return [each.link for each in working if each.link.identity == identity]

    def forget_facts(self) -> None:
        """The server is not as its connections found it."""
        self.identity = ""
        self.drop_idle()

    def give_back(self, link: DatabaseLink) -> None:
        if link.closed or self._closed or not link.is_reusable():
            link.close()
        elif (thread := link.ahead_for) is not None:
            if self.pool.waiting or self._ahead.setdefault(thread, link) is not link:
                self._end_ahead(link)
            else:
                deadlines.set(link, time.monotonic() + _UNCLAIMED, functools.partial(self._fall_back, thread, link))
            return
        self.pool.give_back(link, keep=not link.closed)

    def once(self, request: Callable[[DatabaseLink], _T]) -> _T:
        """Lend a link to `request`, with no second try."""
        link, loan, thread = None, 0, threading.get_ident()
        try:
            with self._lock:
                self._borrowers.add(thread)
            link = self.take()
            loan = link.loans
            try:
                return request(link)
            finally:
                self.give_back(link)
        except BaseException as error:
            if isinstance(error, NoAnswerError):
                self.drop_idle()
            elif link is not None and not isinstance(error, Error):
                self.pool.write_off(link, loan)
            raise
        finally:
            with self._lock:
                self._borrowers.discard(thread)
                if self._quiescing:
                    self._returned.notify_all()

    def ask(self, question: Callable[[DatabaseLink], _T]) -> _T:
        """Run what may safely run twice, since an idle connection may have died unnoticed."""
        if self.pool.idle or self._ahead:
            with contextlib.suppress(NoAnswerError):
                return self.once(question)
        return self.once(question)

    def drop_idle(self) -> None:
        with self._lock:
            while self._ahead:
                self._ahead.popitem()[1].close()
            self.pool.drop_idle()

    def close(self) -> None:
        """Prepared branches stay in the database. The others roll back."""
        self._closed = True
        for branch in list(self.branches.values()):
            with branch.lock:
                branch.discard()
        self.drop_idle()

    def _is_sound(self, link: DatabaseLink) -> bool:
        return link.identity == self.identity and link.is_reusable() and not link.has_hung_up()

    def _fall_back(self, thread: int, link: DatabaseLink) -> None:
        """The work for which the link began a transaction has not come."""
        with self._lock:
            if self._ahead.get(thread) is not link:
                return
            del self._ahead[thread]
        self._end_ahead(link)

    def _end_ahead(self, link: DatabaseLink) -> None:
        with contextlib.suppress(Error):
            link.fall_back()
        self.give_back(link)

    def quiesce(self) -> None:
        self._lock.acquire()
        self._quiescing = True
        self._returned.wait_for(lambda: not self._borrowers, 5)
        self._quiescing = False
        self.drop_idle()


def _every() -> list[Database]:
    return [database for each in _databases.copy() if (database := each())]


def _before_fork() -> None:
    """With an SQLite file open across a fork, the child believes that it holds locks which it does not."""
    _one_fork.acquire()
    for database in _every():
        if database.url.kind == "sqlite":
            database.quiesce()
            _forking.append(database)


def _after_fork() -> None:
    while _forking:
        _forking.pop().pool.lock.release()
    _one_fork.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
