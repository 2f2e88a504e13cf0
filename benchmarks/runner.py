"""One timed and checked run of one contender."""

import contextlib
import os
from collections.abc import Callable, Generator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.child import Child
from benchmarks.meter import Job
from benchmarks.stage import SINK, Stage, source
from benchmarks.table import Contender
from pyxams.testing.files import shipped
from tests.support import java

# More than any contender prefetches, so that messages keep arriving until the clock stops.
SPARE = 1000
# Enough for a new worker to fill its statement caches, and for its SQLite logs to stop growing.
LEAD = 250
_HERE = Path(__file__).parent
# The optimising compiler starts after a fifth of the usual calls, so that a short warm-up reaches it.
_JVM = ("-Xms512m", "-XX:CompileThresholdScaling=0.2", "-Dorg.jboss.logging.provider=slf4j")

Watcher = Callable[[int], contextlib.AbstractContextManager[object]]


@dataclass(frozen=True)
class Run:
    """Times are in seconds. `cycles` has the length of each transaction, and `compiling` the JIT's time."""

    messages: int
    seconds: float
    cycles: list[float]
    cpu: float
    switches: int
    compiling: float
    stall: float = 0.0

    @property
    def rate(self) -> float:
        return self.messages / self.seconds


class Runner:
    def __init__(self, stage: Stage, *, spare: int = SPARE) -> None:
        self.stage, self._spare = stage, spare
        self._jvms: dict[bool, Child] = {}

    def run(self, who: Contender, count: int, *, profile: Path | None = None, watcher: Watcher | None = None) -> Run:
        """Time `count` messages. `profile` and `watcher`, which is given a process id, are for the first worker."""
        if who.driver == "celery":
            from benchmarks import celery_runs

            return celery_runs.run(self.stage, who, count)
        *_, run = self.laps(who, count, profile=profile, watcher=watcher)
        assert run is not None
        return run

    def job(self, who: Contender, count: int) -> Job:
        stage = self.stage
        return Job(
            driver=who.driver,
            url=stage.url(who.transport, delayed=who.delayed),
            database=stage.database_url(delayed=who.delayed) if who.database else None,
            folder=str(stage.folder),
            sources=[source(lane) for lane in range(who.lanes)],
            sink=SINK,
            lead=max(3 * who.batch, 5 * who.tasks * (who.tasks > 1), min(LEAD, count // who.lanes)),
            count=max(1, count // who.lanes),
            batch=who.batch,
            last_resource=who.last_resource,
            inbox=who.inbox,
            tuned=who.tuned,
            tasks=who.tasks,
            pause=who.pause,
        )

    def laps(
        self,
        who: Contender,
        count: int,
        pauses: Sequence[int] = (),
        *,
        profile: Path | None = None,
        watcher: Watcher | None = None,
    ) -> Generator[Run | None, None, None]:
        """Yields None while the workers wait, at the start and at each pause, and last of all the checked run."""
        stage = self.stage
        stage.choose(artemis=who.artemis)
        job = replace(self.job(who, count), pauses=list(pauses))
        loaded = job.lead + job.count + 3 * who.batch * who.tasks + self._spare
        stage.load(who.lanes, loaded, database=who.database)
        with contextlib.ExitStack() as stack:
            if who.java:
                workers = [self._jvm(who.tuned)]
                workers[0].say(asdict(job))
            else:
                workers = [stack.enter_context(Child.python("benchmarks.worker")) for _ in job.sources]
                for worker, queue in zip(workers, job.sources, strict=True):
                    file = str(profile) if profile and worker is workers[0] else None
                    worker.say(asdict(replace(job, sources=[queue], profile=file)))
            for lap in range(len(pauses) + 1):
                for worker in workers:
                    worker.hear(120 + count / 10 * bool(lap))
                yield None
                if watcher and not lap:
                    stack.enter_context(watcher(workers[0].pid))
                for worker in workers:
                    worker.say("go")
            results: list[dict[str, Any]] = [worker.hear(120 + count / 10) for worker in workers]
        lanes = [lane for result in results for lane in result["lanes"]]
        stage.check(loaded, [lane["handled"] for lane in lanes], database=who.database)
        yield Run(
            messages=sum(lane["messages"] for lane in lanes),
            seconds=max(sum(lane["cycles"]) for lane in lanes),
            cycles=[cycle for lane in lanes for cycle in lane["cycles"]],
            cpu=sum(result["cpu"] for result in results),
            switches=sum(result.get("switches", 0) for result in results),
            compiling=sum(result.get("compiling", 0) for result in results),
            stall=max(result.get("stall", 0.0) for result in results),
        )

    def _jvm(self, tuned: bool) -> Child:
        """Narayana's settings are the whole JVM's, so there is one for the defaults and one tuned."""
        if tuned not in self._jvms:
            settings = "tuned" if tuned else "defaults"
            listings = [shipped("narayana.jars"), _HERE / "journal.jars"]
            command = java.command(_HERE / "Relay.java", listings=listings, java_options=_JVM)
            os.mkdir(folder := self.stage.folder / settings)
            self._jvms[tuned] = self.stage.enter_context(Child([*command, settings], folder))
        return self._jvms[tuned]
