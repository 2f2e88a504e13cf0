"""What `run` has beyond `consume`: a list of handlers, a patient start, and health checks."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar

from pyxams.client.outages import Outage
from pyxams.client.redelivery import dead_letter_queue
from pyxams.errors import ConnectionLostError, StorageError, UsageError
from pyxams.manager.obstacles import needs_a_person
from pyxams.manager.workers.consume import Consumption
from pyxams.manager.workers.job import Job
from pyxams.message.destination import Queue, covers

logger = logging.getLogger("pyxams.consume")

# Less than the 30 s after which Kubernetes kills.
GRACE = 25.0

Watch = Callable[[Consumption], AbstractContextManager[object]]

_loading = ContextVar("pyxams_loading", default=False)


def add(jobs: list[Job], job: Job) -> None:
    source, durable = job.interest.destination, job.interest.durable
    rivals = [each.interest for each in jobs if each.resource == job.resource]
    if durable and any(each.durable == durable for each in rivals):
        raise UsageError(f"another handler has the durable subscription {durable!r}; give each its own")
    if isinstance(source, Queue):
        if any((each.destination, each.selector) == (source, job.interest.selector) for each in rivals):
            raise UsageError(f"another handler has {source}, and each would get only some of its messages")
        if job.policy.max_redeliveries is not None and covers(source, dead_letter_queue(job.policy, source)):
            raise UsageError(f"the handler of {source} would get its own dead letters; set another dead_letter_queue")
    jobs.append(job.starting_narrow())


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Around the import of an application, whose own call of `run` then does nothing."""
    token = _loading.set(True)
    try:
        yield
    finally:
        _loading.reset(token)


def is_loading() -> bool:
    return _loading.get()


def open_patiently(open_manager: Callable[[], object], consumption: Consumption) -> bool:
    """Wait for a log that is down, since a restart would not bring it back. False if told to stop first."""
    outage = Outage("the decision log", logger, consumption.is_stopping, first=0.1, longest=2.0)
    while not consumption.is_stopping():
        try:
            open_manager()
            return True
        except (ConnectionLostError, StorageError) as error:
            passing = isinstance(error, ConnectionLostError) or getattr(error, "reason", "") in ("standby", "locked")
            if not passing or needs_a_person(error):
                raise
            outage.ride_out(error)
    return False


@contextlib.contextmanager
def serving(address: str | None, consumption: Consumption) -> Iterator[int | None]:
    """Gives the port, if it is to listen."""
    if address is None:
        yield None
        return
    # Only now, since http.server is slow to load.
    from pyxams.manager.monitoring import http
    from pyxams.manager.monitoring.monitor import Monitor

    with Monitor(consumption, probing=True) as monitor, http.serving(address, monitor) as port:
        yield port
