"""Running an application's handlers in a test."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pyxams.errors import TransactionStateError, UsageError, WaitExpiredError
from pyxams.manager.manager import TransactionManager, is_open, jobs_of, runtime_of
from pyxams.manager.workers.counts import COMMITTED
from pyxams.manager.workers.job import Job
from pyxams.manager.workers.stations import station_of

if TYPE_CHECKING:
    from pyxams.aio.manager import AsyncTransactionManager


def drain(
    tm: "TransactionManager | AsyncTransactionManager", *handlers: Callable[[Any], object], timeout: float = 30.0
) -> int:
    """Run these handlers of `tm`, or all of them, until their queues are empty. Gives the number of messages.

    They run on this thread, each message in its transaction. An error of a handler, `Reject` and `Retry` too, rolls
    back and is raised here, and its message stays on the queue. The manager is opened if need be, and closed again.

    The handlers of a `pyxams.aio` manager run on the loop that it is open on, or else on a new one.

    A durable subscription exists from its first `drain`, so call that once before you publish.
    """
    if "pyxams.aio" in sys.modules:
        from pyxams.aio.manager import AsyncTransactionManager, driven
        from pyxams.aio.strand import Strand

        if isinstance(tm, AsyncTransactionManager):
            with driven(tm) as inner:
                return Strand().call(lambda: drain(inner, *handlers, timeout=timeout))
    if not isinstance(tm, TransactionManager):
        raise UsageError(f"drain takes a TransactionManager first, not {type(tm).__name__}")
    jobs = [job for job in jobs_of(tm) if not handlers or job.function in handlers]
    if not jobs or any(all(job.function != each for job in jobs) for each in handlers):
        raise UsageError("drain runs functions that are decorated with this manager's @tm.handler")
    with contextlib.nullcontext() if is_open(tm) else tm:
        if tm.current() is not None:
            raise TransactionStateError("drain begins transactions of its own; call it outside any")
        deadline, handled = time.monotonic() + timeout, 0
        while True:
            counts = [_drain_one(tm, job, deadline) for job in jobs]
            handled += sum(counts)
            # One handler may have sent to another.
            if len(jobs) == 1 or not any(counts):
                return handled


def _drain_one(tm: TransactionManager, job: Job, deadline: float) -> int:
    station = station_of(runtime_of(tm), job)
    with station.broker.setting_aside(), contextlib.closing(station.worker(lambda: False, raising=True)) as worker:
        while worker.step(0.05) or not worker.is_dry():
            if time.monotonic() > deadline:
                raise WaitExpiredError(
                    f"{job.label} is still not empty: messages keep coming, or another consumer holds some"
                )
        return worker.counts.outcomes[COMMITTED]
