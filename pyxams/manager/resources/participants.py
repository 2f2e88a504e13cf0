"""The one place that asks what kind of resource an XAResource is, and so which powers it has."""

import functools
from collections.abc import Callable
from typing import Any, cast

from pyxams.client.context import TransactionContext
from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.resource import DatabaseResource
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.participant import LastResource, Participant
from pyxams.manager.log.ledger import Ledger
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid


def participant_of(xa: XAResource, last_in: Ledger | None = None) -> Participant:
    """With `last_in`, a database is a last resource."""
    if isinstance(xa, DatabaseResource):
        last_resource = LastResource(last_in, xa.commit_with) if last_in else None
        return Participant(xa, xa.identity, witness=xa, last_resource=last_resource, release=xa.release)
    identify = (lambda: cast(Any, xa).identity()) if callable(getattr(xa, "identity", None)) else None
    savepoint = functools.partial(_session_savepoint, xa) if hasattr(xa, "rollback_to") else None
    explain: Any = xa.explain if isinstance(xa, TransactionContext) else None
    return Participant(xa, identify, excuse=getattr(xa, "excuse", None), explain=explain, savepoint=savepoint)


def add_branch_powers(branch: Branch, work: DatabaseBranch) -> None:
    """Those that a database has once its branch has started."""
    branch.inspector = work
    branch.local.savepoint = functools.partial(_database_savepoint, work)


def _database_savepoint(branch: DatabaseBranch, _: Xid) -> Callable[[bool], None]:
    name = branch.savepoint()
    return lambda undo: branch.leave_savepoint(name, undo=undo)


def _session_savepoint(xa: Any, xid: Xid) -> Callable[[bool], None]:
    savepoint = xa.savepoint(xid)
    return lambda undo: xa.rollback_to(xid, savepoint) if undo else None
