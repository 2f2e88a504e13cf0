"""`atomic`, and what keeps Django's view of its connection in step with the global transaction."""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

from django import db

from pyxams.calls import Block
from pyxams.contrib._savepoints import Savepoints
from pyxams.contrib.django import _settings
from pyxams.contrib.django._links import Borrowed
from pyxams.databases.resource import DatabaseResource
from pyxams.errors import Error, TransactionStateError, UsageError
from pyxams.manager.log import records
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions import current, enlisting
from pyxams.manager.transactions.managed import Level, ManagedTransaction
from pyxams.manager.transactions.transaction import Transaction, level_of

_SAVEPOINT = re.compile(r'(SAVEPOINT|RELEASE SAVEPOINT|ROLLBACK TO SAVEPOINT) "(\w+)"')


def atomic(function: Callable[..., Any] | None = None, /, *, timeout: float | None = None) -> Any:
    """A block or a decorator like Django's own, that covers the manager's sessions too.

    Inside another, or inside any transaction of `manager()`, it is a savepoint.
    """
    block = Block(functools.partial(_block, timeout))
    if function is not None and not callable(function):
        raise UsageError("atomic takes no alias; its database is PYXAMS['DATABASE']")
    return block if function is None else block(function)


@contextlib.contextmanager
def _block(timeout: float | None) -> Iterator[Transaction]:
    tm = _settings.manager()
    if (outer := tm.current()) is not None:
        with db.transaction.atomic(join(outer).alias):
            yield tm.current() or outer
        return
    # Before the transaction begins, so that this mistake costs nothing.
    _check_outside(db.connections[_settings.alias()])
    joined = None
    try:
        with tm.transaction(timeout) as transaction:
            joined = join(transaction)
            joined.defers_hooks = True
            yield transaction
            if joined.was_told_to_roll_back():
                transaction.rollback()
            else:
                joined.release_savepoints()
    finally:
        if joined is not None:
            joined.defers_hooks = False
            joined.finish(transaction.status)


def join(transaction: Transaction) -> "_Joined":
    """Make this thread's connection the last resource of the transaction, for as long as that lasts."""
    managed = level_of(transaction).managed
    for follower in managed.followers:
        if isinstance(follower, _Joined):
            if follower.thread != threading.get_ident():
                raise TransactionStateError(f"transaction {managed.id} has the Django connection of another thread")
            return follower
    name = _settings.alias()
    connection, resource = db.connections[name], managed.site.resources[name]
    _check_outside(connection)
    if len(managed.levels) > 1 or id(resource) in managed.enlisted:
        raise TransactionStateError(f"atomic must come before any child transaction, and before connection({name!r})")
    assert isinstance(resource, NamedDatabase)
    return _Joined(managed, resource, connection)


def _check_outside(connection: Any) -> None:
    if connection.in_atomic_block or not (connection.autocommit or connection.connection is None):
        raise TransactionStateError(
            "pyxams's atomic must be the outermost one, since it commits; with ATOMIC_REQUESTS mark the view "
            "non_atomic_requests, and in tests use TransactionTestCase"
        )


class _Joined:
    """A follower of the transaction, and the wrapper through which each of Django's statements passes."""

    def __init__(self, managed: ManagedTransaction, resource: NamedDatabase, connection: Any) -> None:
        self.alias: str = connection.alias
        self.thread = threading.get_ident()
        # An error in an on_commit hook is to reach the caller of atomic, as it does in Django.
        self.defers_hooks = False
        self._managed = managed
        self._connection = connection
        self._savepoints = Savepoints(managed)
        self._hooks_before: dict[Level, int] = {}
        self._hooks: list[Any] = []
        self._database = Borrowed(resource.database.url, resource.database.timeout, connection)
        try:
            self._branch = enlisting.database(managed, resource, DatabaseResource(self._database))
        except BaseException:
            self._database.end()
            raise
        # COPY and the driver's own cursors go round the wrapper.
        self._branch.used = True
        connection.execute_wrappers.insert(0, self)
        managed.followers = [*managed.followers, self]

    def __call__(self, execute: Callable[..., Any], sql: Any, params: Any, many: bool, context: Any) -> Any:
        text = sql if isinstance(sql, str) else ""
        if match := _SAVEPOINT.fullmatch(text):
            return self._move(*match.groups())
        if current.of(self._managed.site) is not self._managed:
            raise TransactionStateError(
                f"Django's connection is in transaction {self._managed.id}, which is not current"
            )
        return self._branch.statement(text, execute, sql, params, many, context)

    def was_told_to_roll_back(self) -> bool:
        """After set_rollback(True) Django rolls back in silence. An error that was swallowed is worth raising."""
        connection, branch = self._connection, self._branch
        trouble = branch.last_error or branch.doom or self._managed.veto()
        return bool(connection.needs_rollback) and trouble is None and branch.link.is_open()

    def release_savepoints(self) -> None:
        """One made by hand may be left open, as in SQL. A fault in it is then the whole transaction's."""
        with contextlib.suppress(Exception), self._managed.dooming():
            self._savepoints.release_all()

    def flush(self) -> None:
        """Django holds nothing back."""

    def enter(self, child: Level) -> None:
        self._hooks_before[child] = len(self._connection.run_on_commit)

    def leave(self, child: Level, *, keep: bool) -> None:
        count = self._hooks_before.pop(child)
        if not keep:
            del self._connection.run_on_commit[count:]
            if not self._connection.closed_in_transaction:
                self._connection.needs_rollback = False
                self._branch.last_error = None

    def has_callbacks(self) -> bool:
        return bool(self._connection.run_on_commit)

    def finish(self, status: str) -> None:
        connection = self._connection
        # If the manager closes, another thread gets here. The wrapper then refuses all work until the block is left.
        if self.thread != threading.get_ident():
            return
        if self in connection.execute_wrappers:
            connection.execute_wrappers.remove(self)
            # The rows are committed whatever became of the other branches.
            committed = any(
                each.inspector is self._branch and each.outcome == records.COMMITTED for each in self._managed.branches
            )
            self._hooks = connection.run_on_commit if committed and status != records.ROLLED_BACK else []
            connection.run_on_commit = []
            with contextlib.suppress(db.Error):
                self._database.end()
        if self._hooks and not self.defers_hooks:
            connection.run_on_commit, self._hooks = self._hooks, []
            connection.run_and_clear_commit_hooks()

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
