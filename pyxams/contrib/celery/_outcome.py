"""How a task ended, and that as a row."""

import base64
import json
from collections.abc import Callable
from typing import Any, NamedTuple

from celery.backends.base import DisabledBackend
from celery.exceptions import Ignore
from kombu import serialization
from kombu.exceptions import EncodeError

from pyxams import secrecy
from pyxams.calls import ran
from pyxams.contrib.celery._table import DONE, FAILED, IGNORED, RETRIED, TaskRow

# What a claim writes, so that most tasks need no second statement.
NOTHING = TaskRow(DONE, "")


class TaskOutcome(NamedTuple):
    kind: str
    # What the task returned, or else raised.
    value: Any


def of(body: Callable[[], Any]) -> TaskOutcome:
    """Call a task. Either way out is to commit: `replace` raises `Ignore` once it has sent the replacement."""
    try:
        return TaskOutcome(DONE, ran(body(), "the task"))
    except Ignore as ignore:
        return TaskOutcome(IGNORED, ignore)


def to_row(outcome: TaskOutcome, task: Any) -> TaskRow:
    kind, value = outcome
    backend = task.backend
    if kind == FAILED:
        error = {"exc_type": type(value).__qualname__, "exc_module": type(value).__module__}
        return TaskRow(kind, json.dumps(error | {"exc_message": _plain(value.args)}))
    if kind != DONE or value is None:
        return TaskRow(kind, "")
    try:
        content_type, encoding, data = serialization.dumps(backend.prepare_value(value), backend.serializer)
    except EncodeError:
        if task.request.ignore_result or task.ignore_result or isinstance(backend, DisabledBackend):
            return NOTHING
        raise
    spelled = base64.b64encode(data.encode() if isinstance(data, str) else data).decode()
    return TaskRow(kind, json.dumps({"type": content_type, "encoding": encoding, "data": spelled}))


def from_row(row: TaskRow, task: Any) -> TaskOutcome:
    kind, backend = row.outcome, task.backend
    if kind in (RETRIED, IGNORED):
        # The state in the result backend is a later run's by now.
        return TaskOutcome(IGNORED, Ignore())
    if not row.result:
        return TaskOutcome(kind, None)
    stored = json.loads(row.result)
    if kind == FAILED:
        return TaskOutcome(kind, backend.exception_to_python(stored))
    data = base64.b64decode(stored["data"])
    accepted = {*backend.accept, backend.content_type}
    return TaskOutcome(kind, serialization.loads(data, stored["type"], stored["encoding"], accept=accepted))


def _plain(value: object, depth: int = 5) -> Any:
    """With no password, and with text for whatever JSON lacks."""
    if isinstance(value, int | float | None):
        return value
    if depth and isinstance(value, list | tuple):
        return [_plain(each, depth - 1) for each in value[:1000]]
    if depth and isinstance(value, dict):
        return {_plain(key, 0): _plain(each, depth - 1) for key, each in value.items()}
    try:
        return secrecy.scrub(str(value)[:20_000])
    except Exception:
        return type(value).__name__
