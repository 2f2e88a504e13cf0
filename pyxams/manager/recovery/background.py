"""What an open manager does unasked: keep its lease, notice deaths, recover, retry phase two, and tidy up."""

import contextlib
import functools
import logging
import math
import threading
import time
from collections import deque
from typing import TYPE_CHECKING

from pyxams.errors import Error, UsageError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.completion import Completion
from pyxams.manager.commit.obstacles import cure, why_not
from pyxams.manager.log import records, xids
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.recovery import recovery
from pyxams.manager.recovery.findings import PERSON, WAIT, Finding
from pyxams.manager.recovery.lane import Lane
from pyxams.manager.resources.named import ForeignResource, Resource

if TYPE_CHECKING:
    from pyxams.manager.transactions.runtime import Runtime

logger = logging.getLogger("pyxams.recovery")

_TICK = 0.5
# A dead process's last request may take effect just after a scan, so each is followed by another.
_SECOND_LOOK = 2.0
_SWEEP = 30.0
_OPENING = 15.0

_Retry = tuple[Completion, Branch | None]


class Background:
    """Each resource has lanes of its own, so that no wait for one holds up another, or the lease."""

    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self._scans = [
            Lane(f"recovery of {name}", functools.partial(self._recover, resource), _TICK)
            for name, resource in runtime.resources.items()
        ]
        self._scans.append(Lane("recovery of enlisted resources", self._recover_adopted, _TICK))
        self._tidy = Lane("tidying", lambda: self._report("", recovery.tidy(runtime, act=True)), _TICK)
        self._chores = Lane("timeouts", self._clear_abandoned, _TICK)
        self._flushes = {each: Lane("deletion", functools.partial(_flush, each), _TICK) for each in runtime.ledgers()}
        self._retries: dict[str, tuple[Lane, deque[_Retry]]] = {}
        self._adopted: set[Branch] = set()
        self._watched: set[str] = set()
        self._reported: dict[str, dict[str, int]] = {}
        self._unvetted = set(runtime.resources)
        self._refusals: list[UsageError] = []
        self._members: set[str] = set()
        self._next_scan = math.inf
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._monitor = threading.Thread(target=self._keep_watch, name="pyxams lease", daemon=True)

    def start(self) -> None:
        """Returns after a first recovery, or when it has waited long enough for a resource that does not answer."""
        self._runtime.log.ledger.everything()
        self._members = set(self._runtime.log.stay_alive().members)
        self._monitor.start()
        self.scan_soon()
        deadline = time.monotonic() + _OPENING
        for lane in (*self._scans, self._tidy):
            lane.wait(deadline)
        if self._refusals:
            raise self._refusals[0]

    def stop(self, deadline: float) -> None:
        """Give each pending branch one more try."""
        self._stopping.set()
        retries = [lane for lane, _ in list(self._retries.values())]
        others = [*self._scans, self._tidy, self._chores, *self._flushes.values()]
        for lane in others:
            lane.stop()
        for lane in retries:
            lane.wake()
        for lane in (*retries, *others):
            lane.wait(deadline)
            lane.stop()
        if self._monitor.is_alive():
            self._monitor.join(max(0.0, deadline - time.monotonic()))

    def scan_soon(self) -> None:
        self._next_scan = min(self._next_scan, time.monotonic() + _SECOND_LOOK)
        self._scan()

    def finish(self, completion: Completion, pending: list[Branch]) -> None:
        # With no branch pending, only the writing down is left.
        jobs: list[Branch | None] = [*pending] or [None]
        for branch in jobs:
            name = branch.entry.resource if branch else ""
            with self._lock:
                if name not in self._retries:
                    queue: deque[_Retry] = deque()
                    self._retries[name] = Lane(f"phase two {name}", functools.partial(self._retry, queue), 0.05), queue
            lane, queue = self._retries[name]
            queue.append((completion, branch))
            lane.wake()

    def adopt(self, branches: list[Branch]) -> None:
        """Have recovery scan the resources of these branches, although the manager has no name for them."""
        self._adopted.update(branch for branch in branches if branch.xa is not None and not branch.entry.resource)

    def watch(self, transaction: str) -> None:
        """Recover when another process's transaction has been decided."""
        self._watched.add(transaction)

    def _scan(self) -> None:
        for lane in self._scans:
            lane.wake()

    def _keep_watch(self) -> None:
        trouble = logging.NOTSET
        while not self._stopping.wait(min(_TICK, self._runtime.settings.lease / 4)):
            self._chores.wake()
            for ledger, lane in self._flushes.items():
                if ledger.finished():
                    lane.wake()
            try:
                self._tick()
                trouble = logging.NOTSET
            except Exception as error:
                level = logging.ERROR if cure(error) else logging.WARNING
                if level > trouble and not self._stopping.is_set():
                    person = "needs a person: " * (level == logging.ERROR)
                    logger.log(level, "%scannot use the decision log: %s", person, why_not(error))
                trouble = max(trouble, level)

    def _tick(self) -> None:
        log = self._runtime.log
        view = log.stay_alive()
        seen, self._members = self._members | set(view.members), set(view.members)
        try:
            self._members -= log.fence_dead(view)
        finally:
            if seen - self._members:
                self.scan_soon()
        if time.monotonic() >= self._next_scan:
            self._next_scan = time.monotonic() + _SWEEP
            self._scan()
        if watched := set(self._watched):
            rows = log.ledger.view(members=False, rows=("state IN (?, ?)", (records.OPEN, records.CLOSING))).rows
            if decided := watched - {row.transaction for row in rows}:
                self._watched -= decided
                self._scan()

    def _recover(self, resource: Resource) -> bool:
        if resource.name in self._unvetted:
            self._unvetted.discard(resource.name)
            try:
                resource.vet()
            except UsageError as error:
                self._refusals.append(error)
        findings = recovery.recover_resource(self._runtime, resource, act=True)
        self._tidy.wake()
        return self._report(resource.name, findings)

    def _recover_adopted(self) -> bool:
        done = True
        for xa in {id(branch.xa): branch.local for branch in list(self._adopted)}.values():
            branches = [branch for branch in list(self._adopted) if branch.xa is xa]
            resource = ForeignResource("", functools.partial(lambda same: same, xa))
            findings = recovery.recover_resource(self._runtime, resource, act=True)
            done &= self._report(" ", findings)
            if resource.identity is not None:
                left = {finding.xid for finding in findings if not finding.done}
                self._adopted.difference_update(branch for branch in branches if branch.entry.xid not in left)
        self._tidy.wake()
        return done

    def _retry(self, queue: "deque[_Retry]") -> bool:
        for _ in range(len(queue)):
            completion, branch = queue[0]
            if branch is not None and (branch.due <= time.monotonic() or self._stopping.is_set()):
                completion.attempt(branch)
            finished = (branch is None or branch.outcome is not None) and completion.settle()
            if branch is not None and xids.is_remote(branch.entry.xid) and not finished:
                completion.settle()
            queue.popleft()
            if not finished:
                queue.append((completion, branch))
        return not queue

    def _clear_abandoned(self) -> bool:
        self._runtime.clear_abandoned()
        return True

    def _report(self, source: str, findings: list[Finding]) -> bool:
        """Log each trouble once. False if there is something to try again."""
        before, now = self._reported.get(source, {}), {}
        for finding in findings:
            if finding.done:
                logger.info("recovered, by %s: %s", finding.action, finding)
            elif finding.action in (WAIT, PERSON) and not self._stopping.is_set():
                key = f"{finding.action} {finding.xid} {finding.transaction}"
                now[key] = before.get(key, 0) + 1
                if now[key] == 1 and finding.action == PERSON:
                    logger.error("needs a person: %s", finding)
                elif now[key] == 2 and finding.action == WAIT:
                    # Not at first sight: two recoveries often meet at one branch.
                    logger.warning("recovery waits: %s", finding)
        self._reported[source] = now
        return all(finding.action != WAIT for finding in findings)


def _flush(ledger: Ledger) -> bool:
    with contextlib.suppress(Error):
        ledger.flush()
    return True
