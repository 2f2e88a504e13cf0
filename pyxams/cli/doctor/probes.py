"""Questions to a running broker. They consume nothing of the user's, and a send to a user's queue is rolled back."""

import contextlib
import os
import statistics
import time
from collections.abc import Callable

from pyxams.client.connection import Connection, dialer_of, transport_of
from pyxams.errors import ConnectionLostError, Error
from pyxams.message.destination import Destination, Topic
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Interest, Transport
from pyxams.transports.stomp.transport import StompTransport
from pyxams.xa.xid import Xid


def prepare_and_roll_back(connection: Connection, destination: Destination) -> None:
    xid = Xid(0, b"pyxams doctor: roll back " + os.urandom(4).hex().encode())
    transport = transport_of(connection)
    output = transport.encode(Message(body="a probe of pyxams doctor", destination=destination))
    try:
        if transport.prepare(xid, [], [output]):
            transport.finish(xid, commit=False)
    except Error:
        with contextlib.suppress(Error):
            transport_of(connection).finish(xid, commit=False)
        raise


def echo(transport: Transport, queue: Destination) -> Message:
    """A persistent message with no expiry, as it comes back."""
    token = os.urandom(8).hex()
    arrived: list[Delivery] = []
    interest = Interest(destination=queue, selector=f"probe = '{token}'")
    with contextlib.closing(transport.subscribe(interest, arrived.append, transacted=False)):
        sent = Message(body="probe", destination=queue, properties={"probe": token}, timestamp=time.time())
        transport.send(transport.encode(sent))
        transport.link.expect(lambda: arrived, f"a message sent to {queue}")
        transport.acknowledge(arrived, wait=True)
    return arrived[0].message


def bridges(transport: Transport) -> int | None:
    """How many bridges Classic has, or None if it sends no advisories."""
    found: list[object] = []
    connections: list[object] = []
    with contextlib.ExitStack() as stack:
        # It tells a new subscriber of all that there are, and there is always our own connection.
        for subject, news in (("NetworkBridge", found), ("Connection", connections)):
            if isinstance(transport, StompTransport):
                stack.callback(transport.watch_advisories(subject, news.append))
            else:
                interest = Interest(destination=Topic(f"ActiveMQ.Advisory.{subject}"))
                stack.callback(transport.subscribe(interest, news.append, transacted=False).close)
        return len(found) if transport.link.wait(lambda: connections, 2.0) else None


def transaction_seconds(connection: Connection, queue: Destination) -> float:
    """How long a transaction takes with no disk in it."""
    with connection.session() as session, session.consumer(queue) as consumer:

        def once() -> None:
            session.send(queue, "probe", persistent=False)
            session.commit()
            if consumer.receive(dialer_of(connection).settings.timeout) is None:
                raise ConnectionLostError("a message sent to a temporary queue never came back")

        seconds = median(once)
        session.commit()
    return seconds


def median(action: Callable[[], None]) -> float:
    times = []
    for _ in range(9):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return statistics.median(times)
