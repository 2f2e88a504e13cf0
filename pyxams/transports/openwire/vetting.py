"""Before the first branch: that this user could recover one here, and that the broker would keep it."""

import contextlib
from dataclasses import replace

from pyxams.errors import Error, StorageError
from pyxams.message.destination import Queue
from pyxams.message.message import Message
from pyxams.transports.fitness import judge_echo
from pyxams.transports.interface import Delivery, Interest
from pyxams.transports.openwire import messages, store
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.outcomes import Outcomes
from pyxams.transports.openwire.register import Register
from pyxams.transports.openwire.subscription import OpenWireSubscription

_PATIENCE = 2.0


def vet(channel: Channel) -> None:
    # Recovery reports a damaged list, and one message must not stop all work.
    with contextlib.suppress(StorageError):
        Outcomes(channel).renew()
    if channel.artemis:
        return
    if (echo := _echo(channel)) is not None:
        judge_echo(persistent=echo.persistent, expires=echo.expires is not None)
    if (marker := Register(channel, store.QUEUE).renew()) is not None:
        judge_echo(persistent=marker.persistent, expires=marker.expires is not None)


def _echo(first: Channel) -> Message | None:
    """What the broker makes of a message of ours today. None if it forbids temporary queues, or is full.

    It takes a connection of its own, since a broker that is full would block it, and must still be drained.
    """
    settings = replace(first.settings, client_id=None, timeout=min(_PATIENCE, first.settings.timeout))
    arrived: list[Delivery] = []
    with contextlib.suppress(Error), contextlib.closing(Channel(first.endpoint, settings)) as channel:
        queue = Queue(f"{channel.speaker.name}:{next(channel.numbers)}", temporary=True)
        channel.call(channel.speaker.create(queue), "create a temporary queue")
        OpenWireSubscription(channel, Interest(destination=queue), arrived.append)
        encoded = messages.encode(Message(body="", destination=queue, _lasting=True))
        channel.call(encoded.command(channel.speaker, next(channel.sequences)), "take a message")
        channel.link.expect(lambda: arrived, "a message on a temporary queue")
    return arrived[0].message if arrived else None
