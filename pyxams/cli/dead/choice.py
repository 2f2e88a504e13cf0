"""Which dead letters a command is about."""

import argparse
import time
from collections.abc import Callable, Iterator

from pyxams.client import dead_letters
from pyxams.client.connection import Connection, transport_of
from pyxams.client.dead_letters import DeadLetter
from pyxams.errors import UsageError
from pyxams.message import destination as destinations
from pyxams.message.destination import Destination, Queue
from pyxams.message.message import Message


class Choice:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.dlq = one_queue(destinations.source(arguments.dlq), "--dlq")
        self.limit: int | None = arguments.limit
        self.now = time.time()
        self._origins = {destinations.named(each) for each in arguments.queue or ()}
        self._causes = set(arguments.cause or ())
        self._ids = set(arguments.id or ())
        self.is_explicit = bool(self._causes or self._ids)
        self._text: str | None = arguments.text
        self._older_than: float | None = arguments.older_than
        self._newer_than: float | None = arguments.newer_than
        # An unset shell variable must not choose everything.
        if self._text == "":
            raise UsageError("--text is empty")
        if "{queue}" in self.dlq.name:
            raise UsageError("--dlq takes a queue's own name, or on Classic a wildcard such as 'DLQ.>'")

    def nothing(self) -> str:
        return f"no such dead letters on {self.dlq.name}; --dlq looks elsewhere"

    def takes(self, message: Message, letter: DeadLetter) -> bool:
        cause, age = letter.cause, None if letter.time is None else self.now - letter.time
        return (
            (not self._origins or letter.origin in self._origins)
            and (not self._causes or not self._causes.isdisjoint((cause.kind, cause.kind.rpartition(".")[2])))
            and (not self._ids or message.id in self._ids)
            and (self._text is None or self._text in (cause.text or cause.summary))
            and (self._older_than is None or (age is not None and age > self._older_than))
            and (self._newer_than is None or (age is not None and age < self._newer_than))
        )

    def browse(self, connection: Connection, seen: Callable[[int], None]) -> Iterator[tuple[Message, DeadLetter]]:
        """One at a time, whatever the limit. `seen` is told how many have been looked at."""
        for number, message in enumerate(transport_of(connection).browse(self.dlq, None), 1):
            seen(number)
            if self.takes(message, letter := dead_letters.read(message)):
                yield message, letter


def one_queue(destination: Destination, option: str) -> Queue:
    if not isinstance(destination, Queue):
        raise UsageError(f"{option} takes a queue, and {destination} is not one")
    return destination


def name_of(origin: Destination | None) -> str | None:
    if origin is None:
        return None
    return origin.name if isinstance(origin, Queue) and not origin.temporary else str(origin)
