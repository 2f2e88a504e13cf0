"""A dead letter: the message, with properties that say why it failed and where it came from."""

import contextlib
import logging
import os
import re
import socket
import time
import traceback
from datetime import UTC, datetime
from typing import NamedTuple

from pyxams import secrecy
from pyxams.client.compose import copy_of
from pyxams.client.redelivery import RedeliveryPolicy, dead_letter_queue
from pyxams.errors import BrokerError, Error, Reject, Retry, UsageError, causes
from pyxams.message import destination as destinations
from pyxams.message.destination import Destination
from pyxams.message.message import Message, altered, is_opaque, origin_of
from pyxams.transports.interface import Delivery, Transport

log = logging.getLogger("pyxams.client")

VERSION = 1
_SUMMARY, _ORIGIN, _VERSION = "dlqDeliveryFailureCause", "dlqOriginalDestination", "dlqVersion"
_TYPE, _TEXT, _TRACEBACK, _TIME, _WORKER = "dlqErrorType", "dlqErrorText", "dlqTraceback", "dlqTime", "dlqWorker"
_PROPERTIES = (_SUMMARY, _ORIGIN, _VERSION, _TYPE, _TEXT, _TRACEBACK, _TIME, _WORKER)
# In bytes. STOMP may double them, and takes no header past 10,000.
_MOST_TEXT, _MOST_TRACEBACK = 1000, 4000
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")
# For the dead letters that name no error: those of a plain rollback, of other releases, and of the broker.
_KINDS = (("rolled back", "RolledBack"), ("rejected", "Rejected"), ("Expired", "Expired"))


class Cause(NamedTuple):
    summary: str
    kind: str = ""
    text: str = ""
    traceback: str = ""


class DeadLetter(NamedTuple):
    """What a message on a dead-letter queue says of itself, whoever put it there."""

    origin: Destination | None
    cause: Cause
    # When it was dead-lettered, or failing that when it was sent.
    time: float | None
    worker: str
    is_newer: bool


def culprit(error: BaseException) -> BaseException:
    """The application's or the driver's error behind those of ours that only pass it on."""
    single = (each for each in causes(error) if not isinstance(each, BaseExceptionGroup))
    return next((each for each in single if isinstance(each, Reject | Retry) or not _is_ours(each)), error)


def cause_of(summary: str, error: BaseException | None, *, kind: str = "", text: str = "") -> Cause:
    trace = ""
    if error is not None:
        raised = culprit(error)
        kind, text = _name_of(raised), _text_of(raised)
        trace = _cut(secrecy.scrub(_traceback_of(error)), _MOST_TRACEBACK, keep_end=True)
    text = _cut(secrecy.scrub(text), _MOST_TEXT)
    said = (summary, kind if error is not None else "", _cut(text.partition("\n")[0], 200))
    return Cause(": ".join(filter(None, said)), kind, text, trace)


def dead_letter(
    transport: Transport, delivery: Delivery, policy: RedeliveryPolicy, cause: Cause, source: Destination | None = None
) -> None:
    """Move the message in one transaction. The broker's own move is two steps, and drops non-persistent messages."""
    try:
        if (copy := letter_of(delivery.message, policy, cause, source)) is not None:
            transport.commit_work([delivery], [transport.encode(copy)])
            return
    except (BrokerError, UsageError) as error:
        log.warning("leaving %r to the broker's own dead-letter handling: %s", delivery.message.id, error)
    transport.discard(delivery, expired=False)


def letter_of(message: Message, policy: RedeliveryPolicy, cause: Cause, source: Destination | None) -> Message | None:
    """The copy for the dead-letter queue, unless the message cannot be copied."""
    # A message from a virtual topic's queue may name the topic.
    origin = message.destination if source is None or destinations.is_wildcard(source) else source
    log.warning("dead-lettering %r from %r: %r", message.id, str(origin), cause.summary)
    if is_opaque(message):
        return None
    notes = {
        _SUMMARY: cause.summary,
        _ORIGIN: str(origin),
        _TYPE: cause.kind,
        _TEXT: cause.text,
        _TRACEBACK: cause.traceback,
        _TIME: datetime.now(UTC).isoformat(timespec="milliseconds"),
        _WORKER: f"{socket.gethostname()} {os.getpid()}",
        _VERSION: str(VERSION),
    }
    queue, notes = dead_letter_queue(policy, origin), {name: text for name, text in notes.items() if text}
    return copy_of(bare(message), queue, notes, expires=None, persistent=True, _lasting=True, _origin=origin)


def read(message: Message) -> DeadLetter:
    said = {name: str(message.properties.get(name) or "") for name in _PROPERTIES}
    origin = destinations.parse(said[_ORIGIN]) if said[_ORIGIN] else origin_of(message)
    kind = said[_TYPE] or next((kind for words, kind in _KINDS if words in said[_SUMMARY]), "Unknown")
    when = message.timestamp
    with contextlib.suppress(ValueError, OverflowError, OSError):
        when = datetime.fromisoformat(said[_TIME]).timestamp()
    cause = Cause(said[_SUMMARY], kind, said[_TEXT], said[_TRACEBACK])
    return DeadLetter(origin, cause, when, said[_WORKER], said[_VERSION] not in ("", str(VERSION)))


def revived(message: Message, destination: Destination) -> Message:
    """A copy of a dead letter that starts afresh."""
    return copy_of(bare(message), destination, {}, expires=None, timestamp=message.timestamp or time.time())


def bare(message: Message) -> Message:
    """Without the properties that `read` gives."""
    kept = {name: value for name, value in message.properties.items() if name not in _PROPERTIES}
    return altered(message, properties=kept)


def _is_ours(error: BaseException) -> bool:
    return isinstance(error, Error) and type(error).__module__.startswith("pyxams.")


def _name_of(error: BaseException) -> str:
    kind = type(error)
    module = "pyxams" if _is_ours(error) else kind.__module__
    return _cut(kind.__name__ if module in ("builtins", "__main__") else f"{module}.{kind.__name__}", 200)


def _text_of(error: BaseException) -> str:
    try:
        # Far more than is kept, so that no password is cut in two before it is found.
        return str(error)[:20_000]
    except Exception:
        return "(its text cannot be shown)"


def _traceback_of(error: BaseException | None) -> str:
    """Without the lines of source, which may spell out a password."""
    parts: list[str] = []
    while error is not None and len(parts) < 5:
        frames = [
            f'  File "{frame.f_code.co_filename}", line {line}, in {frame.f_code.co_name}\n'
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        text = _cut(secrecy.scrub(_text_of(error)), 300)
        head = "Traceback (most recent call last):\n" * bool(frames)
        parts.append(f"{head}{''.join(frames[-100:])}{_name_of(error)}: {text}")
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return "\n\nThat led to this:\n\n".join(reversed(parts))


def _cut(text: str, most: int, *, keep_end: bool = False) -> str:
    """Text that every protocol can carry, of at most that many bytes."""
    data = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text).encode(errors="backslashreplace")
    if len(data) <= most:
        return data.decode()
    room = most - 3
    return f"...{data[-room:].decode(errors='ignore')}" if keep_end else f"{data[:room].decode(errors='ignore')}..."
