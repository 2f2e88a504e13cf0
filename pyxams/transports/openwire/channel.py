"""One OpenWire connection: the handshake, answers matched to requests, and dispatches routed to consumers."""

import contextlib
import functools
import itertools
import re
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from pyxams.errors import BrokerError, ConnectionLostError, Error
from pyxams.transports.interface import ClientIdTakenError
from pyxams.transports.link import Link
from pyxams.transports.openwire import commands, frames
from pyxams.transports.openwire.barrier import PullBarrier
from pyxams.transports.openwire.commands import Command, Speaker
from pyxams.transports.openwire.frames import Answer, BrokerInfo, Dismissal, Fault, Reply, WireFormat
from pyxams.transports.openwire.messages import Received
from pyxams.transports.openwire.values import Long, WireError
from pyxams.transports.pins import Pins
from pyxams.transports.settings import ConnectionSettings, Endpoint

_NODE_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_CONNECTOR_URL = re.compile(r"[a-z+]+://[^/]")
# A broker greets at once. Artemis's STOMP port says nothing at all, and does not hang up.
_GREETING_SECONDS = 4.0
_WRITE_SIZE = 256 * 1024


class Channel:
    """Hold `order` to queue commands and until `flush`, so that no other thread's come between them."""

    def __init__(self, endpoint: Endpoint, settings: ConnectionSettings) -> None:
        self.endpoint = endpoint
        self.settings = settings
        name = f"ID:pyxams-{secrets.token_hex(10)}"
        self.speaker = Speaker(name, settings.client_id or name)
        self.order = threading.RLock()
        self.consumers: dict[int, Callable[[Received | None], None]] = {}
        # For consumers, temporary destinations and local transactions; and for messages.
        self.numbers = itertools.count(1)
        self.sequences = itertools.count(1)
        self._command_number = 0
        self._outgoing: list[bytes] = []
        self._outgoing_size = 0
        self._later: deque[bytes] = deque()
        self._waiting: dict[int, Reply] = {}
        self.barrier = PullBarrier(self)
        self._parking = False
        self._splitter = frames.Splitter()
        self._format: WireFormat | None = None
        self._broker: BrokerInfo | None = None
        self.link = Link(endpoint, settings, self._feed)
        self.pins = Pins(self.link)
        try:
            self._greet()
            self._log_in()
        except BaseException:
            self.link.fail("the handshake failed")
            raise

    def tell(self, command: Command) -> None:
        """Queue a command that wants no answer."""
        self._queue(commands.frame(command))

    def tell_apart(self, command: Command) -> None:
        """Like `tell`, for a command that is no part of a transaction and may yet fail."""
        self.barrier.unconfirmed = True
        self.tell(command)

    def ask(self, command: Command) -> Reply:
        """Queue a command that wants an answer."""
        self._command_number = number = self._command_number % 0x7FFFFFFF + 1
        self._waiting[number] = reply = Reply()
        self._queue(commands.frame(command, number, True))
        return reply

    def tell_later(self, command: Command) -> None:
        """Send a command with the next write. This takes no lock, so a finaliser may call it."""
        self._later.append(commands.frame(command))

    def flush(self) -> None:
        while self._later:
            self._outgoing.append(self._later.popleft())
        data, self._outgoing, self._outgoing_size = b"".join(self._outgoing), [], 0
        self.link.write(data)

    def wait(self, replies: Iterable[Reply], what: str) -> list[Fault]:
        faults: list[Fault] = []
        for reply in replies:
            if not reply.done:
                self.link.expect(reply.is_done, what)
            faults += reply.faults
        return faults

    def exchange(self, command: Command, what: str) -> Reply:
        """One round trip. The caller looks for a fault."""
        self.link.check()
        with self.order:
            reply = self.ask(command)
            self.flush()
        self.wait([reply], f"the broker to {what}")
        return reply

    def call(self, command: Command, what: str) -> object:
        reply = self.exchange(command, what)
        if reply.faults:
            raise self.refusal(what, reply.faults[0])
        return reply.value

    def refusal(self, what: str, fault: Fault) -> BrokerError:
        return BrokerError(f"the broker at {self.endpoint} refused to {what}: {fault}")

    def open_parking(self) -> None:
        """Call before the first `Speaker.park`."""
        if not self._parking:
            for command in self.speaker.open_parking():
                self.call(command, "open a second session")
            self._parking = True

    def close(self) -> None:
        # Once the broker has answered, our client id is free and our deliveries are back on their queues.
        patience = min(2.0, self.settings.timeout)
        if self.link.error is None and self.order.acquire(timeout=patience):
            with contextlib.suppress(Error):
                try:
                    reply = self.ask(commands.remove(self.speaker.connection))
                    self.tell(commands.SHUTDOWN)
                    self.flush()
                finally:
                    self.order.release()
                self.link.wait(lambda: reply.done, patience)
        self.link.fail(ConnectionLostError(f"the connection to {self.endpoint} is closed"))

    def sibling(self, client_id: str, patience: float) -> "Channel":
        """Another connection, which the broker admits only once the last one with that client id is gone."""
        deadline = time.monotonic() + patience
        pause = 0.01
        while True:
            try:
                return Channel(self.endpoint, replace(self.settings, client_id=client_id))
            except ClientIdTakenError:
                if time.monotonic() + pause >= deadline:
                    raise
            time.sleep(pause)
            pause = min(0.5, pause * 1.5)

    def _queue(self, frame: bytes) -> None:
        # Before the frame and never after, so that an error from here means that this command was not sent.
        if self._outgoing_size > _WRITE_SIZE:
            self.flush()
        self._outgoing.append(frame)
        self._outgoing_size += len(frame)

    def _greet(self) -> None:
        silence = round(3000 * self.settings.heartbeat)
        options = {
            # A STOMP port waits for a whole frame before it objects, so this holds the end of one.
            "PlatformDetails": "Python\n\n\0",
            "ProviderName": "pyxams",
            "TcpNoDelayEnabled": True,
            "MaxInactivityDuration": Long(silence),
            "MaxInactivityDurationInitalDelay": Long(silence // 3),
            "MaxFrameSize": Long(2**63 - 1),
        }
        patience = min(_GREETING_SECONDS, self.settings.timeout)
        try:
            self.link.write(commands.wire_format(options))
            if not self.link.wait(lambda: self._format, patience) or self._format is None:
                raise ConnectionLostError(f"timed out after {patience:g} s with no greeting from {self.endpoint}")
        except ConnectionLostError as error:
            raise ConnectionLostError(f"{error}; is that a broker's OpenWire port, and not a STOMP one?") from error
        except WireError as error:
            raise BrokerError(f"cannot connect to {self.endpoint}: {error}") from None
        if self._format.version < commands.VERSION:
            raise BrokerError(f"the broker at {self.endpoint} is too old: OpenWire {commands.VERSION} is needed")
        self.link.expect(lambda: self._broker, "the broker's name")
        assert self._broker is not None
        theirs = self._format.options
        # Artemis gives the name and version of the Classic library that it marshals with, so those do not tell.
        self.artemis = bool(_NODE_ID.fullmatch(self._broker.id)) and not _CONNECTOR_URL.match(self._broker.url)
        self.server = "ActiveMQ-Artemis" if self.artemis else f"ActiveMQ/{theirs.get('ProviderVersion', 'unknown')}"
        # On Artemis this names the store, and on Classic one run of the broker.
        self.broker_id = self._broker.id
        self.max_frame = _positive(theirs.get("MaxFrameSize"))
        every = min(self.settings.heartbeat, _positive(theirs.get("MaxInactivityDuration")) / 3000)
        beat = commands.frame(commands.PING if self.artemis else commands.KEEP_ALIVE, answer=True)
        self._heartbeat = beat, every

    def _log_in(self) -> None:
        reply = self.exchange(self.speaker.open_connection(self.endpoint.user, self.endpoint.password), "log us in")
        if reply.faults:
            [fault] = reply.faults
            kind = ClientIdTakenError if fault.kind.endswith("InvalidClientIDException") else BrokerError
            raise kind(f"the broker at {self.endpoint} refused the connection: {fault}")
        with self.order:
            replies = [self.ask(self.speaker.open_session()), self.ask(self.speaker.open_producer())]
            self.flush()
        if faults := self.wait(replies, "a session"):
            raise self.refusal("open a session", faults[0])
        beat, every = self._heartbeat
        self.link.keep_alive(beat, every=every, silence=3 * self.settings.heartbeat)

    def _feed(self, data: bytes) -> None:
        for frame in self._splitter.feed(data):
            if frame[0] != frames.DISPATCH:
                self._heed(frames.decode(frame))
            elif not self.barrier.takes_dispatch(frame):
                # The broker dispatches on a thread of its own, so this is only as if the message came later.
                self.link.postponed.append(functools.partial(self._deliver, frame))

    def _heed(self, incoming: frames.Incoming) -> None:
        match incoming:
            case Answer():
                self._answered(incoming)
            case Fault() if not self.barrier.takes_fault(incoming):
                self._stop_reading(f"the broker reported an error: {incoming}")
            case Dismissal():
                self._stop_reading(incoming.reason)
            case WireFormat():
                self._format = incoming
            case BrokerInfo():
                self._broker = incoming

    def _deliver(self, frame: bytes) -> None:
        dispatch = frames.read_dispatch(frame)
        if (consumer := self.consumers.get(dispatch.consumer)) is not None:
            consumer(dispatch.received)

    def _answered(self, answer: Answer) -> None:
        if (reply := self._waiting.pop(answer.number, None)) is not None:
            if answer.fault is not None:
                reply.faults = (answer.fault,)
            reply.value = answer.value
            reply.done = True
        elif answer.fault is not None and "IOException" in answer.fault.kind:
            # Artemis reports a failed store or an unreadable frame like this, with no command's number.
            self._stop_reading(f"the broker reported an error: {answer.fault}")

    def _stop_reading(self, reason: str) -> None:
        """Raise, since an answer further on in the same read may be a yes to work that the broker dropped."""
        self.link.fail(reason)
        self.link.check()


def _positive(limit: object) -> int:
    return limit if isinstance(limit, int) and limit > 0 else 2**63
