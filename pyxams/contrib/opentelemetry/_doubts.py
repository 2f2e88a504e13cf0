"""Gauges of the branches in doubt, asked of each open manager's resources when metrics are collected."""

import logging
import os
import threading
import time
from typing import Any

from opentelemetry.metrics import CallbackOptions, Meter, Observation

from pyxams.client.resource import BrokerResource
from pyxams.databases.resource import DatabaseResource
from pyxams.manager import manager
from pyxams.manager.commit.site import NamedResource
from pyxams.manager.log import xids
from pyxams.xa import codes
from pyxams.xa.xid import Xid

logger = logging.getLogger("pyxams.metrics")

_PATIENCE = 3.0
# A manager's name and a resource's.
_Place = tuple[str, str]


class Doubts:
    def __init__(self, meter: Meter) -> None:
        self.enabled = False
        # For resources that do not tell a branch's age.
        self._first_seen: dict[_Place, dict[Xid, float]] = {}
        self._scanned: dict[_Place, list[float]] | None = None
        self._asking: dict[_Place, threading.Thread] = {}
        about = "prepared or heuristic branch"
        meter.create_observable_gauge("pyxams.branches.in_doubt", [self._count], "{branch}", f"Every {about}")
        meter.create_observable_gauge("pyxams.branches.in_doubt.age", [self._age], "s", f"Of the oldest {about}")

    def _count(self, options: CallbackOptions) -> list[Observation]:
        self._scanned = self._scan(options)
        return [_observation(place, len(ages)) for place, ages in self._scanned.items()]

    def _age(self, options: CallbackOptions) -> list[Observation]:
        scanned, self._scanned = self._scanned, None
        scanned = self._scan(options) if scanned is None else scanned
        return [_observation(place, max(ages, default=0.0)) for place, ages in scanned.items()]

    def _scan(self, options: CallbackOptions) -> dict[_Place, list[float]]:
        """A resource that fails or is slow gives no figure, since zero would say that all is well."""
        # Past its timeout the SDK drops the whole collection, the application's own metrics too.
        deadline = time.monotonic() + min(_PATIENCE, options.timeout_millis / 2000)
        found: dict[_Place, list[float]] = {}
        self._asking = {place: thread for place, thread in self._asking.items() if thread.is_alive()}
        started = []
        for runtime in list(manager.opened) if self.enabled else ():
            for resource in () if runtime.closed or runtime.pid != os.getpid() else runtime.resources.values():
                if (place := (runtime.name, resource.name)) not in self._asking:
                    thread = threading.Thread(
                        target=self._ask, args=(place, resource, found), name="pyxams metrics", daemon=True
                    )
                    thread.start()
                    self._asking[place] = thread
                    started.append(thread)
        for thread in started:
            thread.join(max(0.0, deadline - time.monotonic()))
        return dict(found)

    def _ask(self, place: _Place, resource: NamedResource, found: dict[_Place, list[float]]) -> None:
        try:
            ages = _prepared(resource.participant().xa)
        except Exception as error:
            logger.debug("cannot count the branches in doubt in %s: %s", resource.name, error)
            return
        now, known, digest = time.monotonic(), self._first_seen.get(place, {}), xids.digest(place[0])
        seen = self._first_seen[place] = {xid: known.get(xid, now) for xid in ages if xids.is_named(xid, digest)}
        found[place] = [max(ages[xid] or 0.0, now - since) for xid, since in seen.items()]


def _prepared(xa: Any) -> dict[Xid, float | None]:
    """Ages come with the list where they can, since `find` would ask once more for each branch."""
    if isinstance(xa, BrokerResource | DatabaseResource):
        return xa.prepared_ages()
    return dict.fromkeys(xa.recover(codes.TMSTARTRSCAN | codes.TMENDRSCAN))


def _observation(place: _Place, value: float) -> Observation:
    return Observation(value, {"pyxams.name": place[0], "pyxams.resource": place[1]})
