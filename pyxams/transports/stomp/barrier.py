"""Learning that Classic has accepted a run of frames, without a receipt for each.

A SEND or ACK that asks for a receipt costs Classic a disk sync. One that does not is refused by an ERROR that travels
through the connection's dispatch queue, and a receipt can overtake that. A message to ourselves goes through the same
queue, so once it is back every earlier refusal is here too.
"""

from pyxams.transports.link import Link
from pyxams.transports.stomp.frames import Frame


class EchoBarrier:
    """Counts the messages to a temporary topic, out and back. Subscribe `on_frame` to that topic."""

    def __init__(self, link: Link, topic: str) -> None:
        self.works = False
        self._link = link
        self._frame = f"SEND\ndestination:{topic}\n\n\0"
        self._sent = self._back = 0

    def next_frame(self) -> str:
        """A message that the caller must send before `wait`."""
        self._sent += 1
        return self._frame

    def wait(self) -> None:
        if self._back < self._sent:
            self._link.expect(lambda: self._back >= self._sent, "the broker to take a transaction's messages")

    def await_first(self) -> None:
        """The broker has accepted a first message, sent with a receipt. Its return proves that the topic works."""
        self._sent += 1
        self.wait()
        self.works = True

    def on_frame(self, frame: Frame) -> None:
        self._back += 1
