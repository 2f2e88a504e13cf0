"""Keeps one live transport for a connection, and opens the next with back-off and jitter."""

import logging
import math
import os
import random
import threading
import time

from pyxams import waits
from pyxams.errors import BrokerError, ConnectionLostError, Error, TransactionStateError
from pyxams.transports.fitness import UnfitError, is_denial
from pyxams.transports.interface import Transport
from pyxams.transports.settings import ConnectionSettings, Endpoint
from pyxams.transports.url import BrokerUrl

log = logging.getLogger("pyxams.client")


def _open(endpoint: Endpoint, settings: ConnectionSettings) -> Transport:
    # Imported here so that a program pays only for the protocol that it uses.
    if endpoint.protocol == "stomp":
        from pyxams.transports.stomp.transport import StompTransport

        return StompTransport(endpoint, settings)
    from pyxams.transports.openwire.transport import OpenWireTransport

    return OpenWireTransport(endpoint, settings)


class Dialer:
    def __init__(self, url: BrokerUrl, settings: ConnectionSettings) -> None:
        self.url = url
        self.settings = settings
        self.patience = settings.timeout if url.timeout is None else url.timeout
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._transport: Transport | None = None
        self._attempts = 0
        self._next_attempt = 0.0
        self._down_since = math.inf

    @property
    def inherited(self) -> bool:
        return self._pid != os.getpid()

    @property
    def live(self) -> Transport | None:
        transport = self._transport
        return transport if transport is not None and transport.link.error is None else None

    def connect(self) -> None:
        """The first connection. Only a failover URL waits for a broker that is down."""
        self.transport(wait=self.patience if self.url.failover else 0)

    def transport(self, *, wait: float = 0) -> Transport:
        """The live transport. If there is none, try each endpoint at once, then go on for `wait` seconds."""
        transport = self._transport
        if transport is not None and transport.link.error is None:
            return transport
        deadline = time.monotonic() + wait
        while True:
            try:
                return self._redial()
            except ConnectionLostError:
                if self._out_of_attempts() or time.monotonic() >= deadline:
                    raise
                until = min(self._next_attempt, deadline)
                while not waits.is_called_off() and (left := until - time.monotonic()) > 0:
                    if self._closed.wait(waits.sliced(left)):
                        break
                if waits.is_called_off():
                    raise

    def poll(self, seconds: float) -> Transport | None:
        """For a consumer, which rides out an outage: None while it is worth asking again."""
        transport = self._transport
        if transport is not None and transport.link.error is None:
            return transport
        pause = self._next_attempt - time.monotonic()
        if pause > 0 and not self._closed.wait(min(pause, seconds)):
            return None
        try:
            return self._redial()
        except ConnectionLostError:
            endless = self.url.failover and self.url.timeout is None
            if self._out_of_attempts() or (not endless and time.monotonic() - self._down_since >= self.patience):
                raise
            return None

    def hang_up(self, reason: str) -> None:
        """The next use opens another transport."""
        if self._transport is not None:
            self._transport.link.fail(reason)

    def close(self) -> None:
        if self.inherited:
            return
        self._closed.set()
        if self._transport is not None:
            self._transport.close()

    def _check_open(self) -> None:
        if self.inherited:
            raise TransactionStateError("this connection belongs to the parent process; connect again after fork")
        if self._closed.is_set():
            raise TransactionStateError(f"the connection to {self.url} is closed")

    def _redial(self) -> Transport:
        self._check_open()
        with self._lock:
            old = self._transport
            if old is not None:
                if old.link.error is None:
                    return old
                if not self._attempts:
                    log.warning("%s; reconnecting", old.link.error)
                old.close()
            try:
                self._transport = transport = self._try_endpoints()
            except ConnectionLostError:
                self._back_off()
                raise
            self._attempts, self._next_attempt, self._down_since = 0, 0.0, math.inf
        if self._closed.is_set():
            transport.close()
        self._check_open()
        return transport

    def _try_endpoints(self) -> Transport:
        endpoints = list(self.url.endpoints)
        if self.url.randomize:
            random.shuffle(endpoints)
        errors: list[Error] = []
        for endpoint in endpoints:
            try:
                return _open(endpoint, self.settings)
            except (ConnectionLostError, BrokerError) as error:
                errors.append(error)
        if denial := next(filter(is_denial, errors), None):
            raise UnfitError(str(denial)) from denial
        # Any other refusal is final only at first: later it may come from a broker that is stopping, or that has
        # not yet noticed the loss of our old socket.
        refusals = [error for error in errors if isinstance(error, BrokerError)]
        if refusals and self._transport is None:
            raise refusals[0]
        raise ConnectionLostError("; ".join(map(str, errors))) from errors[-1]

    def _back_off(self) -> None:
        now, url = time.monotonic(), self.url
        self._down_since = min(self._down_since, now)
        growth = min(url.multiplier, 1000) ** min(self._attempts, 50) if url.exponential else 1
        delay = max(0.001, min(url.initial_delay * growth, max(url.max_delay, url.initial_delay)))
        self._next_attempt = now + delay * random.uniform(0.5, 1)
        self._attempts += 1

    def _out_of_attempts(self) -> bool:
        starting = self._transport is None and self.url.startup_attempts is not None
        limit = self.url.startup_attempts if starting else self.url.max_attempts
        return limit is not None and self._attempts >= limit
