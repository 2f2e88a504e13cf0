"""The XA workload with next to no client: the most that any client with these round trips could reach here.

It splices bytes into the frames that pyxams would send. It decodes one message, keeps no state and handles no error.
"""

import os
import socket
from collections import deque

import pyxams
from benchmarks.meter import Job, Meter
from pyxams.transports.openwire import commands, frames, messages
from pyxams.transports.openwire.commands import Ack, Speaker, Step, frame
from pyxams.transports.url import parse_url


class _Socket:
    def __init__(self, url: str) -> None:
        endpoint = parse_url(url).endpoints[0]
        self._socket = socket.create_connection((endpoint.host, endpoint.port), 60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._splitter = frames.Splitter()
        self.dispatches: deque[bytes] = deque()

    def call(self, command: commands.Command, first: bytes = b"") -> None:
        self._socket.sendall(first + frame(command, 1, True))
        while not self.read():
            pass

    def read(self) -> bool:
        """Whether an answer came. A wrong one shows when the outputs are checked."""
        if not (data := self._socket.recv(65536)):
            raise ConnectionError("the broker hung up")
        answered = False
        for each in self._splitter.feed(data):
            if each[0] == frames.DISPATCH:
                self.dispatches.append(each)
            answered |= each[0] >= 30
        return answered


def relay(job: Job, meter: Meter) -> None:
    run, source, link = os.urandom(16), pyxams.Queue(job.sources[0]), _Socket(job.url)
    speaker = Speaker(f"ID:{run.hex()}", run.hex())
    link.call(speaker.open_connection(None, None), commands.wire_format({"TcpNoDelayEnabled": True}))
    for command in (speaker.open_session(), speaker.open_producer(), speaker.open_consumer(1, source, prefetch=100)):
        link.call(command)
    while not link.dispatches:
        link.read()

    # One producer sent all the inputs, so each has its id and its body where the first has.
    sample = link.dispatches[0]
    received = frames.read_dispatch(sample).received
    assert received is not None
    body = received.message.body.encode()
    id_at, body_at = (slice(start := sample.index(part), start + len(part)) for part in (received.id, body))
    output = messages.encode(pyxams.Message(body=received.message.body, destination=pyxams.Queue(job.sink)))
    before, after = output.fields.split(body)
    consumer, stem = speaker.consumer_id(1), commands.xa_id(pyxams.Xid(1, run, bytes(8)))[:-8]

    for number in meter:
        while not link.dispatches:
            link.read()
        dispatch, branch = link.dispatches.popleft(), stem + number.to_bytes(8)
        name, output.fields = dispatch[id_at], before + dispatch[body_at] + after
        work = (
            frame(speaker.transact(Step.BEGIN, branch))
            + frame(output.command(speaker, number + 1, branch))
            + frame(commands.acknowledge(Ack.CONSUMED, consumer, received.source, name, name, 1, branch))
        )
        link.call(speaker.transact(Step.PREPARE, branch), work)
        link.call(speaker.transact(Step.COMMIT, branch))
    link.call(commands.remove(speaker.connection))
