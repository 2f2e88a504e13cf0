"""`atomic`, and joining Django's connection to a global transaction."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

from django import db

from pyxams.calls import Block
from pyxams.contrib.django import _settings
from pyxams.contrib.django._following import AsLastResource, Following, InTestCase
from pyxams.errors import TransactionStateError, UsageError
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions.transaction import Transaction, level_of


def atomic(function: Callable[..., Any] | None = None, /, *, timeout: float | None = None) -> Any:
    """A block or a decorator like Django's own, that covers the manager's sessions too.

    Inside another, or inside any transaction of `manager()`, it is a savepoint.

    `timeout` limits an outermost one. A commit that fails, as on a deferred constraint, raises `CannotCommitError`, and
    so does a database error that was caught with no nested block around it. In a transaction that `manager()` began,
    the first `atomic` joins the ORM to it until it ends; ORM calls before that commit by themselves.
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


def join(transaction: Transaction) -> Following:
    """Make this thread's connection the last resource of the transaction, for as long as that lasts."""
    managed = level_of(transaction).managed
    for follower in managed.followers:
        if isinstance(follower, Following):
            if follower.thread != threading.get_ident():
                raise TransactionStateError(f"transaction {managed.id} has the Django connection of another thread")
            return follower
    name = _settings.alias()
    connection, resource = db.connections[name], managed.site.resources.get(name)
    _check_outside(connection)
    if len(managed.levels) > 1 or id(resource) in managed.enlisted:
        raise TransactionStateError(f"atomic must come before any child transaction, and before connection({name!r})")
    if connection.in_atomic_block:
        return InTestCase(managed, connection)
    if not isinstance(resource, NamedDatabase):
        raise TransactionStateError("no other thread sees a TestCase's rows; use TransactionTestCase")
    return AsLastResource(managed, resource, connection)


def _check_outside(connection: Any) -> None:
    if _settings.is_in_test_case(connection, -1):
        return
    if connection.in_atomic_block or not (connection.autocommit or connection.connection is None):
        raise TransactionStateError(
            "pyxams's atomic must be the outermost one, since it commits; with ATOMIC_REQUESTS mark the view "
            "non_atomic_requests"
        )
