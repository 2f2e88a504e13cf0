"""Phase two: carry a decision to every branch, now or in the background, and only then drop it."""

import contextlib
import logging
import threading
import time
from typing import TYPE_CHECKING

from pyxams.client.resource import BrokerResource
from pyxams.errors import Error, HeuristicError, WaitExpiredError
from pyxams.manager.commit.branch import Branch, check_store, finish
from pyxams.manager.commit.obstacles import OtherStoreError, cure, why_not
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.log.records import Record, Row
from pyxams.manager.transactions.managed import Unit

if TYPE_CHECKING:
    from pyxams.manager.transactions.runtime import Runtime

logger = logging.getLogger("pyxams.manager")


def heuristic_error(record: Record, outcome: str) -> HeuristicError:
    return HeuristicError(
        f"transaction {record.id} was to {'commit' if record.state == records.COMMIT else 'roll back'}, and is "
        f"{outcome} ({record.describe_branches()}). Repair the data, then run: pyxams recover --forget {record.id}",
        outcome,
    )


class Completion:
    def __init__(
        self, runtime: "Runtime", record: Record, branches: list[Branch], ledgers: set[Ledger], unit: Unit | None
    ) -> None:
        """`ledgers` are those that have rows of the transaction."""
        self.record = record
        self.branches = branches
        self._runtime = runtime
        self._ledgers = ledgers
        self._unit = unit
        self._commit = record.state == records.COMMIT
        self._decided = records.COMMITTED if self._commit else records.ROLLED_BACK
        self._stored: list[Row] = []
        self._done = False
        self._waiter: threading.Event | None = None
        self._lock = threading.Lock()

    @classmethod
    def of(cls, unit: Unit, decision: str, branches: list[Branch], decided_in: Ledger | None) -> "Completion":
        ledgers = {decided_in} if decided_in else set()
        if unit.shared:
            ledgers.add(unit.runtime.log.ledger)
        return cls(unit.runtime, unit.record(decision, branches), branches, ledgers, unit)

    def run(self, wait: float | None = None, began: float = 0.0) -> None:
        """With no `wait`, try each branch once here. Otherwise all are finished in the background."""
        if wait:
            self._waiter = threading.Event()
        try:
            self._set_status(self._decided)
            if logger.isEnabledFor(logging.DEBUG):
                listed = ", ".join(f"{each.entry.resource} {each.entry.xid}".strip() for each in self.branches)
                logger.debug("transaction %s: %s (%s)", self.record.id, self.record.state, listed or "no branch")
            if wait is None:
                for branch in self.branches:
                    self.attempt(branch)
        finally:
            pending = [branch for branch in self.branches if branch.outcome is None]
            if not self.settle() or pending:
                self._runtime.background.finish(self, pending)
        if wait and self._waiter:
            self._waiter.wait(min(began + wait - time.monotonic(), threading.TIMEOUT_MAX))
        with self._lock:
            if outcome := self.record.heuristic():
                self._set_status(outcome)
                raise heuristic_error(self.record, outcome)
            if wait and self.record.pending():
                raise WaitExpiredError(
                    f"the decision on transaction {self.record.id} is {self.record.state}, and is being carried out "
                    f"in the background ({self.record.describe_branches()})",
                    self.record.state,
                )

    def begin_early(self) -> bool:
        """Commit the databases, and set the brokers going. If that is all there is to do, `run` may come later."""
        unit = self._unit
        # A callback or another process expects to find the messages sent.
        if unit is None or unit.shared or unit.levels[0].after:
            return False
        brokers, databases = [], []
        for branch in self.branches:
            if branch.sql is not None:
                databases.append(branch)
            elif isinstance(branch.xa, BrokerResource) and not branch.attempts:
                brokers.append(branch)
            else:
                return False
        if not brokers:
            return False
        committed = True
        for branch in databases:
            self.attempt(branch)
            committed &= branch.outcome == records.COMMITTED
        if not committed:
            return False
        self._set_status(self._decided)
        for branch in brokers:
            branch.local.commit_early(branch.entry.xid)
        return True

    def attempt(self, branch: Branch) -> None:
        if branch.outcome is not None:
            return
        if not branch.asked:
            branch.undo()
            return
        branch.attempts += 1
        try:
            branch.outcome = self._finish(branch)
            self._runtime.stuck.pop(branch.entry.xid, None)
        except Exception as error:
            self._put_off(branch, error)

    def settle(self) -> bool:
        """Write down what must outlive this process, and drop the decision once all is done. False: call again."""
        with self._lock:
            if self._done:
                return True
            record, runtime = self.record, self._runtime
            for each in self.branches:
                if each.outcome:
                    record.outcomes[each.entry.xid] = each.outcome
            pending = record.pending()
            heuristic = record.heuristic()
            # A participant that finishes its own branches reads the decision in the log.
            if (
                heuristic or (self._commit and pending and any(xids.is_remote(each.xid) for each in pending))
            ) and not self._store():
                return False
            if pending:
                return True
            if heuristic:
                logger.error("%s", heuristic_error(record, heuristic))
                runtime.heuristics[record.id] = self.branches
            for ledger in self._ledgers:
                ledger.discard(record.id)
            runtime.active.pop(record.id, None)
            self._done = True
        if record.superior or any(each.xa is None or not runtime.knows(each.entry) for each in self.branches):
            # Others may be waiting for these rows to go, or recovery could not tell that they are stale.
            for ledger in self._ledgers:
                with contextlib.suppress(Error):
                    ledger.flush()
        if self._waiter:
            self._waiter.set()
        return True

    def _put_off(self, branch: Branch, error: Exception) -> None:
        """It is tried again either way, so that it ends as soon as a person has done their part."""
        xid, stuck = branch.entry.xid, self._runtime.stuck
        branch.due = time.monotonic() + min(2.0, 0.05 * 2 ** min(branch.attempts, 6))
        # Not at once: the next try has a new connection.
        if branch.attempts > 2 and (cure(error) or isinstance(error, OtherStoreError)):
            reason = f"cannot {self.record.state} it: {why_not(error)}"
            if xid not in stuck:
                logger.error("needs a person: %s: branch %s: %s", branch.entry.resource, xid, reason)
            stuck[xid] = reason
            return
        stuck.pop(xid, None)
        level = logging.WARNING if branch.attempts % 100 == 1 else logging.DEBUG
        logger.log(level, "will try again to %s branch %s: %s", self.record.state, xid, error)

    def _set_status(self, status: str) -> None:
        if self._unit is not None:
            self._unit.status = status

    def _store(self) -> bool:
        record, ledger = self.record, self._runtime.log.ledger
        rows = [record.row()]
        for xid, outcome in record.outcomes.items():
            rows.append(records.outcome_row(record.name, record.superior, record.entries[xid], outcome))
        if rows != self._stored:
            try:
                ledger.store(row for row in rows if row not in self._stored)
            except Error as error:
                logger.debug("cannot yet note the outcomes of transaction %s: %s", record.id, error)
                return False
            self._stored = rows
            self._ledgers.add(ledger)
        return True

    def _finish(self, branch: Branch) -> str | None:
        entry = branch.entry
        xa = branch.xa or self._runtime.reach(entry)
        if xa is None:
            return self._hear_of(branch)
        if self._commit and branch.attempts > 1:
            check_store(xa, entry)
        outcome = finish(xa, entry, commit=self._commit, keep_heuristic=bool(self.record.superior))
        if outcome is None and self._is_unexplained(branch):
            return records.HAZARD
        return outcome or self._decided

    def _is_unexplained(self, branch: Branch) -> bool:
        """Whether a branch is gone although neither we nor any recovery can have committed it."""
        incarnation = self._unit.incarnation if self._unit else None
        if not self._commit or branch.attempts > 1 or branch.xa is None or self.record.superior or not incarnation:
            return False
        # If the log cannot be asked, the next attempt is still the first that could have had an effect.
        branch.attempts = 0
        member = self._runtime.log.is_member(incarnation)
        branch.attempts = 1
        return member

    def _hear_of(self, branch: Branch) -> str | None:
        """The outcome of a branch that only another process can reach."""
        if not self._commit:
            # With no decision in the log, its recovery rolls it back.
            return self._decided
        if xids.is_remote(branch.entry.xid) and self._stored:
            found = self._runtime.log.ledger.read(xids.log_of(self.record.id), self.record.id)
            if outcome := found.outcomes.get(branch.entry.xid) if found else self._decided:
                return outcome
        if xids.is_remote(branch.entry.xid):
            branch.due = time.monotonic() + min(2.0, 0.1 * branch.attempts)
            return None
        raise Error(f"no resource that is configured here and reachable is the store of {branch.entry.resource!r}")
