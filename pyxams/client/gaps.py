"""Keeping a group in order while its first messages are on their way back through the broker. No I/O.

That happens after a prepared branch rolls back, where the transport cannot keep their place.
"""

import logging
from dataclasses import dataclass, field

from pyxams.transports.interface import Delivery

log = logging.getLogger("pyxams.client")

# Stands for every group that the transport does not show.
HIDDEN = "\0hidden"
_PATIENCE = 5.0
_MOST_HELD = 5000


@dataclass(slots=True)
class Gap:
    group: str
    missing: set[str] = field(default_factory=set)
    returned: list[Delivery] = field(default_factory=list)
    # The group's later messages.
    held: list[Delivery] = field(default_factory=list)
    waited: float = 0.0

    def takes(self, delivery: Delivery) -> bool:
        if delivery.message.id not in self.missing:
            return False
        self.missing.remove(delivery.message.id)
        self.returned.append(delivery)
        return True

    def wait(self, seconds: float, *, idle: bool) -> None:
        """A known group comes back to its consumer, behind any backlog. A hidden one may have gone to another."""
        if idle or self.group == HIDDEN:
            self.waited += seconds

    def is_over(self) -> bool:
        if self.missing and (self.waited > _PATIENCE or len(self.held) > _MOST_HELD):
            if self.held:
                log.warning("%r has not come back, so its group goes on without it, out of order", min(self.missing))
            return True
        return not self.missing
