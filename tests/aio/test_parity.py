"""The two APIs have the same names and arguments."""

import inspect

import pytest

import pyxams
import pyxams.aio

NEVER_WAIT = {
    "Connection": {"session", "xa_session"},
    "Session": {"producer", "transaction", "xa_resource", "status", "browse"},
    "XAResource": {"get_transaction_timeout", "set_transaction_timeout"},
    "Coordinator": {"get_transaction_timeout", "set_transaction_timeout"},
    "Transaction": {"id", "status", "set_rollback_only", "connection", "session"}
    | {"before_completion", "after_completion"},
    "TransactionManager": {"from_config", "transaction", "current", "set_rollback_only", "session", "connection"}
    | {"coordinator", "handler", "stop"},
}
ONLY_ASYNC = {"Session": {"status"}}
CLASSES = [name for name in pyxams.aio.__all__ if name != "connect"]


def members(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def arguments(function):
    return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize("name", ["connect", "TransactionManager"])
def test_they_are_made_alike(name):
    assert arguments(getattr(pyxams.aio, name)) == arguments(getattr(pyxams, name))


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_has_the_same_members_and_whatever_may_wait_is_awaited(name):
    ours, blocking = getattr(pyxams.aio, name), getattr(pyxams, name)
    assert members(ours) == members(blocking) | ONLY_ASYNC.get(name, set())
    for member in members(blocking):
        if callable(getattr(blocking, member)):
            assert arguments(getattr(ours, member)) == arguments(getattr(blocking, member)), member
    plain = {member for member in members(ours) if not inspect.iscoroutinefunction(getattr(ours, member))}
    assert plain == NEVER_WAIT.get(name, set())
    for protocol in ("enter", "exit", "iter"):
        assert hasattr(ours, f"__a{protocol}__") == hasattr(blocking, f"__{protocol}__")
