"""`Session.send` with its arguments bound."""

from collections.abc import Callable, Mapping
from typing import Any, TypedDict, Unpack

from pyxams.client.compose import NOTHING
from pyxams.errors import UsageError
from pyxams.message.destination import Destination
from pyxams.message.message import Body


class SendOptions(TypedDict, total=False):
    properties: Mapping[str, Any] | None
    correlation_id: str | None
    reply_to: str | Destination | None
    type: str | None
    priority: int
    persistent: bool
    ttl: float | None
    delay: float | None
    group_id: str | None


def checked_options(options: SendOptions) -> SendOptions:
    if unknown := sorted(options.keys() - SendOptions.__optional_keys__):
        raise UsageError(f"send has no option {unknown[0]!r}")
    return options


class Producer:
    """Sends to one destination with default options. Made by `Session.producer`."""

    def __init__(self, send: Callable[..., None], destination: Destination, defaults: SendOptions) -> None:
        self.destination = destination
        self._send = send
        self._defaults = checked_options(defaults)

    def send(self, body: Body = NOTHING, *, json: Any = NOTHING, **options: Unpack[SendOptions]) -> None:
        """Send, with `options` in place of the defaults. Properties are added to the default ones."""
        merged = self._defaults | options
        if (defaults := self._defaults.get("properties")) and (own := options.get("properties")):
            merged["properties"] = {**defaults, **own}
        self._send(self.destination, body, json=json, **merged)
