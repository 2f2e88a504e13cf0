"""Phase two: carry a decision to every branch, now or in the background, and only then drop it."""

import contextlib
import functools
import logging
import threading
import time

from pyxams.errors import Error, HeuristicError, WaitExpiredError
from pyxams.manager.commit import outcomes
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.site import Site
from pyxams.manager.commit.states import BranchState, Status
from pyxams.manager.commit.transaction import GlobalTransaction
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.log.records import Record, Row
from pyxams.manager.obstacles import needs_a_person, why_not

logger = logging.getLogger("pyxams.manager")


def heuristic_error(record: Record, outcome: str) -> HeuristicError:
    return HeuristicError(
        f"transaction {record.id} was to {'commit' if record.state == records.COMMIT else 'roll back'}, and is "
        f"{outcome} ({record.describe_branches()}). Repair the data, then run: pyxams recover --forget {record.id}",
        outcome,
    )


class Completion:
    def __init__(
        self, site: Site, record: Record, branches: list[Branch], ledgers: set[Ledger], own: GlobalTransaction | None
    ) -> None:
        """`ledgers` are those that have rows of the transaction. It is `own` if its work was done here."""
        self.record = record
        self.branches = branches
        self._site = site
        self._ledgers = ledgers
        self._own = own
        self._commit = record.state == records.COMMIT
        self._decided = records.OUTCOME_OF[record.state]
        # For a branch that could not be finished yet: how often it was tried, and when to try again.
        self._tries: dict[Branch, tuple[int, float]] = {}
        self._stored: list[Row] = []
        self._done = False
        self._waiter: threading.Event | None = None
        self._lock = threading.Lock()

    @classmethod
    def of(cls, transaction: GlobalTransaction, decision: str) -> "Completion":
        branches = [branch for branch in transaction.branches if branch.state is not BranchState.READ_ONLY]
        return cls(transaction.site, transaction.record(decision, branches), branches, transaction.ledgers, transaction)

    def run(self, wait: float | None = None, began: float = 0.0) -> None:
        """With no `wait`, try each branch once here. Otherwise all are finished in the background."""
        if wait:
            self._waiter = threading.Event()
        try:
            if logger.isEnabledFor(logging.DEBUG):
                listed = ", ".join(f"{each.entry.resource} {each.xid}".strip() for each in self.branches)
                logger.debug("transaction %s: %s (%s)", self.record.id, self.record.state, listed or "no branch")
            for branch in self.branches if wait is None else ():
                self.attempt(branch)
        finally:
            pending: list[Branch | None] = [branch for branch in self.branches if branch.outcome is None]
            if not self._settle() or pending:
                # With no branch pending, only the writing down is left.
                for each in pending or [None]:
                    self._site.background.retry(
                        each.entry.resource if each else "", functools.partial(self._retry, each)
                    )
        if wait and self._waiter:
            self._waiter.wait(min(began + wait - time.monotonic(), threading.TIMEOUT_MAX))
        with self._lock:
            if outcome := self.record.heuristic():
                if self._own:
                    self._own.move(Status(outcome))
                raise heuristic_error(self.record, outcome)
            if wait and self.record.pending():
                raise WaitExpiredError(
                    f"the decision on transaction {self.record.id} is {self.record.state}, and is being carried out "
                    f"in the background ({self.record.describe_branches()})",
                    self.record.state,
                )

    def attempt(self, branch: Branch) -> None:
        if branch.outcome is not None:
            return
        if not branch.in_doubt:
            branch.undo()
            return
        try:
            if outcome := self._finish(branch):
                branch.move(BranchState.FINISHED, outcome)
                self._site.stuck.pop(branch.xid, None)
            else:
                self._put_off(branch, None)
        except Exception as error:
            self._put_off(branch, error)

    def _retry(self, branch: Branch | None, last_chance: bool) -> bool:
        if branch and (last_chance or self._tries.get(branch, (0, 0.0))[1] <= time.monotonic()):
            self.attempt(branch)
        over = branch is None or branch.outcome is not None
        # Another process waits to read the decision, so that is written before its branch is over.
        return (branch is None or over or xids.is_remote(branch.xid)) and self._settle() and over

    def _settle(self) -> bool:
        """Write down what must outlive this process, and drop the decision once all is done. False: call again."""
        with self._lock:
            if self._done:
                return True
            record, site = self.record, self._site
            for each in self.branches:
                if each.outcome:
                    record.outcomes[each.xid] = each.outcome
            pending, heuristic = record.pending(), record.heuristic()
            # A process that finishes its own branches reads the decision in the log.
            awaited = self._commit and pending and any(xids.is_remote(each.xid) for each in pending)
            if (heuristic or awaited) and not self._store():
                return False
            if pending:
                return True
            if heuristic:
                logger.error("%s", heuristic_error(record, heuristic))
                site.heuristics[record.id] = self.branches
            for ledger in self._ledgers:
                ledger.discard(record.id)
            site.active.discard(record.id)
            self._done = True
        if record.superior or any(not (each.participant and site.knows(each.entry)) for each in self.branches):
            # Others may be waiting for these rows to go, or recovery could not tell that they are stale.
            for ledger in self._ledgers:
                with contextlib.suppress(Error):
                    ledger.flush()
        if self._waiter:
            self._waiter.set()
        return True

    def _put_off(self, branch: Branch, error: Exception | None) -> None:
        """It is tried again either way, so that it ends as soon as a person has done their part."""
        xid, stuck, tries = branch.xid, self._site.stuck, self._tries.get(branch, (0, 0.0))[0] + 1
        self._tries[branch] = tries, time.monotonic() + min(2.0, 0.05 * 2 ** min(tries, 6) if error else 0.1 * tries)
        # Not at once: the next try has a new connection.
        if error and tries > 2 and needs_a_person(error):
            reason = f"cannot {self.record.state} it: {why_not(error)}"
            if xid not in stuck:
                logger.error("needs a person: %s: branch %s: %s", branch.entry.resource, xid, reason)
            stuck[xid] = reason
            return
        stuck.pop(xid, None)
        if error:
            level = logging.WARNING if tries % 100 == 1 else logging.DEBUG
            logger.log(level, "will try again to %s branch %s: %s", self.record.state, xid, error)

    def _store(self) -> bool:
        record, ledger = self.record, self._site.log.ledger
        rows = [record.row(), *(record.outcome_row(record.entries[xid], how) for xid, how in record.outcomes.items())]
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
        entry, again = branch.entry, branch.state is BranchState.COMMITTING
        if (participant := branch.participant or self._site.reach(entry)) is None:
            return self._hear_of(branch)
        if again:
            outcomes.check_store(participant, entry)
        elif self._commit:
            branch.move(BranchState.COMMITTING)
        outcome = outcomes.carry_out(participant, entry, self.record.state, keep_heuristic=bool(self.record.superior))
        if outcome is None and self._commit and not again and self._is_unexplained(branch):
            return records.HAZARD
        return outcome or self._decided

    def _is_unexplained(self, branch: Branch) -> bool:
        """Whether a branch is gone although neither we nor any recovery can have committed it."""
        if not (branch.participant and self._own and self._own.incarnation) or self.record.superior:
            return False
        # If the log cannot be asked, the next commit is still the first that can have an effect.
        branch.move(BranchState.PREPARED)
        return self._site.log.is_member(self._own.incarnation)

    def _hear_of(self, branch: Branch) -> str | None:
        """The outcome of a branch that only another process can reach."""
        if not self._commit:
            # With no decision in the log, its recovery rolls it back.
            return self._decided
        if not xids.is_remote(branch.xid):
            raise Error(f"no resource that is configured here and reachable is the store of {branch.entry.resource!r}")
        if not self._stored:
            return None
        found = self._site.log.ledger.read(xids.log_of(self.record.id), self.record.id)
        # With the decision gone, every branch has finished.
        return found.outcomes.get(branch.xid, None if found.state else self._decided) if found else self._decided
