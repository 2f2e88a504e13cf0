"""The message, as sent and as received."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, make_dataclass
from operator import attrgetter
from types import MappingProxyType
from typing import Any, NoReturn

from pyxams.errors import Reject
from pyxams.message.destination import Destination, Queue

NO_PROPERTIES: Mapping[str, Any] = MappingProxyType({})


@dataclass(frozen=True, slots=True)
class SerializedObject:
    """The body of a Java Object message. It can be sent on, and is never deserialised."""

    data: bytes


Body = str | bytes | dict[str, Any] | list[Any] | SerializedObject | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    """An immutable message. `timestamp` and `expires` are seconds since the epoch.

    The body comes back as the type that was sent: `str` or `bytes`, and over OpenWire also `dict` (Map), `list`
    (Stream), `SerializedObject`, or None for a message with no body.

    Over OpenWire:

    - An `int` is Java's `int` if it fits in 32 bits and else a `long`, and a `float` is a `double`. A received `byte`,
      `short`, `long`, `float` or `char` is a subclass of `int`, `float` or `str`, and has its Java type again when it
      is sent on. A `bytes` property travels as hexadecimal text, since JMS has none.
    - A body that Java compressed is inflated, up to the limit on a body. A Map or Stream has at most 1,000,000 values,
      nested at most 32 deep. A header such as `correlation_id` has at most 65,535 bytes.
    - A Blob message, or a body that is damaged or past those limits, arrives as the `bytes` that the broker stored. The
      latter two are logged. Forwarding or dead-lettering it keeps it intact.
    - The Java library misreads a character outside the BMP in a property or Map value that Java wrote. Artemis is built
      on it, so there such a character is lost whenever Java is at either end. Text and Stream bodies are safe.
    """

    body: Any
    destination: Destination
    properties: Mapping[str, Any] = field(default_factory=lambda: NO_PROPERTIES)
    # On a message to be sent, an id marks a copy, and travels with it for pyxams readers.
    id: str = ""
    correlation_id: str | None = None
    reply_to: Destination | None = None
    type: str | None = None
    priority: int = 4
    persistent: bool = True
    timestamp: float | None = None
    expires: float | None = None
    redelivered: bool = False
    delivery_count: int = 1
    group_id: str | None = None
    # Rollbacks that a consumer caused. The broker's own count also grows when a prefetching process dies.
    _failures: int = field(default=0, repr=False, compare=False)
    # Seconds for the broker's scheduler to hold a message that is being sent.
    _delay: float = field(default=0.0, repr=False, compare=False)
    # A pyxams client sent it on, under the id of its original.
    _is_copy: bool = field(default=False, repr=False, compare=False)
    # It must never expire, whatever the broker stamps on other messages.
    _lasting: bool = field(default=False, repr=False, compare=False)
    # Received with no body over STOMP, where a Map, Stream or Object message looks the same.
    _opaque: bool = field(default=False, repr=False, compare=False)
    # The broker's own field for where a dead letter came from, which its console's Retry goes by.
    _origin: Destination | None = field(default=None, repr=False, compare=False)

    def json(self, **options: Any) -> Any:
        """The body, parsed. `Reject` if it is not JSON. `options` are those of `json.loads`, such as `parse_float`."""
        body = self.body
        if not isinstance(body, str | bytes):
            raise Reject(f"the body is not JSON text, but {type(body).__name__}")
        try:
            text = body.removeprefix("\ufeff") if isinstance(body, str) else body
            return json.loads(text, **{"parse_constant": _refuse_constant, **options})
        except (ValueError, RecursionError) as error:
            raise Reject(f"the body is not JSON: {error}") from error


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is no number in JSON")


# The package reads the hidden fields through these, since a property would be public.
def failures_of(message: Message) -> int:
    return message._failures  # noqa: SLF001


def delay_of(message: Message) -> float:
    return message._delay  # noqa: SLF001


def is_copy(message: Message) -> bool:
    return message._is_copy  # noqa: SLF001


def never_expires(message: Message) -> bool:
    return message._lasting  # noqa: SLF001


def is_opaque(message: Message) -> bool:
    return message._opaque  # noqa: SLF001


def origin_of(message: Message) -> Destination | None:
    return message._origin  # noqa: SLF001


_values = attrgetter(*(each.name for each in fields(Message)))
# The same slots, not frozen. Freezing makes a constructor set each field through a call.
_Draft = make_dataclass(
    "_Draft",
    [(each.name, Any, field(default=each.default)) for each in fields(Message)],
    slots=True,
    eq=False,
    repr=False,
)


_OPTIONAL = [each.name for each in fields(Message) if each.name not in ("body", "destination", "timestamp")]
_optional = attrgetter(*_OPTIONAL)
_DEFAULTS = _optional(Message(body=None, destination=Queue("")))


def is_bare(message: Message) -> bool:
    """Whether it has only a body, a destination and a timestamp. Many do, and so can be written the short way."""
    return bool(_optional(message) == _DEFAULTS)


def assemble(values: dict[str, Any]) -> Message:
    """`Message(**values)` in a third of the time. `properties` must be among them."""
    message: Message = _Draft(**values)
    message.__class__ = Message
    return message


def altered(message: Message, **changes: Any) -> Message:
    """A quick `dataclasses.replace`."""
    draft: Message = _Draft(*_values(message))
    for name, value in changes.items():
        setattr(draft, name, value)
    draft.__class__ = Message
    return draft
