"""Checks the arguments of a send, and makes the message. What a protocol cannot carry is the transport's to refuse."""

import json
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from types import NoneType
from typing import Any

from pyxams.errors import LimitError, UsageError
from pyxams.message import destination as destinations
from pyxams.message.destination import Destination
from pyxams.message.limits import MAX_PROPERTIES
from pyxams.message.message import NO_PROPERTIES, Message, SerializedObject, assemble

_SCHEDULING = ("AMQ_SCHEDULED_", "_AMQ_SCHED_")
_BODIES = (str, bytes, dict, list, SerializedObject, NoneType)
_CENTURY = 100 * 365 * 86400


class _Nothing:
    def __repr__(self) -> str:
        return "..."


# None is a body, and a value in JSON.
NOTHING: Any = _Nothing()


def compose(
    destination: str | Destination,
    body: object,
    *,
    properties: Mapping[str, Any] | None,
    correlation_id: str | None,
    reply_to: str | Destination | None,
    type: str | None,
    priority: int,
    persistent: bool,
    ttl: float | None,
    delay: float | None,
    group_id: str | None,
) -> Message:
    if not isinstance(body, _BODIES):
        if not isinstance(body, bytearray | memoryview):
            raise UsageError(f"a body is str or bytes (or dict or list over OpenWire), not {body.__class__.__name__}")
        body = bytes(body)
    if not isinstance(priority, int) or not 0 <= priority <= 9:
        raise UsageError(f"priority is an integer from 0 to 9, not {priority!r}")
    if not isinstance(persistent, bool):
        raise UsageError(f"persistent is True or False, not {persistent!r}")
    now = time.time()
    fields = {
        "body": body,
        "destination": destinations.target(destination),
        "properties": NO_PROPERTIES if properties is None else _checked(properties),
        "priority": int(priority),
        "persistent": persistent,
        "timestamp": now,
    }
    if correlation_id is not None:
        fields["correlation_id"] = _text("correlation_id", correlation_id)
    if type is not None:
        fields["type"] = _text("type", type)
    if group_id is not None:
        fields["group_id"] = _text("group_id", group_id)
    if reply_to is not None:
        fields["reply_to"] = destinations.named(reply_to)
    if ttl is not None and _seconds("ttl", ttl):
        fields["expires"] = now + ttl
    if delay is not None:
        fields["_delay"] = _seconds("delay", delay)
    return assemble(fields)


def body_of(body: object, value: object) -> object:
    """Of a send that was given `json=value`, or no body."""
    if (body is NOTHING) == (value is NOTHING):
        raise UsageError("send takes either a body or json=")
    try:
        return json.dumps(value, allow_nan=False, separators=(",", ":"))
    except (TypeError, ValueError, RecursionError) as error:
        raise UsageError(f"json= cannot be written as JSON: {error}") from None


def copy_of(message: Message, destination: str | Destination, extra: Mapping[str, Any], **changes: Any) -> Message:
    """The same message, id included, starting afresh at another destination."""
    kept = {name: value for name, value in message.properties.items() if not name.startswith(_SCHEDULING)}
    return replace(
        message,
        destination=destinations.target(destination),
        properties=kept | _checked(extra),
        redelivered=False,
        delivery_count=1,
        _failures=0,
        **{"_lasting": False, "_origin": None, **changes},
    )


def deadline_of(timeout: float | None) -> float:
    if timeout is None:
        return math.inf
    if not isinstance(timeout, (int, float)) or not timeout >= 0:
        raise UsageError(f"a timeout is 0 or more seconds, or None, not {timeout!r}")
    return time.monotonic() + timeout


def _text(name: str, text: object) -> str:
    if not isinstance(text, str):
        raise UsageError(f"{name} is a str, not {type(text).__name__}")
    # An Enum's member would be formatted as its name.
    return str.__str__(text)


def _seconds(name: str, seconds: object) -> float:
    if not (isinstance(seconds, int | float) and 0 <= seconds < _CENTURY):
        raise UsageError(f"{name} is 0 or more seconds, not {seconds!r}")
    return seconds


def _checked(properties: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(properties, Mapping):
        raise UsageError(f"properties is a mapping, not {type(properties).__name__}")
    if len(properties) > MAX_PROPERTIES:
        raise LimitError(f"a message has at most {MAX_PROPERTIES} properties, not {len(properties)}")
    for name, value in properties.items():
        if not isinstance(name, str) or not name:
            raise UsageError(f"a property's name is a str that is not empty, not {name!r}")
        if name.startswith(_SCHEDULING):
            raise UsageError(f"the property {name!r} would start the broker's scheduler; pass delay= instead")
        if value is not None and not isinstance(value, str | int | float | bytes):
            raise UsageError(f"the property {name!r} is str, int, float, bool or bytes, not {type(value).__name__}")
        if isinstance(value, int) and not -(2**63) <= value < 2**63:
            raise UsageError(f"the property {name!r} does not fit in 64 bits; send it as a str")
    return {str.__str__(name): value for name, value in properties.items()}
