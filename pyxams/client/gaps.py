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
    # By id, each message's place among those that are awaited.
    missing: dict[str, tuple[float, int]] = field(default_factory=dict)
    returned: dict[tuple[float, int], Delivery] = field(default_factory=dict)
    # The group's later messages.
    held: list[Delivery] = field(default_factory=list)
    # Seconds for which the consumer had nothing to do. Behind a backlog, the way back may rightly take far longer.
    waited: float = 0.0

    def takes(self, delivery: Delivery) -> bool:
        if (place := self.missing.pop(delivery.message.id, None)) is not None:
            self.returned[place] = delivery
        return place is not None

    def is_over(self) -> bool:
        return not self.missing or self.waited > _PATIENCE or len(self.held) > _MOST_HELD

    def release(self) -> list[Delivery]:
        if self.missing and self.held:
            # It has expired, or gone to another consumer, or is too far behind.
            log.warning("%r has not come back, so its group goes on without it, out of order", min(self.missing))
        return [*(self.returned[place] for place in sorted(self.returned)), *self.held]
