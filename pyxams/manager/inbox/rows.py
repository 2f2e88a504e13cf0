"""What a row of the inbox says, and the key that finds it. No I/O."""

import hashlib
import re
from typing import NamedTuple
from urllib.parse import quote

from pyxams.calls import NotRunError
from pyxams.transports.interface import Interest

# Settling acknowledges the input and sends the outputs.
DONE, DEAD_LETTER = "done", "dead-letter"
# Settling hands the input to the broker's own dead-letter handling.
EXPIRED, DISCARDED = "expired", "discarded"

# A connection, a session, a producer and a serial number.
_BROKERS_OWN = re.compile(r".+:-?[0-9]+:-?[0-9]+:[0-9]+", re.DOTALL)
_READABLE = ":/@ "


class OutsideInboxError(NotRunError):
    """The inbox cannot cover this, and so its worker stops."""


class InboxRow(NamedTuple):
    """All in ASCII, which a database of any encoding holds."""

    id: str
    source: str
    message: str
    outcome: str
    outputs: str


def source_of(interest: Interest, client_id: str | None) -> str:
    """A durable subscription keeps its messages whichever way its topic is spelled."""
    if interest.durable is None:
        return _ascii(str(interest.destination))
    return f"durable://{_ascii(client_id or '', safe='')}/{_ascii(interest.durable, safe='')}"


def identify(source: str, broker_id: str) -> tuple[str, str]:
    """The row's `id` and `message`."""
    if not _BROKERS_OWN.fullmatch(broker_id):
        raise OutsideInboxError(
            f"the inbox cannot know message {broker_id[:200]!r} of {source} again, since the broker did not make that "
            "id or does not keep it. Over STOMP that is so for an AMQP sender's message: use tcp://, or leave inbox out"
        )
    message = broker_id if broker_id.isascii() and broker_id.isprintable() else _ascii(broker_id)
    return hashlib.sha256(f"{source}\n{message}".encode()).hexdigest()[:40], message


def _ascii(text: str, safe: str = _READABLE) -> str:
    return quote(text, safe=safe, errors="surrogatepass")
