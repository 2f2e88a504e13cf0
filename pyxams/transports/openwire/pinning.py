"""Pins over OpenWire: a producer that names the queue on Classic, and a consumer of nothing on Artemis."""

import functools
import itertools
import logging
from collections.abc import Iterable

from pyxams.message.destination import Queue
from pyxams.transports.interface import Output
from pyxams.transports.openwire import commands
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.pins import NOTHING, ROOM, Hold, Pin

log = logging.getLogger("pyxams.openwire")


def queues_of(outputs: Iterable[Output]) -> set[str]:
    return {to.name for each in outputs if isinstance(to := each.message.destination, Queue) and not to.temporary}


def hold(channel: Channel, queues: set[str]) -> Hold:
    return channel.pins.hold(queues, functools.partial(_consumer if channel.artemis else _producer, channel))


def _producer(channel: Channel, queue: str) -> Pin:
    # The first is the connection's own.
    producer = channel.speaker.producer_id(next(channel.numbers) + 1)
    with channel.order:
        reply = channel.ask(commands.name_producer(producer, Queue(queue)))
        channel.flush()
    # No wait, since the send behind it needs the same rights. Its removal may fail, and so wants an answer.
    return Pin(commands.frame(commands.remove(producer), answer=True), lambda: reply.faults)


def _consumer(channel: Channel, queue: str, *, again: bool = True) -> Pin:
    speaker, tried = channel.speaker, queue in channel.pins.roomy
    with channel.order:
        replies = {
            number: channel.ask(speaker.open_consumer(number, Queue(queue), prefetch=0, selector=NOTHING))
            for number in itertools.islice(channel.numbers, 1 if tried else ROOM)
        }
        channel.flush()
    faults = channel.wait(replies.values(), "the broker to open a consumer")
    removals = [commands.remove(speaker.consumer_id(number)) for number, reply in replies.items() if not reply.faults]
    pin = Pin(None if faults else commands.frame(removals.pop()))
    if removals:
        with channel.order:
            closings = list(map(channel.ask, removals))
            channel.flush()
        channel.wait(closings, "the broker to close a consumer")
    if faults and again and "does not exist" in faults[0].text:
        # It may have been collected between being looked up and being subscribed to.
        return _consumer(channel, queue, again=False)
    if faults:
        log.info("cannot keep %r from being collected: %s", queue, faults[0])
    elif not tried:
        channel.pins.roomy.append(queue)
    return pin
