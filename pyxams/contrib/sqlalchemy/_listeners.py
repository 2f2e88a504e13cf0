"""An engine's "connect" listeners, SQLAlchemy's own among them, run once for each of the manager's real connections."""

# mypy: allow-untyped-calls

import functools
import threading
import warnings
import weakref
from collections.abc import Callable
from typing import Any

from sqlalchemy import Engine
from sqlalchemy.pool.base import _ConnectionRecord

from pyxams.calls import ran
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.guard import GuardedConnection
from pyxams.databases.link import DatabaseLink

Listener = Callable[[Any, Any], object]


class Listeners:
    def __init__(self, engine: Engine) -> None:
        # What they have put in their connection's record, for the listeners of other events to find.
        self.info: dict[Any, Any] = {}
        self._ever: list[Listener] = []
        self._engine = engine
        # Those that each link has had for good, and those that a branch has had until it ends.
        self._served: weakref.WeakKeyDictionary[DatabaseLink | DatabaseBranch, list[Listener]] = (
            weakref.WeakKeyDictionary()
        )
        # The dialect must know the database before any other thread goes on.
        self._first = threading.RLock()

    def have_all_run(self) -> bool:
        return all(each in self._ever for each in self._due())

    def before_branch(self, link: DatabaseLink) -> None:
        """As SQLAlchemy does it: on the driver's connection, outside any transaction."""
        if due := self._due(link):
            link.configure(functools.partial(self._call, due))
            self._served.setdefault(link, []).extend(due)

    def in_branch(self, branch: DatabaseBranch) -> None:
        """For an engine or a listener that is newer than the branch. A rollback may undo it, so it is not for good."""
        if due := self._due(branch.link, branch):
            self._call(due, _Unending(lambda: branch, branch.database.driver))
            self._served.setdefault(branch, []).extend(due)

    def _due(self, *subjects: DatabaseLink | DatabaseBranch) -> list[Listener]:
        due = list(self._engine.pool.dispatch.connect)
        for subject in subjects:
            if due and (served := self._served.get(subject)):
                due = [each for each in due if each not in served]
        return due

    def _call(self, listeners: list[Listener], connection: Any) -> None:
        pool = self._engine.pool
        record = _ConnectionRecord(pool, connect=False)
        record.dbapi_connection = connection

        def call(listeners: list[Listener]) -> None:
            for listener in listeners:
                ran(listener(connection, record), "an SQLAlchemy connect listener")
            self.info |= record.info
            self._ever += [each for each in listeners if each not in self._ever]

        with self._first:
            if not self._ever:
                if self._engine.dialect.dispatch.do_connect:
                    warnings.warn(
                        "pyxams makes the connections, so do_connect never runs; use its connect hook", stacklevel=1
                    )
                call([*pool.dispatch.first_connect, *listeners])
                return
        call(listeners)


class _Unending(GuardedConnection):
    """A listener may end the transaction that it believes to be its own."""

    __slots__ = ()

    def commit(self) -> None:
        """The global transaction decides."""

    rollback = commit
