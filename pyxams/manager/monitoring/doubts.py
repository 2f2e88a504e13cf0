"""The ages of the branches in doubt, asked of managers' resources side by side."""

import logging
import threading
import time
from collections.abc import Iterable
from typing import Any

from pyxams.client.resource import BrokerResource
from pyxams.databases.resource import DatabaseResource
from pyxams.manager.commit.site import NamedResource, Site
from pyxams.manager.log import xids
from pyxams.xa import codes
from pyxams.xa.xid import Xid

logger = logging.getLogger("pyxams.metrics")

PATIENCE = 3.0
# A manager's name and a resource's.
Where = tuple[str, str]


class DoubtCensus:
    def __init__(self) -> None:
        # For resources that do not tell a branch's age.
        self._first_seen: dict[Where, dict[Xid, float]] = {}
        self._asking: dict[Where, threading.Thread] = {}

    def take(self, sites: Iterable[Site], patience: float = PATIENCE) -> dict[Where, list[float]]:
        """A resource that fails or is slow gives no figure, since zero would say that all is well."""
        deadline = time.monotonic() + patience
        found: dict[Where, list[float]] = {}
        self._asking = {place: thread for place, thread in self._asking.items() if thread.is_alive()}
        started = []
        for site in sites:
            for resource in site.resources.values():
                if (place := (site.name, resource.name)) not in self._asking:
                    thread = threading.Thread(
                        target=self._ask, args=(place, resource, found), name="pyxams metrics", daemon=True
                    )
                    thread.start()
                    self._asking[place] = thread
                    started.append(thread)
        for thread in started:
            thread.join(max(0.0, deadline - time.monotonic()))
        return dict(found)

    def _ask(self, place: Where, resource: NamedResource, found: dict[Where, list[float]]) -> None:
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
