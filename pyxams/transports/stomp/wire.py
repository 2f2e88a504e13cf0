"""A STOMP connection: the handshake, receipts, and the routing of MESSAGE frames."""

import contextlib
import itertools
import os
import re
import threading
from collections.abc import Callable

from pyxams.errors import BrokerError, ConnectionLostError, Error
from pyxams.transports.interface import ClientIdTakenError
from pyxams.transports.link import Link
from pyxams.transports.pins import Pins
from pyxams.transports.settings import ConnectionSettings, Endpoint
from pyxams.transports.stomp.barrier import EchoBarrier
from pyxams.transports.stomp.frames import Frame, FrameParser, escape, pack
from pyxams.transports.stomp.translation import Parcel

_HINT = "is it a STOMP port and not an OpenWire one, and does it want TLS or a client certificate?"


class _HungUpError(ConnectionLostError):
    """The server accepted the socket, and closed it without a word."""


def dial(endpoint: Endpoint, settings: ConnectionSettings, client_id: str | None) -> "Wire":
    """About one time in 500, Classic closes the socket before its refusal of a client-id gets out."""
    for _ in range(3):
        with contextlib.suppress(_HungUpError):
            return Wire(endpoint, settings, client_id)
    return Wire(endpoint, settings, client_id)


class Batch:
    """Frames that leave in one write, and the answers to those that ask for a receipt."""

    def __init__(self, wire: "Wire") -> None:
        self._wire = wire
        self._parts: list[bytes] = []
        self.pending = 0
        self.refusals: list[tuple[str, str]] = []

    def add(self, command: str, headers: dict[str, str], *, receipt: bool = True) -> None:
        if receipt:
            headers["receipt"] = self._receipt(command)
        self._parts.append(pack(command, headers))

    def add_plain(self, frame: str) -> None:
        """A whole frame that needs no escaping and asks for no receipt."""
        self._parts.append(frame.encode())

    def acknowledge(self, subscription: str, message_id: str, transaction: str, *, receipt: bool) -> None:
        asking = f"receipt:{self._receipt('ACK')}\n" if receipt else ""
        naming = f"message-id:{escape(message_id)}\n{asking}subscription:{subscription}"
        self._parts.append(f"ACK\n{naming}\ntransaction:{transaction}\n\n\0".encode())

    def step(self, command: str, transaction: str, *, receipt: bool = False) -> None:
        """BEGIN, COMMIT or ABORT."""
        asking = f"receipt:{self._receipt(command)}\n" if receipt else ""
        self._parts.append(f"{command}\n{asking}transaction:{transaction}\n\n\0".encode())

    def send(self, parcel: Parcel, transaction: str | None = None, *, tag: str | None = "SEND") -> None:
        """With no `tag` it asks for no receipt."""
        asking = f"receipt:{self._receipt(tag)}\n" if tag else ""
        start = f"SEND\n{asking}" + (f"transaction:{transaction}\n" if transaction else "")
        self._parts += (start.encode(), parcel.head, b"\n", parcel.body, b"\0")

    def write(self) -> None:
        if self._parts:
            while self._wire.abandoned:
                with contextlib.suppress(IndexError):
                    self._parts.insert(0, pack("UNSUBSCRIBE", {"id": self._wire.abandoned.pop()}))
            data, self._parts = b"".join(self._parts), []
            self._wire.link.write(data)

    def finish(self, what: str) -> None:
        """Write, and wait until each frame is accepted or refused. The timeout runs from the latest answer."""
        self.write()
        while left := self.pending:
            self._wire.link.expect(lambda: self.pending < left, what)

    def run(self, what: str) -> None:
        self.finish(what)
        if self.refusals:
            raise BrokerError(f"the broker refused {what}: {self.refusals[0][1]}")

    def _receipt(self, tag: str) -> str:
        receipt = self._wire.new_id()
        self._wire.receipts[receipt] = (self, tag)
        # Frames are only added while none is in flight, so this never races with the reader.
        self.pending += 1
        return receipt


class Wire:
    def __init__(self, endpoint: Endpoint, settings: ConnectionSettings, client_id: str | None) -> None:
        self.endpoint = endpoint
        self.settings = settings
        # Classic applies a COMMIT or ABORT to the acknowledgements of every open transaction on the
        # connection, so only one at a time may have any.
        self.lock = threading.RLock()
        self.receipts: dict[str, tuple[Batch, str]] = {}
        self.handlers: dict[str, Callable[[Frame], None]] = {}
        # Subscriptions to end with the next write.
        self.abandoned: list[str] = []
        self.unswept = 0
        # The broker numbers a connection's temporary destinations.
        self.temporaries = 0
        self.barrier: EchoBarrier | None = None
        # While a transaction waits for its barrier, the refusals that name no receipt.
        self.strays: list[str] | None = None
        # The broker creates a temporary destination with no answer, so a refusal of that may come at any time.
        self.unanswered_creations = 0
        self.server = ""
        # Text with a NUL in it can pose as further frames, so ids must not be guessable.
        self._secret = os.urandom(6).hex()
        self._numbers = itertools.count()
        self._reader = FrameParser()
        self._connected: Frame | None = None
        self.link = Link(endpoint, settings, self._feed)
        self.link.nagled = True
        self.pins = Pins(self.link)
        self._handshake(client_id)
        self.artemis = "artemis" in self.server.lower()
        self.classic = self.server.startswith("ActiveMQ/")
        if self.classic:
            self._reader.text_end, self._reader.raw_names = b"\0\n", True

    def new_id(self) -> str:
        return f"{self._secret}{next(self._numbers)}"

    def request(self, command: str, headers: dict[str, str], what: str) -> None:
        batch = Batch(self)
        batch.add(command, headers)
        batch.run(what)

    def send(self, parcel: Parcel, what: str) -> None:
        batch = Batch(self)
        batch.send(parcel)
        batch.run(what)

    def subscribe(self, subscription: str, headers: dict[str, str], handler: Callable[[Frame], None]) -> None:
        self.handlers[subscription] = handler
        try:
            self.request("SUBSCRIBE", {**headers, "id": subscription}, f"a subscription to {headers['destination']}")
        except BrokerError:
            self.unsubscribe(subscription)
            raise

    def unsubscribe(self, subscription: str) -> None:
        if self.handlers.pop(subscription, None) is not None:
            with contextlib.suppress(Error):
                self.request("UNSUBSCRIBE", {"id": subscription}, "the end of a subscription")

    def abandon(self, subscription: str) -> None:
        """Unsubscribe with no lock and no wait, for the garbage collector, which may run on the reading thread."""
        if self.handlers.pop(subscription, None) is not None:
            self.abandoned.append(subscription)

    def working_barrier(self) -> EchoBarrier | None:
        """None on other brokers, and where temporary topics are forbidden. The caller holds `lock`."""
        if self.barrier is None and self.classic:
            self.barrier = self._set_up_barrier()
        return self.barrier if self.barrier is not None and self.barrier.works else None

    def close(self) -> None:
        """With the receipt the broker has freed the client-id, and given back what was not acknowledged."""
        try:
            with contextlib.suppress(Error):
                batch = Batch(self)
                batch.add("DISCONNECT", {})
                batch.write()
                self.link.wait(lambda: not batch.pending, min(5.0, self.settings.timeout))
        finally:
            self.link.fail("the connection was closed")

    def _set_up_barrier(self) -> EchoBarrier:
        self.temporaries += 1
        alias = f"/temp-topic/{self.temporaries}"
        barrier = EchoBarrier(self.link, alias)
        self.unanswered_creations += 1
        try:
            self.subscribe(self.new_id(), {"destination": alias}, barrier.on_frame)
            self.send(Parcel(f"destination:{alias}\n".encode(), b""), "a temporary topic")
        except BrokerError:
            return barrier
        barrier.await_first()
        self.unanswered_creations -= 1
        return barrier

    def _handshake(self, client_id: str | None) -> None:
        endpoint, period = self.endpoint, self.settings.heartbeat
        # Under 1.2 the ABORT that keeps the broker fast leaks its acknowledgement ids.
        headers = {"accept-version": "1.1", "host": endpoint.host}
        # Classic allows no grace, so promise less than we send.
        headers["heart-beat"] = f"{round(period * 2000)},{round(period * 1000)}"
        for name, value in (("login", endpoint.user), ("passcode", endpoint.password), ("client-id", client_id)):
            if value is not None:
                # CONNECT has no escapes, but Classic undoes them all the same.
                escape = re.search(r"\\[nc\\]|\n", value)
                headers[name] = value.replace("\\", "\\\\").replace("\n", "\\n") if escape else value
        try:
            self.link.write(pack("CONNECT", headers))
            self.link.wait(lambda: self._connected, self.settings.timeout)
        except ConnectionLostError as error:
            raise _HungUpError(f"{error}; {_HINT}") from error
        finally:
            if self._connected is None:
                self.link.fail("the handshake failed")
        if self._connected is None:
            raise ConnectionLostError(f"{endpoint} did not answer in {self.settings.timeout:g} s; {_HINT}")
        self.server = self._connected.headers.get("server", "")
        beats = re.fullmatch(r"(\d{1,9}),(\d{1,9})", self._connected.headers.get("heart-beat", ""))
        if period:
            theirs = int(beats[1]) / 1000 if beats else 0
            self.link.keep_alive(b"\n", every=period / 2, silence=3 * max(period, theirs) if theirs else 0)

    def _feed(self, data: bytes) -> None:
        for frame in self._reader.feed(data):
            if frame.command == "MESSAGE":
                if handler := self.handlers.get(frame.headers.get("subscription", "")):
                    handler(frame)
            elif awaited := self.receipts.pop(frame.headers.get("receipt-id", ""), None):
                batch, tag = awaited
                if frame.command == "ERROR":
                    batch.refusals.append((tag, self._complaint(frame)))
                batch.pending -= 1
            elif frame.command == "ERROR":
                self._stray(self._complaint(frame))
            elif frame.command == "CONNECTED" and self._connected is None:
                self._connected = frame

    def _stray(self, text: str) -> None:
        if self.unanswered_creations and re.search("create: temp-(queue|topic)://", text):
            self.unanswered_creations -= 1
        elif (strays := self.strays) is None:
            raise self._unexpected(text)
        elif len(strays) < 100 or "ACK" in text:
            strays.append(text)

    def _complaint(self, frame: Frame) -> str:
        text = frame.headers.get("message") or frame.body.decode(errors="replace").partition("\n")[0]
        if password := self.endpoint.password:
            # A short password is also an ordinary word, or the user's name, so match it only as a header.
            text = text.replace(password, "***") if len(password) > 7 else re.sub(r"passcode[=:]\S*", "***", text)
        return text[:2000]

    def _unexpected(self, text: str) -> Error:
        if self._connected is not None:
            # Nobody knows which frame it is about, so nothing more on this link can be trusted.
            return ConnectionLostError(f"the broker at {self.endpoint} reported an error: {text}")
        kind = ClientIdTakenError if "already connected" in text else BrokerError
        return kind(f"{self.endpoint} refused the connection: {text}")
