"""The one place that asks what kind of resource an XAResource is, and so which powers it has."""

import functools
from collections.abc import Callable
from typing import Any, cast

from pyxams.databases.branch import DatabaseBranch
from pyxams.databases.resource import DatabaseResource
from pyxams.manager.commit.participant import LastResource, Participant
from pyxams.manager.log.ledger import Ledger
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid


def participant_of(xa: XAResource, last_in: Ledger | None = None) -> Participant:
    """A database has all its powers once its branch has started. With `last_in`, it is a last resource."""
    participant = Participant(xa, excuse=getattr(xa, "excuse", None))
    if callable(getattr(xa, "identity", None)):
        participant.identify = lambda: cast(Any, xa).identity()
    if isinstance(xa, DatabaseResource):
        participant.witness, participant.release, participant.inspector = xa, xa.release, xa.branch
        participant.savepoint = functools.partial(_database_savepoint, xa.branch) if xa.branch else None
        participant.last_resource = LastResource(last_in, xa.commit_with) if last_in else None
    elif hasattr(xa, "rollback_to"):
        participant.savepoint = functools.partial(_session_savepoint, xa)
    return participant


def _database_savepoint(branch: DatabaseBranch, _: Xid) -> Callable[[bool], None]:
    name = branch.savepoint()
    return lambda undo: branch.leave_savepoint(name, undo=undo)


def _session_savepoint(xa: Any, xid: Xid) -> Callable[[bool], None]:
    savepoint = xa.savepoint(xid)
    return lambda undo: xa.rollback_to(xid, savepoint) if undo else None
