"""A child transaction: a savepoint in each branch that it finds, and the whole of each branch that it starts."""

import contextlib

from pyxams.errors import TransactionStateError
from pyxams.manager.transactions.managed import Level, Unit


def enter(unit: Unit, child: Level) -> None:
    unit.check_working()
    with unit.dooming():
        flush(unit)
        for branch in unit.branches:
            if branch.sql is not None:
                child.savepoints[branch] = branch.sql.savepoint()
            elif hasattr(branch.xa, "rollback_to"):
                child.savepoints[branch] = branch.local.savepoint(branch.entry.xid)
            else:
                child.savepoints[branch] = None
        for follower in unit.followers:
            follower.enter(child)
    unit.levels.append(child)


def flush(unit: Unit) -> None:
    for follower in unit.followers:
        follower.flush()


def fault(unit: Unit, child: Level) -> BaseException | None:
    faults = (branch.sql.fault() for branch in unit.branches if branch.sql is not None)
    return child.doom or unit.overdue() or next(filter(None, faults), None)


def keep(unit: Unit) -> None:
    """Hand the innermost child's work to its parent."""
    child = unit.levels.pop()
    unit.levels[-1].before += child.before
    unit.levels[-1].after += child.after
    with unit.dooming():
        for follower in unit.followers:
            follower.leave(child, keep=True)
        for branch, savepoint in child.savepoints.items():
            if branch.sql is not None:
                branch.sql.leave_savepoint(str(savepoint), undo=False)


def undo(unit: Unit) -> None:
    """Undo the innermost child alone. Where that cannot be done, its parent is doomed too."""
    child = unit.levels.pop()
    unit.excused |= any(branch.sql and branch.sql.is_cut_off() for branch in unit.branches)
    for follower in unit.followers:
        with contextlib.suppress(Exception), unit.dooming():
            follower.leave(child, keep=False)
    for branch in list(unit.branches):
        try:
            if branch not in child.savepoints:
                branch.undo()
                unit.drop(branch)
            elif branch.sql is not None:
                branch.sql.leave_savepoint(str(child.savepoints[branch]), undo=True)
            elif hasattr(branch.xa, "rollback_to"):
                branch.local.rollback_to(branch.entry.xid, child.savepoints[branch])
            else:
                raise TransactionStateError(f"a child rolled back, and branch {branch.entry.xid} has no savepoints")
        except BaseException as error:
            unit.doom(error)
            if not isinstance(error, Exception):
                raise
