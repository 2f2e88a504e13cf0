"""Pins over STOMP, which has no producers: a subscription that is sent nothing."""

import contextlib
import functools
import logging
from collections.abc import Iterable

from pyxams.errors import BrokerError, ConnectionLostError
from pyxams.message.destination import PRIVATE_PREFIX
from pyxams.transports.pins import NOTHING, ROOM, Hold, Pin
from pyxams.transports.stomp.frames import pack
from pyxams.transports.stomp.translation import Parcel
from pyxams.transports.stomp.wire import Wire, dial

log = logging.getLogger("pyxams.stomp")


def hold(wire: Wire, parcels: Iterable[Parcel]) -> Hold:
    """Whoever sends to a private queue in a transaction is its consumer already."""
    queues = {queue for parcel in parcels if (queue := parcel.queue) and not queue.startswith(PRIVATE_PREFIX)}
    return wire.pins.hold(queues, functools.partial(_pin, wire))


def _pin(wire: Wire, queue: str) -> Pin:
    try:
        if wire.artemis:
            _rehearse(wire, queue)
        subscription = _subscribe(wire, queue)
    except BrokerError as error:
        wire.link.check()
        log.info("cannot keep %r from being collected: %s", queue, error)
        return Pin(None)
    return Pin(pack("UNSUBSCRIBE", {"id": subscription}))


def _subscribe(wire: Wire, queue: str) -> str:
    if wire.artemis:
        headers = {"destination": queue, "subscription-type": "ANYCAST"}
    else:
        # A browser draws no messages over a network bridge. With this priority it is never the exclusive consumer.
        headers = {"destination": f"/queue/{queue}", "browser": "true", "activemq.priority": "-128"}
    subscription = wire.new_id()
    wire.subscribe(subscription, {**headers, "selector": NOTHING}, lambda _: None)
    del wire.handlers[subscription]
    return subscription


def _rehearse(wire: Wire, queue: str) -> None:
    """On another connection, since Artemis hangs up on a refusal."""
    if queue not in wire.pins.roomy:
        with contextlib.closing(dial(wire.endpoint, wire.settings, None)) as trial:
            try:
                for subscription in [_subscribe(trial, queue) for _ in range(ROOM)]:
                    trial.request("UNSUBSCRIBE", {"id": subscription}, "the end of a subscription")
            except ConnectionLostError as error:
                raise BrokerError(str(error)) from error
        wire.pins.roomy.append(queue)
