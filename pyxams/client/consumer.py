"""Receiving from one destination, across reconnections."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from pyxams import waits
from pyxams.calls import NotRunError
from pyxams.client import observer
from pyxams.client.acknowledger import Acknowledger
from pyxams.client.compose import deadline_of
from pyxams.client.context import TransactionContext
from pyxams.client.dialer import Dialer
from pyxams.client.feed import Feed
from pyxams.client.listener import Listener
from pyxams.errors import ConnectionLostError, Error, OutcomeUnknownError, TransactionStateError
from pyxams.message.destination import Destination
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Transport

log = logging.getLogger("pyxams.client")


class Offer(NamedTuple):
    """A message that is received, for a caller who may be gone before it gets there."""

    message: Message
    # Makes it the next one again, as if it had never been received.
    decline: Callable[[], None]
    # To be told once the caller has it.
    acknowledger: Acknowledger | None


class Consumer:
    """Receives from one destination. Made by `Session.consumer`; iterating receives until it is closed."""

    def __init__(
        self,
        destination: Destination,
        dialer: Dialer,
        context: TransactionContext | Acknowledger,
        subscribe: Callable[[Transport], Feed],
        open_consumers: set["Consumer"],
        listener: Listener | None,
    ) -> None:
        self.destination = destination
        self._dialer = dialer
        self._context = context
        self._subscribe = subscribe
        self._open_consumers = open_consumers
        self._closed = threading.Event()
        self._listener: threading.Thread | None = None
        # Why its listener stopped.
        self._failure: Exception | None = None
        self._feed = subscribe(dialer.transport(wait=dialer.patience))
        # Before the listener starts, since it may close the consumer at once.
        open_consumers.add(self)
        if listener is not None:
            name = f"pyxams listener {destination}"
            self._listener = threading.Thread(target=self._listen, args=[listener], name=name, daemon=True)
            self._listener.start()

    def receive(self, timeout: float | None = None) -> Message | None:
        """The next message, or None after `timeout` seconds or when another thread closes the consumer."""
        self._check_receiving()
        return self._next(deadline_of(timeout))

    def wait(self, timeout: float | None = None) -> bool:
        """Whether a message is ready within `timeout` seconds. It takes nothing, so it needs no transaction."""
        self._check_open()
        deadline = deadline_of(timeout)
        return self._feed.is_plainly_ready() or self._wait(deadline)

    def close(self) -> None:
        """Give back what is prefetched. Messages that a transaction has received stay in it. Any thread may call."""
        if self._closed.is_set() or self._dialer.inherited:
            return
        self._closed.set()
        self._feed.close()
        if self._listener is not None and self._listener is not threading.current_thread():
            self._listener.join(self._dialer.settings.timeout)
        self._open_consumers.discard(self)

    def __iter__(self) -> Iterator[Message]:
        while not self._closed.is_set() and (message := self._next(math.inf)) is not None:
            yield message

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed.is_set():
            raise self._failure or TransactionStateError(f"the consumer of {self.destination} is closed")

    def _check_no_listener(self) -> None:
        if self._listener is not None:
            raise TransactionStateError(f"the consumer of {self.destination} has a listener, which gets its messages")

    def _check_receiving(self) -> None:
        """Only as a call begins. A close that comes later ends it with None."""
        self._check_no_listener()
        self._check_open()

    @contextlib.contextmanager
    def _receiving(self) -> Iterator[None]:
        self._check_no_listener()
        try:
            yield
        except (ConnectionLostError, TransactionStateError):
            # If it closed with its session or connection, those have given the message back.
            if not self._closed.is_set():
                raise

    def _next(self, deadline: float) -> Message | None:
        with self._receiving():
            message = self._take(deadline)
            if message is not None and isinstance(self._context, Acknowledger) and self._context.automatic:
                self._context.acknowledge(message)
            return message
        return None

    def _offer(self, *, waited: bool) -> "Offer | None":
        if self._closed.is_set():
            return None
        with self._receiving(), (context := self._context).working():
            if (waited or self._feed.is_plainly_ready()) and (message := self._lend(None)) is not None:
                automatic = context if isinstance(context, Acknowledger) and context.automatic else None
                return Offer(message, context.returner(message), automatic)
        return None

    def _listen(self, listener: Listener) -> None:
        """On a thread of its own, so that a slow callback starves neither reads nor heart-beats."""
        trial = listener.trial(self._closed.is_set)
        while not self._closed.is_set():
            try:
                if self.wait():
                    listener.dispatch(trial, self._feed, self._take_only)
            except NotRunError as error:
                log.error("the listener on %s stops, and its message is given back: %s", self.destination, error)
                self._failure = error
                self.close()
            except Error as error:
                if not self._closed.is_set():
                    log.warning("the listener on %s goes on after: %s", self.destination, error)
                    self._closed.wait(1)

    def _take(self, deadline: float) -> Message | None:
        with self._context.working():
            while self._feed.is_plainly_ready() or self._wait(deadline):
                if (message := self._lend(None)) is not None:
                    return message
        return None

    def _take_only(self, delivery: Delivery) -> Message | None:
        with self._context.working():
            return self._lend(delivery)

    def _lend(self, only: Delivery | None) -> Message | None:
        feed = self._feed
        if (delivery := feed.take(only)) is None:
            return None
        message, delivery.on_trial = delivery.message, only is not None
        try:
            self._context.received(feed, delivery)
        except Exception:
            feed.put_back(delivery)
            raise
        if (watcher := observer.current) is not None:
            watcher.received(message)
        return message

    def _wait(self, deadline: float) -> bool:
        while not self._closed.is_set():
            transport = self._dialer.poll(max(0.0, min(0.25, deadline - time.monotonic())))
            if transport is not None:
                try:
                    if self._feed.closed or self._feed.transport is not transport:
                        self._feed.close()
                        self._feed = self._subscribe(transport)
                        if self._closed.is_set():
                            self._feed.close()
                    if self._feed.wait((now := time.monotonic()) + waits.sliced(deadline - now)):
                        return True
                except (ConnectionLostError, OutcomeUnknownError):
                    if transport.link.error is None:
                        raise
            if time.monotonic() >= deadline or waits.is_called_off():
                break
        return False


def take_on_trial(consumer: Consumer, delivery: Delivery) -> Message | None:
    """Receive it if it is still the next. Its failure is then the caller's to judge."""
    return consumer._take_only(delivery)  # noqa: SLF001


def offer_from(consumer: Consumer, *, waited: bool) -> Offer | None:
    """It neither waits nor subscribes, so another thread may be in `wait`. `waited` says that this found one."""
    return consumer._offer(waited=waited)  # noqa: SLF001


def check_receiving(consumer: Consumer) -> None:
    consumer._check_receiving()  # noqa: SLF001


def has_closed(consumer: Consumer) -> bool:
    return consumer._closed.is_set()  # noqa: SLF001


def feed_of(consumer: Consumer) -> Feed:
    """The current one: a reconnection replaces it."""
    return consumer._feed  # noqa: SLF001
