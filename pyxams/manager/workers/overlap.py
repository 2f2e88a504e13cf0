"""Every overlap that makes a busy worker fast. The protocol is whole and right without them.

- PostgreSQL's commit begins the worker's next transaction, in the same round trip.
- The broker prepares while the database does.
- The brokers' phase two goes on during the next transaction, and is finished while its last resource commits.
"""

import contextlib
import threading
import time
from typing import cast

from pyxams.client.resource import BrokerResource
from pyxams.databases.branch import DatabaseBranch
from pyxams.errors import HeuristicError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.completion import Completion
from pyxams.manager.commit.states import BranchState
from pyxams.manager.log import records
from pyxams.manager.transactions.managed import ManagedTransaction


class Overlap:
    """One worker's `Overlapper`."""

    def __init__(self) -> None:
        # The previous transaction's, whose brokers have been set going.
        self.pending: Completion | None = None
        self._since = 0.0
        self._next_is_here = False
        self._lock = threading.Lock()

    def serve(self, managed: ManagedTransaction, *, next_is_here: bool) -> None:
        """Another transaction will follow this one soon, or with `next_is_here` at once."""
        managed.overlap, self._managed, self._next_is_here = self, managed, next_is_here

    def vote_early(self, branches: list[Branch]) -> None:
        for branch in branches if self._next_is_here else ():
            if isinstance(branch.inspector, DatabaseBranch):
                branch.inspector.followed = branch.inspector.link.overlaps
                if branch.inspector.followed and branch.local.last_resource:
                    branch.inspector.meanwhile = self.catch_up
        if len(branches) == 2 and _can_vote_together(*branches):
            _prepare_together(*branches)

    def finish_later(self, completion: Completion) -> bool:
        """Commit the databases, and set the brokers going."""
        managed = self._managed
        # A callback or another process expects to find the messages sent.
        if not managed.ledgers or managed.shared or managed.has_callbacks():
            return False
        databases = [each for each in completion.branches if each.inspector]
        brokers = [each for each in completion.branches if not each.inspector]
        if not brokers or not all(
            isinstance(each.local.xa, BrokerResource) and each.state is BranchState.PREPARED for each in brokers
        ):
            return False
        for branch in databases:
            completion.attempt(branch)
        if any(branch.outcome != records.COMMITTED for branch in databases):
            return False
        for branch in brokers:
            cast(BrokerResource, branch.local.xa).commit_early(branch.xid)
        self.catch_up()
        self._since, self.pending = time.monotonic(), completion
        return True

    def catch_up(self, older_than: float = 0.0) -> None:
        """Finish the previous transaction. Any thread may call."""
        if older_than and (self.pending is None or time.monotonic() - self._since < older_than):
            return
        with self._lock:
            completion, self.pending = self.pending, None
            if completion is not None:
                # The completion has logged it, and leaves any other failure to the background.
                with contextlib.suppress(HeuristicError):
                    completion.run()


def _can_vote_together(first: Branch, second: Branch) -> bool:
    """A database that will likely vote yes, and a broker where a wrong guess costs no message its place."""
    return (
        isinstance(first.inspector, DatabaseBranch)
        and first.inspector.followed
        and first.inspector.used
        and first.inspector.database.voted_yes
        and first.local.last_resource is None
        and isinstance(second.local.xa, BrokerResource)
        and second.local.xa.keeps_places(second.xid)
    )


def _prepare_together(database: Branch, broker: Branch) -> None:
    """The broker's round trip and sync go on during the database's. The database's refusal is the one to report."""
    work, refusals = cast(DatabaseBranch, database.inspector), list[Exception]()

    def meanwhile() -> None:
        try:
            broker.prepare()
        except Exception as error:
            refusals.append(error)

    work.meanwhile = meanwhile
    try:
        database.prepare()
    finally:
        work.meanwhile = None
    if refusals:
        raise refusals[0]
