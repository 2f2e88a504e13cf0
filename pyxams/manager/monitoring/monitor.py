"""Watching one process's workers and resources."""

import functools
import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Self

from pyxams.client.failures import Verdict
from pyxams.manager.monitoring.doubts import DoubtCensus
from pyxams.manager.monitoring.report import Report
from pyxams.manager.workers.consume import Consumption
from pyxams.manager.workers.counts import COMMITTED

logger = logging.getLogger("pyxams.metrics")

LOG = "decision log"
_PROBE_EVERY = 1.0
# A probe that has had no answer for this long has failed.
_SILENCE = 5.0
# Past its timeout, for a handler to come back from a statement that was cut short.
_OVERRUN = 5.0


class _Probe:
    """Asks one resource again and again, on a thread of its own, so that no health check waits for a server."""

    def __init__(self, name: str, ask: Callable[[], object], closed: threading.Event) -> None:
        self.answered: bool | None = None
        self._asked = math.inf
        threading.Thread(target=self._run, args=(name, ask, closed), name=f"pyxams probe {name}", daemon=True).start()

    @property
    def is_up(self) -> bool:
        return bool(self.answered) and time.monotonic() - self._asked < _SILENCE

    def _run(self, name: str, ask: Callable[[], object], closed: threading.Event) -> None:
        while not closed.is_set():
            self._asked = time.monotonic()
            try:
                ask()
                self.answered = True
            except Exception as error:
                logger.debug("%s is out of reach: %s", name, error)
                self.answered = False
            self._asked = math.inf
            closed.wait(_PROBE_EVERY)


class Monitor:
    """Without `probing` it asks no server until a handler is overdue."""

    def __init__(self, consumption: Consumption, *, probing: bool) -> None:
        self._consumption = consumption
        self._probing = probing
        self._probes: dict[str, _Probe] = {}
        self._census = DoubtCensus()
        self._closed = threading.Event()
        self._lock, self._counting = threading.Lock(), threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()

    def report(self, *, doubts: bool = False) -> Report:
        """It waits for no server, except for `doubts`."""
        consumption, now = self._consumption, time.monotonic()
        workers = consumption.workers
        self._probing |= any(each.deadline < now for each in workers)
        report = Report(reachable={name: probe.is_up for name, probe in self._started_probes().items()})
        if consumption.is_stopping():
            report.idle.append("it is stopping")
        elif sum(each.has_started for each in workers) < sum(job.concurrency for job in consumption.jobs):
            report.idle.append("it is starting")
        for worker in workers:
            label, counts = worker.station.job.label, worker.counts
            # During an outage a handler may be in a call of ours that waits for the server.
            if now - worker.deadline > _OVERRUN and all(report.reachable.values()):
                report.stuck.append(f"a handler of {label} is {now - worker.deadline:.0f} s past its timeout")
            for outcome in (COMMITTED, *(each.value for each in Verdict)):
                report.count(counts.outcomes[outcome], "messages", label, outcome)
            for number, amount in enumerate(counts.durations):
                report.count(amount, "durations", label, str(number))
            report.count(counts.seconds, "seconds", label)
            report.count(counts.retries, "retries", label)
        for station in {worker.station for worker in workers}:
            label = station.job.label
            report.count(station.dead_letters, "dead letters", label)
            report.slowed[label] = report.slowed.get(label, False) or station.docket.streak.is_slowing(now)
        if doubts and (runtime := consumption.runtime) is not None and not runtime.closed:
            with self._counting:
                ages = self._census.take([runtime])
            report.doubts = {name: (len(each), max(each, default=0.0)) for (_, name), each in ages.items()}
        return report

    def _started_probes(self) -> dict[str, _Probe]:
        with self._lock:
            if self._probing and not self._probes and (runtime := self._consumption.runtime) is not None:
                asks: dict[str, Callable[[], object]] = {name: each.probe for name, each in runtime.resources.items()}
                asks[LOG] = functools.partial(runtime.log.ledger.view, members=False)
                self._probes = {name: _Probe(name, ask, self._closed) for name, ask in asks.items()}
                # So that a first check finds an answer.
                deadline = time.monotonic() + 0.5
                while time.monotonic() < deadline and any(each.answered is None for each in self._probes.values()):
                    time.sleep(0.01)
            return self._probes
