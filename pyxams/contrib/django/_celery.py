"""Celery's `delay_on_commit` leaves a hook, which a crash after the commit would lose."""

import functools
import sys
from typing import Any

from pyxams.manager.transactions.managed import ManagedTransaction


def send_now(hooks: list[Any], start: int, managed: ManagedTransaction) -> None:
    """Take out and run those of Django's hooks that only send a task, and can do so in the transaction."""
    position = start
    while "celery" in sys.modules and position < len(hooks):
        _, hook, is_robust = hooks[position]
        # The failure of a robust hook is not to undo the commit.
        if not is_robust and (app := _sender(hook)) is not None and _joins(app, managed):
            del hooks[position]
            hook()
        else:
            position += 1


def _sender(hook: Any) -> Any:
    """The application, if this is the `delay` or `apply_async` of a task or a signature."""
    from celery import Task
    from celery.canvas import Signature

    while isinstance(hook, functools.partial):
        hook = hook.func
    owner: Any = getattr(hook, "__self__", None)
    sends = isinstance(owner, Task | Signature) and hook in (owner.delay, owner.apply_async)
    return owner.app if sends else None


def _joins(app: Any, managed: ManagedTransaction) -> bool:
    from pyxams.contrib.kombu.transport import can_join

    if app.conf.task_always_eager:
        return False
    with app.producer_or_acquire() as producer:
        return can_join(producer.connection, managed)
