"""Keeps Django's view of its connection in step with a global transaction."""

import contextlib
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from django import db

from pyxams.contrib._savepoints import Savepoints
from pyxams.contrib.django import _celery
from pyxams.contrib.django._links import Borrowed
from pyxams.databases.resource import DatabaseResource
from pyxams.errors import Error, TransactionStateError
from pyxams.manager.log import records
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions import current, enlisting
from pyxams.manager.transactions.managed import Level, ManagedTransaction

_SAVEPOINT = re.compile(r'(SAVEPOINT|RELEASE SAVEPOINT|ROLLBACK TO SAVEPOINT) "(\w+)"')


class Following(ABC):
    """A follower of the transaction, and the wrapper through which each of Django's statements passes."""

    def __init__(self, managed: ManagedTransaction, connection: Any) -> None:
        self.alias: str = connection.alias
        self.thread = threading.get_ident()
        # An error in an on_commit hook is to reach the caller of atomic, as it does in Django.
        self.defers_hooks = False
        # Called last of all, once the connection is Django's again.
        self.afterwards: Callable[[], None] | None = None
        self._managed = managed
        self._connection = connection
        self._savepoints = Savepoints(managed)
        self._hooks_before: dict[Level, int] = {managed.top: len(connection.run_on_commit)}
        self._hooks: list[Any] = []
        connection.execute_wrappers.insert(0, self)
        # close_old_connections() takes a connection that is in a transaction for one that was left in it.
        connection.close_if_unusable_or_obsolete = lambda: None
        managed.followers = [*managed.followers, self]

    def __call__(self, execute: Callable[..., Any], sql: Any, params: Any, many: bool, context: Any) -> Any:
        text = sql if isinstance(sql, str) else ""
        if match := _SAVEPOINT.fullmatch(text):
            return self._move(*match.groups())
        if current.of(self._managed.site) is not self._managed:
            raise TransactionStateError(
                f"Django's connection is in transaction {self._managed.id}, which is not current"
            )
        return self._run(text, execute, sql, params, many, context)

    def was_told_to_roll_back(self) -> bool:
        """After set_rollback(True) Django rolls back in silence. An error that was swallowed is worth raising."""
        return bool(self._connection.needs_rollback) and self._managed.veto() is None and not self._has_failed()

    def release_savepoints(self) -> None:
        """One made by hand may be left open, as in SQL. A fault in it is then the whole transaction's."""
        with contextlib.suppress(Exception), self._managed.dooming():
            self._savepoints.release_all()

    def flush(self) -> None:
        """Django holds back nothing but its hooks."""
        managed, hooks = self._managed, self._connection.run_on_commit
        if hooks and managed.claimant is not None and len(managed.levels) == 1 and not managed.top.fault():
            _celery.send_now(hooks, self._hooks_before[managed.top], managed)

    def enter(self, child: Level) -> None:
        self._hooks_before[child] = len(self._connection.run_on_commit)

    def leave(self, child: Level, *, keep: bool) -> None:
        count = self._hooks_before.pop(child)
        if not keep:
            del self._connection.run_on_commit[count:]
            if not self._connection.closed_in_transaction:
                self._connection.needs_rollback = False
                self._forgive()

    def has_callbacks(self) -> bool:
        return bool(self._connection.run_on_commit)

    def finish(self, status: str) -> None:
        connection = self._connection
        # If the manager closes, another thread gets here. The wrapper then refuses all work until the block is left.
        if self.thread != threading.get_ident():
            return
        try:
            if self in connection.execute_wrappers:
                connection.execute_wrappers.remove(self)
                del connection.close_if_unusable_or_obsolete
                self._end(status)
            if self._hooks and not self.defers_hooks:
                connection.run_on_commit, self._hooks = self._hooks, []
                connection.run_and_clear_commit_hooks()
        finally:
            if self.afterwards is not None:
                self.afterwards()

    @abstractmethod
    def _run(self, text: str, execute: Callable[..., Any], *arguments: Any) -> Any: ...

    @abstractmethod
    def _has_failed(self) -> bool: ...

    @abstractmethod
    def _forgive(self) -> None:
        """The child in which a statement may have failed has been undone."""

    @abstractmethod
    def _end(self, status: str) -> None:
        """Leave Django's block, and put the hooks that are due in `_hooks`."""

    def _move(self, verb: str, name: str) -> None:
        """Django's savepoints become children, so that a plain nested atomic undoes its messages too."""
        if verb == "SAVEPOINT":
            self._savepoints.create(name)
        elif verb == "RELEASE SAVEPOINT":
            self._savepoints.release(name)
        else:
            try:
                self._savepoints.roll_back_to(name)
            except Error as error:
                # On this, Django marks the enclosing block and lets the block's own error through.
                raise db.OperationalError(str(error)) from error


class AsLastResource(Following):
    def __init__(self, managed: ManagedTransaction, resource: NamedDatabase, connection: Any) -> None:
        self._database = Borrowed(resource.database.url, resource.database.timeout, connection)
        try:
            self._branch = enlisting.database(managed, resource, DatabaseResource(self._database))
        except BaseException:
            self._database.end()
            raise
        # COPY and the driver's own cursors go round the wrapper.
        self._branch.used = True
        super().__init__(managed, connection)

    def _run(self, text: str, execute: Callable[..., Any], *arguments: Any) -> Any:
        return self._branch.statement(text, execute, *arguments)

    def _has_failed(self) -> bool:
        branch = self._branch
        return bool(branch.last_error or branch.doom) or not branch.link.is_open()

    def _forgive(self) -> None:
        self._branch.last_error = None

    def _end(self, status: str) -> None:
        connection = self._connection
        # The rows are committed whatever became of the other branches.
        committed = any(
            each.inspector is self._branch and each.outcome == records.COMMITTED for each in self._managed.branches
        )
        self._hooks = connection.run_on_commit if committed and status != records.ROLLED_BACK else []
        connection.run_on_commit = []
        with contextlib.suppress(db.Error):
            self._database.end()


class InTestCase(Following):
    """A TestCase's transaction never commits. So the rows go in a savepoint, which follows the brokers' outcome."""

    def __init__(self, managed: ManagedTransaction, connection: Any) -> None:
        self._failure: Exception | None = None
        self._block = db.transaction.atomic(connection.alias)
        self._block.__enter__()
        self._depths = len(connection.savepoint_ids), len(connection.atomic_blocks)
        super().__init__(managed, connection)

    def flush(self) -> None:
        if self._failure is not None or self._connection.needs_rollback:
            cause = self._failure or "its block was marked for rollback"
            raise TransactionStateError(f"a statement failed in Django's database: {cause}") from self._failure
        super().flush()

    def enter(self, child: Level) -> None:
        self._own(f"SAVEPOINT pyxams_{id(child)}")
        super().enter(child)

    def leave(self, child: Level, *, keep: bool) -> None:
        super().leave(child, keep=keep)
        self._own(f"{'RELEASE' if keep else 'ROLLBACK TO'} SAVEPOINT pyxams_{id(child)}")

    def _run(self, text: str, execute: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return execute(*arguments)
        except Exception as error:
            self._failure = self._failure or error
            raise

    def _has_failed(self) -> bool:
        return self._failure is not None

    def _forgive(self) -> None:
        self._failure = None

    def _end(self, status: str) -> None:
        connection = self._connection
        del connection.savepoint_ids[self._depths[0] :], connection.atomic_blocks[self._depths[1] :]
        connection.needs_rollback = status != records.COMMITTED
        self._block.__exit__(None, None, None)

    def _own(self, sql: str) -> None:
        with self._connection.wrap_database_errors:
            self._connection.connection.execute(sql)
