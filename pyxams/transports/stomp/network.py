"""Watches for a network bridge that would carry a holding queue's records to another broker.

Slots are unique on one broker only, so the other's holder of the same slot draws them. A client is told of bridges,
and not of what they exclude. What it can see is a second consumer on its own queue.
"""

import contextlib
import logging

from pyxams.errors import BrokerError
from pyxams.transports.fitness import UnfitError
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.wire import Wire

log = logging.getLogger("pyxams.stomp")

EXCLUSION = '<excludedDestinations><queue physicalName="pyxams.&gt;"/></excludedDestinations>'
# A browse counts as a consumer, and is soon over.
_PATIENCE = 1.0

_warned: set[str] = set()


def advisory_headers(subject: str) -> dict[str, str]:
    """The broker needs XStream to write an advisory's body. For a transformation that it lacks, it writes none."""
    return {"destination": f"/topic/ActiveMQ.Advisory.{subject}", "transformation": "none"}


class Lookout:
    def __init__(self, wire: Wire, queue: str) -> None:
        self.bridged = False
        self._wire = wire
        self._queue = queue
        self._consumers = 1
        self._watched: set[str] = set()

    def check(self) -> None:
        """The broker's news comes in its own time, so a call rests on what the one before it asked for."""
        self._watch("NetworkBridge")
        if not self.bridged:
            return
        if (place := str(self._wire.endpoint)) not in _warned:
            _warned.add(place)
            log.warning("%s is in a network of brokers; XA needs %s in every networkConnector", place, EXCLUSION)
        self._watch(f"Consumer.Queue.{self._queue}")
        if self._consumers > 1 and not self._wire.link.wait(lambda: self._consumers <= 1, _PATIENCE):
            raise UnfitError(
                f"a network bridge reads {self._queue}, and would carry prepared branches to another broker; "
                f"put {EXCLUSION} in every networkConnector"
            )

    def _watch(self, subject: str) -> None:
        if subject not in self._watched:
            self._watched.add(subject)
            with contextlib.suppress(BrokerError):
                self._wire.subscribe(self._wire.new_id(), advisory_headers(subject), self._on_frame)

    def _on_frame(self, frame: Frame) -> None:
        self.bridged |= frame.headers.get("started") == "true"
        if (count := frame.headers.get("consumerCount", "")).isdecimal():
            self._consumers = int(count)
