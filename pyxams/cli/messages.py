"""A message as JSON, as bytes for a file, and as lines for a person. No I/O."""

import contextlib
import json
import math
from base64 import b64encode
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from pyxams.cli.terminal import count, harmless
from pyxams.message.message import Message, SerializedObject, is_opaque

_KINDS = {str: "text", bytes: "bytes", dict: "map", list: "stream", SerializedObject: "object"}
_OPTIONAL = ("correlation_id", "reply_to", "type", "group_id", "timestamp", "expires")


def as_json(message: Message) -> dict[str, Any]:
    headers = {name: getattr(message, name) for name in (*_OPTIONAL, "priority", "persistent", "delivery_count")}
    return {
        "id": message.id or None,
        "destination": str(message.destination),
        **headers,
        "reply_to": message.reply_to and str(message.reply_to),
        "properties": _plain(message.properties),
        "kind": _kind(message),
        "body": _plain(message.body),
    }


def as_bytes(message: Message) -> bytes:
    body = _unwrapped(message.body)
    if isinstance(body, dict | list):
        body = json.dumps(_plain(body), ensure_ascii=False)
    return body.encode(errors="surrogatepass") if isinstance(body, str) else bytes(body or b"")


def body_lines(message: Message, limit: int | None = None) -> list[str]:
    """At most `limit` bytes of the body."""
    data = as_bytes(message)
    lines = [harmless(line) for line in data[:limit].decode(errors="backslashreplace").split("\n")]
    if limit is not None and len(data) > limit:
        lines.append(f"[{count(len(data) - limit, 'more byte')}; --full prints all]")
    return lines


def describe(message: Message, limit: int | None) -> list[str]:
    fields = {name: getattr(message, name) for name in _OPTIONAL}
    fields = {"id": message.id or None, **fields, "priority": message.priority, "persistent": message.persistent}
    for name in ("timestamp", "expires"):
        # Another client may have put any number there.
        with contextlib.suppress(TypeError, ValueError, OverflowError, OSError):
            fields[name] = datetime.fromtimestamp(fields[name], UTC).isoformat(" ", "milliseconds")
    headers = [f"{name}: {value}" for name, value in fields.items() if value is not None]
    properties = [f"property {name}: {value!r}" for name, value in message.properties.items()]
    # The bar keeps a body from passing for our own output.
    body = [f"| {line}" for line in body_lines(message, limit)]
    return [*map(harmless, headers + properties), f"body ({_kind(message)}):", *body]


def _kind(message: Message) -> str:
    if is_opaque(message):
        return "unknown"
    return next((name for kind, name in _KINDS.items() if isinstance(message.body, kind)), "none")


def _unwrapped(value: object) -> Any:
    return value.data if isinstance(value, SerializedObject) else value


def _plain(value: object) -> Any:
    value = _unwrapped(value)
    if isinstance(value, bytes):
        return {"base64": b64encode(value).decode()}
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
