"""A message to be sent, as a row keeps it. It is the same for either transport. No I/O.

Version 1 is a JSON array of objects, in ASCII. A field is left out where it has its default. A value that JSON lacks,
or whose Java type matters, is an object with one key that names the type.
"""

import json
import math
from base64 import b64decode, b64encode
from json.encoder import encode_basestring_ascii as _quote
from typing import Any

from pyxams.errors import StorageError
from pyxams.message import destination as destinations
from pyxams.message.message import Message, SerializedObject, delay_of, is_bare, never_expires, origin_of
from pyxams.transports.openwire.bodies import RawBody
from pyxams.transports.openwire.properties import ByteArray
from pyxams.transports.openwire.values import Byte, Char, Float, Long, Short, Unpaired

_JAVA = {"byte": Byte, "short": Short, "long": Long, "float": Float, "char": Char, "unpaired": Unpaired}
_NAMES = {kind: name for name, kind in _JAVA.items()}
_PLAIN = ("id", "correlation_id", "type", "priority", "persistent", "timestamp", "expires", "group_id")
_dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_BLANK = Message(body=None, destination=destinations.Queue(""))


def dump(message: Message) -> str:
    """One item of the array. The transport has already found the message sound."""
    body = message.body
    text = _quote(body) if type(body) is str else _dumps(_tagged(body))
    head = f'{{"to":{_quote(str(message.destination))},"body":{text}'
    if is_bare(message) and type(message.timestamp) is float:
        return f'{head},"timestamp":{message.timestamp}}}'
    fields = {name: value for name in _PLAIN if (value := getattr(message, name)) != getattr(_BLANK, name)}
    fields["properties"] = {name: _tagged(value) for name, value in message.properties.items()}
    if message.reply_to is not None:
        fields["reply_to"] = str(message.reply_to)
    if delay := delay_of(message):
        fields["delay"] = delay
    # Only a copy has these.
    if message.id:
        fields["lasting"], fields["origin"] = never_expires(message), (origin := origin_of(message)) and str(origin)
    return f"{head},{_dumps(fields)[1:]}"


def join(items: list[str]) -> str:
    return f"[{','.join(items)}]"


def load(text: str) -> list[Message]:
    try:
        return [_message(fields) for fields in json.loads(text)]
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise StorageError(f"the outputs in a row of pyxams_inbox are damaged: {error!r}") from None


def _message(fields: dict[str, Any]) -> Message:
    reply_to, origin = fields.get("reply_to"), fields.get("origin")
    return Message(
        body=_untagged(fields["body"]),
        destination=destinations.parse(fields["to"]),
        properties={name: _untagged(value) for name, value in fields.get("properties", {}).items()},
        reply_to=reply_to and destinations.parse(reply_to),
        _delay=fields.get("delay", 0.0),
        _lasting=fields.get("lasting", False),
        _origin=origin and destinations.parse(origin),
        **{name: fields[name] for name in _PLAIN if name in fields},
    )


def _tagged(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return {_NAMES.get(type(value), "double"): repr(float(value))}
    if name := _NAMES.get(type(value)):
        return {name: value}
    if isinstance(value, RawBody):
        return {"raw": [value.kind, _text(value), value.compressed, _text(value.trailer)]}
    if isinstance(value, bytes | bytearray):
        return {"byte-array" if isinstance(value, ByteArray) else "bytes": _text(value)}
    if isinstance(value, SerializedObject):
        return {"object": _text(value.data)}
    if isinstance(value, dict):
        return {"map": {name: _tagged(each) for name, each in value.items()}}
    return [_tagged(each) for each in value] if isinstance(value, list) else value


def _untagged(value: Any) -> Any:
    if isinstance(value, list):
        return [_untagged(each) for each in value]
    if not isinstance(value, dict):
        return value
    [(name, content)] = value.items()
    match name:
        case "map":
            return {key: _untagged(each) for key, each in content.items()}
        case "raw":
            return RawBody.of(content[0], _data(content[1]), content[2], _data(content[3]))
        case "bytes":
            return _data(content)
        case "byte-array":
            return ByteArray(_data(content))
        case "object":
            return SerializedObject(_data(content))
    return float(content) if name == "double" else _JAVA[name](content)


def _text(data: bytes | bytearray) -> str:
    return b64encode(data).decode()


def _data(text: str) -> bytes:
    return b64decode(text, validate=True)
