"""What travels as `pyxams-` properties because the protocol has no field for it.

A message may be sent over one protocol and received over the other, so both use these functions.
"""

import contextlib
from collections.abc import Callable
from types import MappingProxyType
from typing import Any
from urllib.parse import quote, unquote

from pyxams.message.message import NO_PROPERTIES, Message, assemble, failures_of, never_expires

PREFIX = "pyxams-"
GROUP = "pyxams-group"
TYPES = "pyxams-types"
_ID = "pyxams-id"
_DELIVERIES = "pyxams-deliveries"
_FAILURES = "pyxams-failures"
_TIMESTAMP = "pyxams-timestamp"
_PIECE = "pyxams-piece-"
_ESCAPED = "pyxams-p-"
# A STOMP broker stores these two with a text message that has a length.
_FRAMING = ("amq-msg-type", "content-length")
_PARSERS: dict[str, Callable[[str], Any]] = {
    "i": int,
    "f": float,
    "b": "true".__eq__,
    "x": bytes.fromhex,
    "n": lambda _: None,
}


def escape(name: str) -> str:
    """A property name that no protocol or broker gives a meaning to."""
    return _ESCAPED + quote(name, safe="")


def pieces(name: str, text: str, size: int) -> dict[str, str]:
    """A property that is too long for one header, as several."""
    starts = range(0, len(text), size)
    return {f"{_PIECE}{start}-{quote(name, safe='')}": text[start : start + size] for start in starts}


def history(message: Message) -> dict[str, str]:
    """The properties that tell a pyxams reader which message this is a copy of, and how it has fared."""
    carried = {_ID: message.id} if message.id else {}
    if message.delivery_count > 1:
        carried[_DELIVERIES] = str(message.delivery_count - 1)
    if failures_of(message):
        carried[_FAILURES] = str(failures_of(message))
    if never_expires(message) and message.timestamp:
        # Classic's plug-ins give no expiry to a message whose own timestamp is 0.
        carried[_TIMESTAMP] = str(round(message.timestamp * 1000))
    return carried


def as_text(value: object) -> tuple[str, str]:
    """A property's value as STOMP carries it, and the letter for its type."""
    if isinstance(value, str):
        return str.__str__(value), "s"
    if isinstance(value, bool):
        return ("true" if value else "false"), "b"
    if isinstance(value, int):
        return str(int(value)), "i"
    if isinstance(value, float):
        return repr(float(value)), "f"
    return (value.hex(), "x") if isinstance(value, bytes) else ("", "n")


def restore(fields: dict[str, Any], properties: dict[str, Any]) -> Message:
    """A received message. `fields` has what the protocol itself says, with `id`, `delivery_count` and `group_id`."""
    fields["properties"] = NO_PROPERTIES
    if properties:
        for name in _FRAMING:
            properties.pop(name, None)
        if ours := {name: properties.pop(name) for name in list(properties) if name.startswith(PREFIX)}:
            _restore_ours(fields, properties, ours)
        fields["properties"] = MappingProxyType(properties)
    fields["redelivered"] = fields["delivery_count"] > 1
    return assemble(fields)


def _restore_ours(fields: dict[str, Any], properties: dict[str, Any], ours: dict[str, Any]) -> None:
    for name, text in _joined(ours).items():
        (ours if name.startswith(PREFIX) else properties).setdefault(name, text)
    for name, value in ours.items():
        if name.startswith(_ESCAPED):
            # Never in place of what the broker vouches for, such as JMSXUserID.
            properties.setdefault(unquote(name[len(_ESCAPED) :]), value)
    if _ID in ours and (sender := ours.get(escape("JMSXUserID"))) not in (None, properties.get("JMSXUserID")):
        # The broker has stamped the copy with the user who made it.
        properties.setdefault("originalUserID", sender)
    _restore_types(properties, str(ours.get(TYPES, "")))
    fields["_is_copy"] = _ID in ours
    fields["id"] = str(ours.get(_ID) or fields["id"])
    fields["delivery_count"] += _count(ours.get(_DELIVERIES))
    fields["_failures"] = _count(ours.get(_FAILURES))
    if _TIMESTAMP in ours:
        fields["timestamp"], fields["_lasting"] = _count(ours[_TIMESTAMP], digits=15) / 1000 or None, True
    if fields["group_id"] is None:
        fields["group_id"] = ours.get(GROUP)


def _joined(ours: dict[str, Any]) -> dict[str, str]:
    found: dict[str, list[tuple[int, str]]] = {}
    for key, text in ours.items():
        if key.startswith(_PIECE):
            start, _, name = key[len(_PIECE) :].partition("-")
            found.setdefault(unquote(name), []).append((_count(start), str(text)))
    return {name: "".join(text for _, text in sorted(parts)) for name, parts in found.items()}


def _restore_types(properties: dict[str, Any], types: str) -> None:
    for item in filter(None, types.split(",")):
        name, parser = unquote(item[1:]), _PARSERS.get(item[0])
        if parser and isinstance(properties.get(name), str):
            # Another client may have changed the value and kept our note on it.
            with contextlib.suppress(ValueError):
                properties[name] = parser(properties[name])


def _count(value: object, digits: int = 9) -> int:
    text = str(value)
    return int(text) if text.isascii() and text.isdigit() and len(text) <= digits else 0
