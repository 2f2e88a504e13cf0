"""Choosing how a job's messages commit."""

import contextlib
import threading

from pyxams.errors import Error
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.workers.job import Job
from pyxams.manager.workers.worker import Station, logger


def station_of(runtime: Runtime, job: Job) -> Station:
    if job.inbox is not None:
        from pyxams.manager.workers.inbox_worker import InboxStation

        return InboxStation(runtime, job)
    station = Station(runtime, job)
    if databases := [each for each in runtime.resources.values() if isinstance(each, NamedDatabase)]:
        # A database that is silent must not keep a handler from starting.
        looking = threading.Thread(target=_look_for_rows, args=(station, databases), name="pyxams inbox", daemon=True)
        looking.start()
        looking.join(0.5)
    return station


def _look_for_rows(station: Station, databases: list[NamedDatabase]) -> None:
    from pyxams.manager.inbox.rows import source_of
    from pyxams.manager.inbox.table import InboxTable

    source = source_of(station.job.interest, station.client_id)
    for resource in databases:
        with contextlib.suppress(Error):
            if (table := InboxTable(resource.database)).find() and (left := table.unstamped(source=source)):
                logger.warning(
                    "the inbox in %s has %d unstamped rows for %s, and this handler has no inbox. If one of their "
                    "messages comes again, it takes effect twice; pass inbox=%r until the queue has been worked off",
                    *(resource.name, len(left), station.job.label, resource.name),
                )
