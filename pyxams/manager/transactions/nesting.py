"""A child transaction: a savepoint in each branch that it finds, and the whole of each branch that it starts."""

import contextlib

from pyxams.errors import TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.manager.transactions.managed import Level, ManagedTransaction


def enter(managed: ManagedTransaction) -> Level:
    child = Level(managed, is_child=True)
    try:
        with managed.lock:
            managed.check_working()
            flush(managed)
            for branch in managed.branches:
                child.savepoints[branch] = branch.local.savepoint and branch.local.savepoint(branch.xid)
            for follower in managed.followers:
                follower.enter(child)
            managed.levels.append(child)
    except BaseException as error:
        if child in managed.levels:
            managed.levels.remove(child)
        managed.fail(error)
        raise
    return child


def flush(managed: ManagedTransaction) -> None:
    for follower in managed.followers:
        follower.flush()


def keep(managed: ManagedTransaction) -> None:
    """Hand the innermost child's work to its parent."""
    child = managed.levels.pop()
    child.status = Status.COMMITTED
    managed.levels[-1].before += child.before
    managed.levels[-1].after += child.after
    with managed.dooming():
        for follower in managed.followers:
            follower.leave(child, keep=True)
        for leave in filter(None, child.savepoints.values()):
            leave(False)


def undo(managed: ManagedTransaction) -> None:
    """Undo the innermost child alone. Where that cannot be done, its parent is doomed too."""
    child = managed.levels.pop()
    child.status = Status.ROLLED_BACK
    managed.note_outages()
    for follower in managed.followers:
        with contextlib.suppress(Exception), managed.dooming():
            follower.leave(child, keep=False)
    for branch in list(managed.branches):
        try:
            if branch not in child.savepoints:
                branch.undo()
                managed.branches.remove(branch)
                managed.enlisted = {key: each for key, each in managed.enlisted.items() if each is not branch}
            elif leave := child.savepoints[branch]:
                leave(True)
            else:
                raise TransactionStateError(f"a child rolled back, and branch {branch.xid} has no savepoints")
        except Exception as error:
            managed.doom(error)
