"""What kombu calls a connection. It lasts as long as one socket: after a loss, kombu connects and declares anew."""

import contextlib
import math
import socket
import sys
import threading
import time
from typing import Any, Protocol

from pyxams.client.connection import connect, dialer_of, transport_of
from pyxams.contrib.kombu import address
from pyxams.contrib.kombu.envelope import Envelope
from pyxams.contrib.kombu.exchanges import Exchanges
from pyxams.contrib.kombu.joining import Joiner
from pyxams.contrib.kombu.queues import is_artemis
from pyxams.contrib.kombu.sending import outgoing, send_together
from pyxams.errors import BrokerError, ConnectionLostError, Error, UsageError
from pyxams.message.destination import Topic
from pyxams.transports.url import parse_url


class Dispatcher(Protocol):
    def dispatch(self) -> bool:
        """Hand one message to its consumer, if one is ready."""


def _refuse_eventlet() -> None:
    """Its hub lets only one green thread wait for a socket, and a link has two."""
    patcher = sys.modules.get("eventlet.patcher")
    if "celery.concurrency.eventlet" in sys.modules and patcher and patcher.is_monkey_patched("socket"):
        raise UsageError("pyxams does not work in Celery's eventlet pool; use --pool gevent, threads or prefork")


class KombuConnection:
    def __init__(self, client: Any) -> None:
        _refuse_eventlet()
        self.client = client
        self.channels: list[Dispatcher] = []
        # A consumer may acknowledge from other threads than the one that drains.
        self.lock = threading.RLock()
        self._stirred = False
        self._hub: Any = None
        self._bell: tuple[socket.socket, socket.socket] | None = None
        url = address.url_of(client)
        try:
            self._connection = connect(url, **address.options_of(client))
        except BrokerError as error:
            # A broker that is stopping refuses too, and a worker should outlive that.
            raise ConnectionLostError(str(error)) from error
        self.transport = transport_of(self._connection)
        self.link = self.transport.link
        if self.link.endpoint.protocol == "stomp" and is_artemis(self.transport):
            self._connection.close()
            raise UsageError("over STOMP, Artemis can neither browse bindings nor requeue safely; use a tcp:// URL")
        self.exchanges = Exchanges(self.transport, self.note)
        self.joiner = Joiner(parse_url(url), self.transport, client.transport_options.get("resource"))

    @property
    def connected(self) -> bool:
        return self.link.error is None

    def check(self) -> None:
        """Whatever ended the link, a fork included, the cure is to connect again."""
        if self.link.error is not None:
            raise ConnectionLostError(str(self.link.error))

    def publish(self, envelope: Envelope) -> None:
        unit = self.joiner.transaction_for(envelope)
        destinations = self.exchanges.route(envelope.exchange, envelope.routing_key)
        if unit is not None:
            self.joiner.send(unit, destinations, envelope)
            return
        body, options = envelope.pack(), envelope.send_options()
        copy = options | {"persistent": False}
        messages = [outgoing(each, body, **(copy if isinstance(each, Topic) else options)) for each in destinations]
        send_together(self.transport, messages)

    def drain_events(self, timeout: float | None = None) -> None:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        late = False
        while not self._dispatch():
            if late:
                raise TimeoutError("no message came")
            self.link.wait(lambda: self._stirred, max(0.0, min(3600.0, deadline - time.monotonic())))
            late = time.monotonic() >= deadline

    def stir(self) -> None:
        """A consumer may have become able to take a message."""
        self.note()
        self.link.wake()

    def join_loop(self, hub: Any) -> None:
        """Any thread may read the link, so the hub watches a socket that is rung when there is news."""
        if self._bell is None:
            self._bell = socket.socketpair()
            for end in self._bell:
                end.setblocking(False)
            threading.Thread(target=self._listen, name=f"pyxams kombu {self.link.endpoint}", daemon=True).start()
        self._hub = hub
        hub.add_reader(self._bell[0], self._on_bell, self._bell[0])
        self.note()

    def leave_loop(self) -> None:
        hub, self._hub = self._hub, None
        # A forked child shares its parent's epoll set, and must leave it alone.
        if hub is not None and self._bell is not None and not dialer_of(self._connection).inherited:
            hub.remove(self._bell[0])

    def close(self) -> None:
        self.leave_loop()
        self._connection.close()
        for end in self._bell or ():
            end.close()

    def _dispatch(self) -> bool:
        self.check()
        self._stirred = False
        for channel in list(self.channels):
            # To the back of the line, so that a busy channel does not starve the others.
            self.channels.remove(channel)
            self.channels.append(channel)
            if channel.dispatch():
                return True
        return False

    def note(self) -> None:
        """As `stir`, for the thread that reads the link, which wakes the others by itself."""
        self._stirred = True
        if self._bell is not None:
            with contextlib.suppress(OSError):
                self._bell[1].send(b"!")

    def _listen(self) -> None:
        with contextlib.suppress(Error):
            self.link.wait(lambda: False, None)
        self.note()

    def _on_bell(self, bell: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            bell.recv(65536)
        # One message a turn, since the hub sends acknowledgements and changes the prefetch only between turns.
        if self._dispatch():
            self.note()
