"""Reads and writes queues with plain stomp.py, so that no check depends on the code under test."""

import contextlib
import queue as queues
import socket
import uuid
from dataclasses import dataclass

import stomp

TIMEOUT = 60
_END = "outside_end"


@dataclass(frozen=True)
class Frame:
    body: str | bytes
    headers: dict


def put(broker, queue, bodies, **headers):
    """Store persistent messages: text for each str, bytes for each bytes. `queue` may also be "/topic/name"."""
    assert not isinstance(bodies, str | bytes), "bodies is a list of bodies"
    bodies = list(bodies)
    with _Link(broker) as link:
        for start in range(0, len(bodies), 1000):
            link.store(queue, bodies[start : start + 1000], {"persistent": "true", **headers})


def drain(broker, queue):
    """Consume all that the queue offers now, in order. What another consumer or a branch holds is not offered.

    It sends end marks and reads up to them. On Classic it outranks other consumers for the marks; on Artemis close
    the others first, or they may be handed one and this fails.
    """
    frames = []
    with _Link(broker) as link:
        link.subscribe(queue)
        awaited = link.send_end_marks(queue)
        silences = 0
        while awaited:
            frame = link.next_message(timeout=0.2)
            silences = 0 if frame else silences + 1
            if frame is None:
                assert silences < 150, (
                    f"the end marks sent to {queue} did not come back; has another consumer got them?"
                )
                link.flush_acks()
                link.wake(queue)
                if silences % 10 == 0:
                    link.push(queue)
            elif _END in frame.headers:
                awaited.discard(frame.headers[_END])
                link.flush_acks()
                link.confirm("ACK", id=frame.headers["ack"])
            else:
                link.ack(frame.headers["ack"])
                frames.append(Frame(_body(frame, broker.kind), frame.headers))
    return frames


def bodies(broker, queue):
    """The bodies of `drain`."""
    return [frame.body for frame in drain(broker, queue)]


def _body(frame, kind):
    names = list(frame.headers)
    if kind == "artemis":
        # Artemis gives text a content-length too, but only as it writes the frame, after the other headers.
        names = names[: names.index("message-id")]
    if "content-length" in names:
        return bytes(frame.body)
    # Classic may write text in Java's modified UTF-8.
    text = bytes(frame.body).replace(b"\xc0\x80", b"\0").decode("utf-8", "surrogatepass")
    return text.encode("utf-16", "surrogatepass").decode("utf-16")


class _Link(stomp.ConnectionListener):
    def __init__(self, broker):
        self._artemis = broker.kind == "artemis"
        self._credentials = getattr(broker, "admin", (None, None))
        self._messages = queues.SimpleQueue()
        self._replies = queues.SimpleQueue()
        self._acks = []
        self.connection = stomp.Connection12(
            [("127.0.0.1", broker.stomp_port)], auto_decode=False, auto_content_length=False, reconnect_attempts_max=1
        )
        self.connection.set_listener("", self)

    def __enter__(self):
        self.connection.connect(*self._credentials)
        self.connection.transport.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._take(self._replies, TIMEOUT)
        return self

    def __exit__(self, failure, *_):
        try:
            if failure is None:
                self.confirm("DISCONNECT")
        finally:
            with contextlib.suppress(OSError, AttributeError):
                self.connection.transport.socket.shutdown(socket.SHUT_RDWR)

    def on_connected(self, frame):
        self._replies.put(frame)

    def on_receipt(self, frame):
        self._replies.put(frame)

    def on_message(self, frame):
        self._messages.put(frame)

    def on_error(self, frame):
        self._fail(f"the broker said: {frame.headers.get('message')}")

    def on_disconnected(self):
        self._fail("the broker closed the connection")

    def _fail(self, reason):
        self._replies.put(AssertionError(reason))
        self._messages.put(AssertionError(reason))

    def _take(self, source, timeout):
        item = source.get(timeout=timeout)
        if isinstance(item, Exception):
            raise item
        return item

    def _address(self, name, routing_header):
        topic = name.startswith("/topic/")
        name = name.removeprefix("/topic/" if topic else "/queue/")
        if self._artemis:
            return {"destination": name, routing_header: "MULTICAST" if topic else "ANYCAST"}
        return {"destination": f"/{'topic' if topic else 'queue'}/{name}"}

    def confirm(self, command, **headers):
        self.connection.send_frame(command, {**headers, "receipt": uuid.uuid4().hex})
        self._take(self._replies, TIMEOUT)

    def send(self, queue, body, headers):
        headers = {**self._address(queue, "destination-type"), **{name: str(value) for name, value in headers.items()}}
        if isinstance(body, str):
            body = body.encode().replace(b"\0", b"\xc0\x80")
        else:
            headers["content-length"] = str(len(body))
        self.connection.send_frame("SEND", headers, body)

    def store(self, queue, bodies, headers):
        if self._artemis:
            # It would keep the transaction header as a property.
            for body in bodies[:-1]:
                self.send(queue, body, headers)
            self.send(queue, bodies[-1], {**headers, "receipt": "stored"})
            self._take(self._replies, TIMEOUT)
        else:
            self.connection.begin("put")
            for body in bodies:
                self.send(queue, body, {**headers, "transaction": "put"})
            self.confirm("COMMIT", transaction="put")

    def ack(self, ack_id):
        """In few writes. Thousands of tiny ones overflow a busy broker's socket, and TCP can then stall for good."""
        self._acks.append("ACK\nid:{}\n\n\0".format(ack_id.replace(":", "\\c")))
        if len(self._acks) >= 100:
            self.flush_acks()

    def flush_acks(self):
        if self._acks:
            self.connection.transport.send("".join(self._acks).encode())
            self._acks.clear()

    def wake(self, queue):
        """Classic can leave the last of a backlog unpaged until something happens, such as a new consumer."""
        if not self._artemis:
            self.confirm("SUBSCRIBE", id="wake", selector="1 = 0", **self._address(queue, None))
            self.confirm("UNSUBSCRIBE", id="wake")

    def push(self, queue):
        """With no cache, a queue that Classic has miscounted gives up its newest message only for a newer one."""
        if not self._artemis:
            self.send(queue, "", {_END: "spare", "priority": 0, "persistent": "true"})

    def subscribe(self, queue):
        classic = {"activemq.priority": "127", "activemq.prefetchSize": "32000"}
        options = {"consumer-window-size": str(2**25)} if self._artemis else classic
        self.confirm(
            "SUBSCRIBE", id="0", ack="client-individual", **self._address(queue, "subscription-type"), **options
        )

    def send_end_marks(self, queue):
        """Classic pages persistent and other messages in apart, so each kind needs its own mark."""
        marks = {uuid.uuid4().hex: persistent for persistent in ("true", "false")}
        for mark, persistent in marks.items():
            self.send(queue, "", {_END: mark, "priority": 0, "persistent": persistent})
        return set(marks)

    def next_message(self, timeout):
        try:
            return self._take(self._messages, timeout)
        except queues.Empty:
            return None
