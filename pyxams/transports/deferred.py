"""Outputs that are encoded only when they leave. A group of them then goes in one loop, which takes less time."""

from typing import Any

from pyxams.message.message import Message, is_bare
from pyxams.transports.interface import Output, Transport

_LARGEST = 8192
# More than any transport adds to a body and the name of its destination.
_FRAMING = 1200


class _Deferred(Output):
    __slots__ = ("transport",)

    def __init__(self, message: Message, size: int, transport: Transport) -> None:
        self.message, self.size, self.transport = message, size, transport

    @property
    def encoded(self) -> Any:
        return self.transport.encode(self.message).encoded


def output_of(transport: Transport, message: Message) -> Output:
    """As `transport.encode`, which is put off only for a message in which no transport can find a fault."""
    body, name = message.body, message.destination.name
    if type(body) is bytes or (type(body) is str and body.isascii() and "\0" not in body):
        # STOMP may spell a character of the name with two.
        size = len(body) + 2 * len(name) + _FRAMING
        if size <= _LARGEST and size <= transport.max_frame and name.isascii() and is_bare(message):
            return _Deferred(message, size, transport)
    return transport.encode(message)
