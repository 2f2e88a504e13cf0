"""Does round each message what Django does round a request."""

from collections.abc import Callable
from typing import Any

from django import db
from django.core.cache import close_caches

from pyxams.calls import handled
from pyxams.contrib.django import _atomic
from pyxams.manager.manager import TransactionManager


def in_atomic(tm: TransactionManager, function: Callable[[Any], object], name: str) -> Callable[[Any], None]:
    """The request signals are not sent, since other receivers expect a request."""

    def handle(message: Any) -> None:
        transaction = tm.current()
        assert transaction is not None
        db.reset_queries()
        db.close_old_connections()
        joined = _atomic.join(transaction)
        joined.afterwards = _tidy
        handled(function(message), name)
        joined.release_savepoints()

    return handle


def _tidy() -> None:
    db.close_old_connections()
    close_caches()
