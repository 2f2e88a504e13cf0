"""One call of `consume` or `run`: starting the workers' threads, and stopping them."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Sequence

from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.workers.job import Job, LoopHandler
from pyxams.manager.workers.stations import station_of
from pyxams.manager.workers.worker import POLL, Worker

# Past the grace time, for a commit that is under way. Leaving it then is as safe as a crash.
_LAST_COMMIT = 3.0


class Consumption:
    """With no `grace`, a running transaction has until its timeout."""

    def __init__(self, jobs: Sequence[Job], stop_event: threading.Event | None, grace: float | None) -> None:
        self.jobs = jobs
        self.pid = os.getpid()
        # A plain flag, since a signal handler must take no lock.
        self.stopping = False
        self.runtime: Runtime | None = None
        self.workers: dict[Worker, threading.Thread] = {}
        self._stop_event = stop_event
        self._grace = grace
        self._deadline = math.inf
        self._failure: BaseException | None = None
        self._evicted: set[Worker] = set()

    def is_stopping(self) -> bool:
        return self.stopping or (self._stop_event is not None and self._stop_event.is_set())

    def run(self, runtime: Runtime) -> None:
        self.runtime = runtime
        threads = sum(job.concurrency for job in self.jobs if not isinstance(job.handler, LoopHandler))
        with contextlib.ExitStack() as stack:
            for resource in runtime.resources.values():
                resource.make_room(threads)
                stack.callback(resource.make_room, -threads)
            # After Ctrl-C too, each worker finishes the transaction that it is in.
            stack.callback(self.stop_and_wait)
            for station in [station_of(runtime, job) for job in self.jobs]:
                for _ in range(station.job.concurrency):
                    self._start(station.worker(self.is_stopping))
            while not self.is_stopping():
                time.sleep(POLL)
                self._catch_up()
        if self._failure is not None:
            raise self._failure

    def stop_and_wait(self) -> None:
        self.stopping = True
        if self._grace is not None:
            self._deadline = min(self._deadline, time.monotonic() + self._grace)
        while waiting := self._unfinished():
            if self._grace is not None:
                # More time would not let these commit.
                overdue = (worker for worker in waiting if worker.deadline < time.monotonic())
                self._evicted.update(worker for worker in overdue if worker.evict("it is past its timeout"))
            if (late := time.monotonic() - self._deadline) > 0:
                reason = f"it was still running {self._grace:g} s after the worker was told to stop"
                self._evicted.update(worker for worker in self._unfinished() if worker.evict(reason))
                if late > _LAST_COMMIT:
                    return
            self.workers[waiting[0]].join(0.05)
            self._catch_up()

    def _start(self, worker: Worker) -> None:
        thread = threading.Thread(
            target=self._work, args=[worker], name=f"pyxams worker {len(self.workers) + 1}", daemon=True
        )
        thread.start()
        self.workers = {**self.workers, worker: thread}

    def _work(self, worker: Worker) -> None:
        try:
            worker.run()
        except BaseException as error:
            self._failure, self.stopping = self._failure or error, True

    def _catch_up(self) -> None:
        for worker in self.workers:
            worker.catch_up()

    def _unfinished(self) -> list[Worker]:
        others = (worker for worker, thread in self.workers.items() if thread is not threading.current_thread())
        return [worker for worker in others if self.workers[worker].is_alive() and worker not in self._evicted]
