"""Learning that Classic has accepted a run of frames, without a receipt for each.

A SEND or ACK that asks for a receipt costs Classic a disk sync. One that does not is refused by an ERROR that travels
through the connection's dispatch queue, and a receipt can overtake that. A message to ourselves goes through the same
queue, so once it is back every earlier refusal is here too.
"""

from pyxams.errors import BrokerError
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.translation import Parcel
from pyxams.transports.stomp.wire import Batch, Wire


class Barrier:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._sent = self._back = 0
        wire.temporaries += 1
        alias = f"/temp-topic/{wire.temporaries}"
        self._frame = f"SEND\ndestination:{alias}\n\n\0"
        wire.unanswered_creations += 1
        try:
            wire.subscribe(wire.new_id(), {"destination": alias}, self._on_frame)
            self._sent += 1
            wire.send(Parcel(f"destination:{alias}\n".encode(), b""), "a temporary topic")
        except BrokerError:
            self.works = False
        else:
            self.wait()
            self.works = True
            wire.unanswered_creations -= 1

    def add(self, batch: Batch) -> None:
        self._sent += 1
        batch.add_plain(self._frame)

    def wait(self) -> None:
        if self._back < self._sent:
            self._wire.link.expect(lambda: self._back >= self._sent, "the broker to take a transaction's messages")

    def _on_frame(self, frame: Frame) -> None:
        self._back += 1


def barrier_of(wire: Wire) -> Barrier | None:
    """None on other brokers, and where temporary topics are forbidden. The caller holds the wire's lock."""
    if wire.barrier is None and wire.classic:
        wire.barrier = Barrier(wire)
    return wire.barrier if wire.barrier is not None and wire.barrier.works else None
