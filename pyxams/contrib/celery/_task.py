"""The base class, and which calls of a task are deliveries."""

import functools
import hashlib
import weakref
from collections.abc import Callable
from typing import Any

from celery import Task
from celery.app.task import Context

from pyxams.contrib.celery import _outcome, _worker
from pyxams.contrib.celery._home import Home
from pyxams.contrib.celery._run import TaskRun, running
from pyxams.contrib.celery._table import DONE, Attempt
from pyxams.errors import UsageError
from pyxams.manager.config.settings import at, seconds
from pyxams.manager.manager import TransactionManager

# With any other, a death loses the task, or Celery runs it again under a number that no row knows.
_NEEDED = {"acks_late": True, "reject_on_worker_lost": True, "retry_on_worker_lost": False}

# The requests that have had their call. A task may be called again from one of its own hooks.
_taken: "weakref.WeakSet[Any]" = weakref.WeakSet()


def _in_transaction(call: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(call)
    def wrapped(task: Any, /, *arguments: Any, **options: Any) -> Any:
        body, request = functools.partial(call, task, *arguments, **options), task.request
        if (run := running.get()) is not None and run.task is task and run.request is request:
            return body()
        home, attempt = Home(task), _attempt_of(task, arguments, options)
        has_caller = request.is_eager or request.called_directly
        if attempt is None or (has_caller and (home.database is None or home.tm.current())):
            return _call_plainly(home, body)
        token = running.set(run := TaskRun(task, home, attempt, body))
        try:
            return run.perform()
        finally:
            running.reset(token)

    wrapped.is_in_transaction = True  # type: ignore[attr-defined]
    return wrapped


def _attempt_of(task: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Attempt | None:
    """None for a plain call, which nothing repeats."""
    request, name = task.request, task.name
    if not request.called_directly:
        if request in _taken:
            return None
        _taken.add(request)
    elif len(arguments) > 2 and isinstance(arguments[0], Context) and isinstance(arguments[1], BaseException):
        # An errback, which Celery calls for each delivery of the task that failed.
        request, rest = arguments[0], ascii((arguments[3:], sorted(options.items())))
        name += f" as errback {hashlib.sha256(rest.encode()).hexdigest()[:16]}"
    else:
        return None
    return Attempt(name, str(request.id), request.retries or 0, request.replaced_task_nesting or 0)


def _call_plainly(home: Home, body: Callable[[], Any]) -> Any:
    with home.transaction(None):
        kind, value = _outcome.of(body)
    if kind != DONE:
        raise value
    return value


class ExactlyOnceTask(Task):  # type: ignore[misc]
    """Runs in a transaction of `manager`. Its rows, tasks and messages take effect once, however often it is delivered.

    With no `manager` it runs in pyxams's `atomic` for Django. `database` names the resource that keeps a row for each
    run, if there are several. The row is deleted after `keep` seconds, and until then a repeat gives the first result.

    It sets `acks_late` and `reject_on_worker_lost`, and turns `retry_on_worker_lost` off. Another value is refused, and
    a worker does not start with a wrong option or another transport.

    A delivery that finds another at work waits, or goes back to the queue. A task that is sent twice with one `task_id`
    runs once, whatever its arguments, and so does one on a `Broadcast` queue. A repeat gives the result as
    `result_serializer` kept it, or the same class of error with its arguments as JSON kept them.

    A task that swallows a database error, or commits or rolls back by itself, fails. So does one whose result cannot be
    serialized, unless results are ignored. If the result backend is down after the commit, the task goes back to the
    queue until its result is stored. After a cold shutdown it goes to another worker.

    - `countdown`, `eta`: the task is sent with the commit, and its time counts from the call.
    - A chain's next task, a `link`, and a group or chord that the task sends leave in its transaction, and so once.
    - `link_error`: Celery calls or sends it for each delivery of a task that failed. Make it an exactly-once task too.
    - `soft_time_limit`: its error is a failure like any other.
    - `time_limit`: no commit begins in its last tenth, or its last second if that is shorter. On every pool, a later
      task rolls back and fails. With none, the timeout is the manager's, or a second past a longer `soft_time_limit`.
    - A plain call runs in a transaction, or in a child of the current one, with no row. `apply` and `task_always_eager`
      have a row, unless a transaction is current.
    - `SET TRANSACTION` comes too late in a task, so set an isolation level in the URL or on the role.
    """

    manager: TransactionManager | None = None
    database: str | None = None
    keep: float = 7 * 86400

    acks_late = reject_on_worker_lost = True
    retry_on_worker_lost = False
    Request = "pyxams.contrib.celery._sequel:TaskRequest"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A `__call__` that goes straight to `run`, as Flask suggests, must not get round the transaction.
        if not hasattr(cls.__call__, "is_in_transaction"):
            cls.__call__ = _in_transaction(cls.__call__)  # type: ignore[method-assign]

    @_in_transaction
    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        run, call = running.get(), super().__call__
        # Celery's own would give the task a copy of its request, and a change to its chain would be lost.
        is_plain = run is not None and run.request is self.request and call.__func__ is Task.__call__
        return (self.run if is_plain else call)(*arguments, **options)

    @classmethod
    def bind(cls, app: Any) -> Any:
        """Celery calls this. It refuses the options that would break the guarantee."""
        bound = super().bind(app)
        with at(f"task {cls.name}"):
            seconds("keep", cls.keep, 1)
            for option, value in _NEEDED.items():
                if bool(getattr(cls, option)) is not value:
                    raise UsageError(f"to take effect exactly once it needs {option}={value}")
        _worker.serve(app, ExactlyOnceTask)
        return bound

    def retry(self, *arguments: Any, **options: Any) -> Any:
        """As Celery's. The retry is sent with the task's row, and so only once."""
        if (run := running.get()) is None or run.task is not self:
            return super().retry(*arguments, **options)
        run.holding = True
        try:
            return super().retry(*arguments, **options)
        finally:
            run.holding = False

    def apply_async(self, *arguments: Any, **options: Any) -> Any:
        """As Celery's."""
        send = functools.partial(super().apply_async, *arguments, **options)
        if (run := running.get()) is None or not (run.holding and run.task is self):
            return send()
        return run.retries.append(send)

    def delay_on_commit(self, *arguments: Any, **options: Any) -> None:
        """As in Celery's base class for Django, whose place this one takes."""
        _on_commit(functools.partial(self.delay, *arguments, **options))

    def apply_async_on_commit(self, *arguments: Any, **options: Any) -> None:
        """The same for `apply_async`."""
        _on_commit(functools.partial(self.apply_async, *arguments, **options))


def _on_commit(send: Callable[[], object]) -> None:
    from django.db import transaction

    transaction.on_commit(send)
