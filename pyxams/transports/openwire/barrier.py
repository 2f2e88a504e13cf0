"""Learning that Classic has accepted a run of commands, without an answer to each.

A send or acknowledgement that wants an answer costs Classic a disk sync. One that does not fails apart, by way of the
connection's dispatch queue, which an answer can overtake. The empty dispatch that ends a pull goes through that same
queue, so once it is here every earlier complaint is too.
"""

from collections import deque
from collections.abc import Iterator
from typing import Protocol

from pyxams.errors import BrokerError
from pyxams.message.destination import Topic
from pyxams.transports.link import Link
from pyxams.transports.openwire import commands, frames
from pyxams.transports.openwire.commands import Command, Speaker
from pyxams.transports.openwire.frames import Fault, Reply
from pyxams.transports.openwire.values import WireError


class CommandSender(Protocol):
    """What a barrier needs of the channel that owns it."""

    link: Link
    speaker: Speaker

    @property
    def numbers(self) -> Iterator[int]: ...

    def tell(self, command: Command) -> None: ...

    def call(self, command: Command, what: str) -> object: ...


class PullBarrier:
    """Hold the channel's `order` from `open` to `close`."""

    def __init__(self, channel: CommandSender) -> None:
        # Set when a command outside any transaction has left, and may yet fail.
        self.unconfirmed = False
        self._channel = channel
        # None stands for such commands, whose failure ends the link.
        self._open: deque[Reply | None] = deque()
        self._pull: Command | None = None
        self._refused = False
        # More than one if threads set the barrier up at once.
        self._consumers: set[int] = set()
        self._end_of_pull = b""

    def works(self) -> bool:
        """The first call sets it up."""
        if self._pull is None and not self._refused:
            channel, speaker = self._channel, self._channel.speaker
            self._consumers.add(number := next(channel.numbers))
            topic = Topic(f"{speaker.name}:{number}", temporary=True)
            try:
                channel.call(speaker.create(topic), "create a temporary topic")
                channel.call(speaker.open_consumer(number, topic, prefetch=0), "read a temporary topic")
                self._pull = commands.pull_now(speaker.consumer_id(number), commands.destination(topic))
            except BrokerError:
                channel.link.check()
                self._refused = True
        return self._pull is not None

    def open(self) -> Reply:
        """Collect the complaints about the commands from here to `close`."""
        if self.unconfirmed:
            # Or an earlier command's complaint would pass for the refusal of a transaction that did commit.
            self.unconfirmed = False
            self._open.append(None)
            self.close()
        self._open.append(reply := Reply())
        return reply

    def close(self) -> None:
        assert self._pull is not None
        self._channel.tell(self._pull)

    def takes_fault(self, fault: Fault) -> bool:
        """False if it is about no transaction."""
        if not self._open or (reply := self._open[0]) is None:
            return False
        # A transaction may have a million sends that fail alike.
        if len(reply.faults) < 100:
            reply.faults += (fault,)
        return True

    def takes_dispatch(self, frame: bytes) -> bool:
        """False if it is for another consumer."""
        if frame != self._end_of_pull:
            if frames.addressee(frame)[0] not in self._consumers:
                return False
            if frames.read_dispatch(frame).received is not None:
                raise WireError("another client sent a message to this connection's private topic")
            self._end_of_pull = frame
        if (reply := self._open.popleft()) is not None:
            reply.done = True
        return True
