"""Which store a broker has."""

from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.register import Register
from pyxams.transports.openwire.verbs import prepared_at_broker

QUEUE = "pyxams.store"


def identify(channel: Channel) -> str:
    if channel.artemis:
        # Its node id is made with the journal and kept in it.
        return channel.broker_id
    register = Register(channel, QUEUE)
    if (marker := register.peek()) is None:
        with register.locked() as writer:
            marker = writer.read(first_run=None if prepared_at_broker(channel) else channel.broker_id)
    return str(marker["id"])


def survived_restart(channel: Channel) -> bool:
    if channel.artemis:
        # Its id names the store and not the run, so there is nothing to compare.
        return False
    marker = Register(channel, QUEUE).peek() or {}
    return marker.get("first_run") not in (None, channel.broker_id)
