"""What Celery does after a task, taken over where a death or a second delivery would spoil it."""

import uuid
from typing import Any

from celery import signature
from celery.worker.request import Request

from pyxams.contrib.celery._faults import is_unreachable
from pyxams.contrib.celery._table import Attempt


class TaskRequest(Request):  # type: ignore[misc]
    def _success_was_stored(self) -> bool:
        """Or the parent would acknowledge for a dead child, which may not yet have told the task's chord."""
        return False


def send_next(task: Any, request: Any, result: Any) -> None:
    """In the task's transaction: its links, and the rest of its chain."""
    app = task.app
    priority = (request.delivery_info or {}).get("priority") if app.conf.task_inherit_parent_priority else None
    options = {"parent_id": request.id, "root_id": request.root_id or request.id, "priority": priority}
    for each in request.callbacks or ():
        signature(each, app=app).apply_async((result,), **options)
    if request.chain:
        *later, following = request.chain
        signature(following, app=app).apply_async((result,), chain=later, **options)


def report_success(task: Any, request: Any, result: Any) -> None:
    """Raises if the result backend is down, of which Celery would make a failure."""
    # They were sent in the transaction, and a later error of Celery's is not the task's.
    request.callbacks = request.chain = request.errbacks = None
    if request.ignore_result or task.ignore_result:
        return
    try:
        task.backend.mark_as_done(request.id, result, request)
    except Exception as error:
        if is_unreachable(error):
            raise
    else:
        request.ignore_result, request.chord = True, None


def number_errbacks(request: Any, attempt: Attempt) -> None:
    """Celery sends them after each delivery. With the same id each time, an exactly-once one runs once."""
    for position, errback in enumerate(request.errbacks or ()):
        if isinstance(options := errback.setdefault("options", {}), dict):
            options.setdefault("task_id", str(uuid.uuid5(uuid.NAMESPACE_OID, f"{attempt.key} {position}")))
