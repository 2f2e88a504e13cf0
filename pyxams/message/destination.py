"""Queues and topics, and the strings that name them."""

import re
import warnings
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache

from pyxams.errors import UsageError

PRIVATE_PREFIX = "pyxams."
# The broker reads a comma as a list of destinations and a question mark as the start of options.
_FORBIDDEN = re.compile(r"[,?\x00-\x1f\x7f\ud800-\udfff]|^\s|\s$|://")
# As Camel and others spell them.
_MISSPELT = re.compile(r"(?:jms:|activemq:|/(?=\w+/))?(topic|queue)(?::(?!//)|(?<=/.....)/)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Queue:
    """A queue: each message goes to one consumer."""

    name: str
    _: KW_ONLY
    temporary: bool = False

    def __str__(self) -> str:
        return f"{'temp-' if self.temporary else ''}queue://{self.name}"


@dataclass(frozen=True, slots=True)
class Topic:
    """A topic: each message goes to every subscriber."""

    name: str
    _: KW_ONLY
    temporary: bool = False

    def __str__(self) -> str:
        return f"{'temp-' if self.temporary else ''}topic://{self.name}"


Destination = Queue | Topic

_PREFIXES: tuple[tuple[str, type[Destination], bool], ...] = (
    ("/queue/", Queue, False),
    ("queue://", Queue, False),
    ("/topic/", Topic, False),
    ("topic://", Topic, False),
    ("/remote-temp-queue/", Queue, True),
    ("temp-queue://", Queue, True),
    ("/remote-temp-topic/", Topic, True),
    ("temp-topic://", Topic, True),
)


@lru_cache(maxsize=1024)
def parse(text: str) -> Destination:
    """Read a destination as the broker or a user spells it, without judging its name."""
    for prefix, kind, temporary in _PREFIXES:
        if text.startswith(prefix):
            return kind(text[len(prefix) :], temporary=temporary)
    return Queue(text)


def is_wildcard(destination: Destination) -> bool:
    if "*" not in destination.name and ">" not in destination.name:
        return False
    return any(part == "*" or part.endswith(">") for part in destination.name.split("."))


def covers(pattern: Queue, queue: Destination) -> bool:
    """Whether a consumer of the one, which may be a wildcard, gets what is sent to the other."""
    return isinstance(queue, Queue) and fits(pattern.name.split("."), queue.name.split("."), one="*", many=">")


def fits(pattern: list[str], words: list[str], *, one: str, many: str) -> bool:
    """Whether a name's words match a pattern's, where `one` stands for a word and `many` for any number of them."""
    reached = {0}
    for part in pattern:
        if part == many:
            reached = set(range(min(reached), len(words) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(words) and part in (one, words[at])}
        if not reached:
            return False
    return len(words) in reached


def named(value: str | Destination) -> Destination:
    """The one destination, or wildcard, that a user's argument names."""
    destination = parse(value) if isinstance(value, str) else value
    if not isinstance(destination, Queue | Topic) or not isinstance(destination.name, str):
        raise UsageError(f"a destination is a str, Queue or Topic, not {value!r}")
    if type(name := destination.name) is not str:
        # An Enum's member would be formatted as its name.
        destination = replace(destination, name=(name := str.__str__(name)))
    if isinstance(value, str) and name == value and (meant := _MISSPELT.match(name)):
        spelling = f"{name[:100]!r} names a queue, prefix and all; write {meant[1].lower()}://NAME, or use Queue(...)"
        # A queue by the wrong name still works among those who all spell it so. A topic that is a queue does not.
        if meant[1].lower() == "topic":
            raise UsageError(spelling)
        warnings.warn(spelling, stacklevel=3)
    if not 0 < len(name) <= 1000 or _FORBIDDEN.search(name) or name.startswith(("/temp-queue/", "/temp-topic/")):
        raise UsageError(
            f"{name[:100]!r} cannot name a destination: a name has 1 to 1000 characters, with no comma, question "
            "mark, '://', control character or outer space; temporary ones come from Session.temporary_queue()"
        )
    return destination


def source(value: str | Destination) -> Destination:
    """A destination to consume from."""
    destination = named(value)
    if isinstance(destination, Queue) and destination.name.startswith((PRIVATE_PREFIX, "*.", ">")):
        raise UsageError(f"{destination} would reach the queues under {PRIVATE_PREFIX!r}, which hold prepared branches")
    return destination


def target(value: str | Destination) -> Destination:
    """A destination to send to."""
    return _known_target(value) if type(value) is str else _target(value)


def _target(value: str | Destination) -> Destination:
    destination = source(value)
    if is_wildcard(destination):
        raise UsageError(f"cannot send to the wildcard {destination}")
    return destination


_known_target = lru_cache(maxsize=1024)(_target)
