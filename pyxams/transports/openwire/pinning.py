"""Pins over OpenWire: a producer that names the queue on Classic, and a consumer of nothing on Artemis."""

import functools
import logging
from collections.abc import Iterable

from pyxams.message.destination import Destination, Queue
from pyxams.transports.openwire import commands
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.pins import NOTHING, Hold

log = logging.getLogger("pyxams.openwire")


def hold(channel: Channel, destinations: Iterable[Destination]) -> Hold:
    queues = {each.name for each in destinations if isinstance(each, Queue) and not each.temporary}
    return channel.pins.hold(queues, functools.partial(_consumer if channel.artemis else _producer, channel))


def _producer(channel: Channel, queue: str) -> bytes | None:
    # The first is the connection's own.
    producer = channel.speaker.producer_id(next(channel.numbers) + 1)
    if faults := channel.exchange(commands.name_producer(producer, Queue(queue)), "open a producer").faults:
        log.info("cannot keep %r from being collected: %s", queue, faults[0])
        return None
    return commands.frame(commands.remove(producer))


def _consumer(channel: Channel, queue: str) -> bytes | None:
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
        return None
    return commands.frame(removals[0])
