"""The PREPAREs, COMMITs and ROLLBACKs of this process that were on their way when a link failed.

When a link fails, the broker may still be about to act on its last command. Until it has dropped that connection, what
it says of the branch on a new one may be overtaken: "no such branch" could be followed by a prepare.
"""

import os
import time
from dataclasses import dataclass

from pyxams.errors import BrokerError
from pyxams.transports.interface import ClientIdTakenError
from pyxams.transports.openwire.channel import Channel
from pyxams.xa.xid import Xid

_PATIENCE = 2.0
# No broker keeps a dead connection for this long, and an entry for a broker that never returns must not pile up.
_FORGET_AFTER = 3600.0


@dataclass(slots=True, eq=False)
class _Flight:
    broker_id: str
    xid: Xid
    client_id: str
    lost_at: float


_flights: dict[_Flight, None] = {}


def note(channel: Channel, xid: Xid) -> None:
    """Call whenever asking about the branch, or waiting for the answer, has raised."""
    if channel.link.error is not None:
        _flights[_Flight(channel.broker_id, xid, channel.speaker.client_id, time.monotonic())] = None


def land(channel: Channel, xid: Xid | None = None) -> None:
    """Return once no lost command, about this branch or about any, can still take effect."""
    for flight in _flights.copy():
        if time.monotonic() - flight.lost_at > _FORGET_AFTER:
            _flights.pop(flight, None)
        elif flight.broker_id == channel.broker_id and xid in (None, flight.xid):
            if flight.client_id != channel.speaker.client_id:
                try:
                    channel.sibling(flight.client_id, min(_PATIENCE, channel.settings.timeout)).close()
                except ClientIdTakenError:
                    raise BrokerError(
                        f"the broker has yet to drop the failed connection that last spoke of branch {flight.xid}"
                    ) from None
            _flights.pop(flight, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_flights.clear)
