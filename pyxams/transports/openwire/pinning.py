"""Pins over OpenWire: a producer that names the queue on Classic, and a consumer of nothing on Artemis."""

import functools
import logging
from collections.abc import Iterable

from pyxams.message.destination import Destination, Queue
from pyxams.transports.openwire import commands
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.pins import NOTHING, Hold, Pin

log = logging.getLogger("pyxams.openwire")


def hold(channel: Channel, destinations: Iterable[Destination]) -> Hold:
    queues = {each.name for each in destinations if isinstance(each, Queue) and not each.temporary}
    return channel.pins.hold(queues, functools.partial(_consumer if channel.artemis else _producer, channel))


def _producer(channel: Channel, queue: str) -> Pin:
    # The first is the connection's own.
    producer = channel.speaker.producer_id(next(channel.numbers) + 1)
    with channel.order:
        reply = channel.ask(commands.name_producer(producer, Queue(queue)))
        channel.flush()
    # No wait, since it needs the same rights as the send behind it. Its removal may fail, and so wants an answer.
    return Pin(commands.frame(commands.remove(producer), answer=True), lambda: reply.faults)


def _consumer(channel: Channel, queue: str) -> Pin:
    """It opens two and keeps one, so as never to take the last place of a queue with `max-consumers`."""
    speaker, numbers = channel.speaker, (next(channel.numbers), next(channel.numbers))
    with channel.order:
        replies = [channel.ask(speaker.open_consumer(n, Queue(queue), prefetch=0, selector=NOTHING)) for n in numbers]
        channel.flush()
    faults = channel.wait(replies, "the broker to open a consumer")
    removals = [commands.remove(speaker.consumer_id(n)) for n, r in zip(numbers, replies, strict=True) if not r.faults]
    if removals:
        channel.exchange(removals.pop(), "close a consumer")
    if faults:
        log.info("cannot keep %r from being collected: %s", queue, faults[0])
        return Pin(None)
    return Pin(commands.frame(removals[0]))
