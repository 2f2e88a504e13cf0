"""What an open manager does unasked: keep its lease, notice deaths, recover, retry phase two, and tidy up."""

import contextlib
import functools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

from pyxams.errors import Error, UsageError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.participant import Participant
from pyxams.manager.commit.site import NamedResource, Site
from pyxams.manager.log import records
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.obstacles import cure, why_not
from pyxams.manager.recovery import recovery
from pyxams.manager.recovery.findings import PERSON, WAIT, Finding
from pyxams.manager.recovery.lane import Lane

logger = logging.getLogger("pyxams.recovery")

_TICK = 0.5
# A dead process's last request may take effect just after a scan, so each is followed by another.
_SECOND_LOOK = 2.0
_SWEEP = 30.0
_OPENING = 15.0

_Job = Callable[[bool], bool]


class _Enlisted(NamedResource):
    """A resource that the manager knows only from a branch in it."""

    def __init__(self, participant: Participant) -> None:
        super().__init__("")
        self._participant = participant

    def participant(self) -> Participant:
        return self._participant


class Background:
    """The site's `Successor`. Each resource has its own lanes, so no wait for one holds up another, or the lease."""

    def __init__(self, site: Site, chores: Callable[[], bool]) -> None:
        self._site = site
        self._scans = [
            Lane(f"recovery of {name}", functools.partial(self._recover, resource), _TICK)
            for name, resource in site.resources.items()
        ]
        self._scans.append(Lane("recovery of enlisted resources", self._recover_adopted, _TICK))
        self._tidy = Lane("tidying", lambda: self._report("", recovery.tidy(site, act=True)), _TICK)
        self._chores = Lane("timeouts", chores, _TICK)
        self._flushes = {each: Lane("deletion", functools.partial(_flush, each), _TICK) for each in site.ledgers()}
        self._retries: dict[str, tuple[Lane, deque[_Job]]] = {}
        self._adopted: set[Branch] = set()
        self._watched: set[str] = set()
        self._reported: dict[str, dict[str, int]] = {}
        self._unvetted = set(site.resources)
        self._refusals: list[UsageError] = []
        self._members: set[str] = set()
        self._next_scan = math.inf
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._monitor = threading.Thread(target=self._keep_watch, name="pyxams lease", daemon=True)

    def start(self) -> None:
        """Returns after a first recovery, or when it has waited long enough for a resource that does not answer."""
        self._site.log.ledger.everything()
        self._members = set(self._site.log.stay_alive().members)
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
        self._next_scan = time.monotonic() + _SECOND_LOOK
        self._scan()

    def retry(self, resource: str, job: _Job) -> None:
        with self._lock:
            if resource not in self._retries:
                jobs: deque[_Job] = deque()
                self._retries[resource] = (
                    Lane(f"phase two {resource}", functools.partial(self._retry, jobs), 0.05),
                    jobs,
                )
        lane, jobs = self._retries[resource]
        jobs.append(job)
        lane.wake()

    def adopt(self, branches: Iterable[Branch]) -> None:
        self._adopted.update(branch for branch in branches if branch.participant and not branch.entry.resource)

    def watch(self, transaction: str) -> None:
        self._watched.add(transaction)

    def _scan(self) -> None:
        for lane in self._scans:
            lane.wake()

    def _keep_watch(self) -> None:
        trouble = logging.NOTSET
        while not self._stopping.wait(min(_TICK, self._site.log.lease / 4)):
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
        log = self._site.log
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

    def _recover(self, resource: NamedResource) -> bool:
        if resource.name in self._unvetted:
            self._unvetted.discard(resource.name)
            try:
                resource.vet()
            except UsageError as error:
                self._refusals.append(error)
        findings = recovery.recover_resource(self._site, resource, act=True) if resource.takes_branches else []
        self._tidy.wake()
        return self._report(resource.name, findings)

    def _recover_adopted(self) -> bool:
        done = True
        for key, participant in {id(branch.local.xa): branch.local for branch in list(self._adopted)}.items():
            branches = [branch for branch in list(self._adopted) if id(branch.local.xa) == key]
            resource = _Enlisted(participant)
            findings = recovery.recover_resource(self._site, resource, act=True)
            done &= self._report(" ", findings)
            if resource.identity is not None:
                left = {finding.xid for finding in findings if not finding.done}
                self._adopted.difference_update(branch for branch in branches if branch.xid not in left)
        self._tidy.wake()
        return done

    def _retry(self, jobs: deque[_Job]) -> bool:
        for _ in range(len(jobs)):
            # It stays in the queue meanwhile, in case it raises.
            if not jobs[0](self._stopping.is_set()):
                jobs.append(jobs[0])
            jobs.popleft()
        return not jobs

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
