"""The manager and the database in which a task runs."""

import sys
import weakref
from contextlib import AbstractContextManager
from typing import Any

from pyxams.client.notes import Notes
from pyxams.contrib.celery._table import TaskTable
from pyxams.errors import UsageError
from pyxams.manager.log.attempts import LogNotes
from pyxams.manager.manager import TransactionManager, runtime_of, settings_of
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.transactions.transaction import Transaction

# What each open manager has found out, until it closes.
_tables: weakref.WeakKeyDictionary[Runtime, dict[str, TaskTable]] = weakref.WeakKeyDictionary()
_notes: weakref.WeakKeyDictionary[Runtime, Notes] = weakref.WeakKeyDictionary()


class Home:
    """Making one checks a task's options, and connects to nothing."""

    def __init__(self, task: Any) -> None:
        given = task.manager
        if given is not None and not isinstance(given, TransactionManager):
            raise UsageError(f"the manager of {task.name} is a blocking TransactionManager; for Django's, leave it out")
        django = sys.modules.get("django.conf")
        self._atomic: Any = None
        if django and django.settings.configured and hasattr(django.settings, "PYXAMS"):
            from pyxams.contrib.django import _settings, atomic

            if given is None or _settings.owns(given):
                given, self._atomic = _settings.shared(), atomic
        if given is None:
            raise UsageError(f"{task.name} needs manager=, a TransactionManager, or else PYXAMS in Django's settings")
        self.tm: TransactionManager = given
        self.settings = settings_of(given)
        names = list(self.settings.databases)
        last = self.settings.last_resource
        self.database: str | None = task.database or last or (names[0] if len(names) == 1 else None)
        if self._atomic and last is None:
            # In a TestCase.
            self.database = None
        elif self.database not in names:
            raise UsageError(
                f"{task.name} needs database=, to say which of its manager's keeps its rows; it has "
                f"{', '.join(names) or 'none'}"
            )

    def open(self) -> Runtime:
        return runtime_of(self.tm.__enter__())

    def resource(self) -> NamedDatabase:
        resource = self.open().resource(self.database or "")
        assert isinstance(resource, NamedDatabase)
        return resource

    def table(self) -> TaskTable:
        resource, known = self.resource(), _tables.setdefault(self.open(), {})
        if resource.name not in known:
            known[resource.name] = TaskTable(resource.database)
        return known[resource.name]

    def doubt_table(self) -> None:
        _tables.pop(self.open(), None)

    def notes(self) -> Notes:
        runtime = self.open()
        return _notes.get(runtime) or _notes.setdefault(runtime, LogNotes(runtime.log.ledger, runtime.name))

    def transaction(self, timeout: float | None) -> AbstractContextManager[Transaction]:
        """Inside another, it is a child."""
        self.open()
        if self._atomic:
            block: AbstractContextManager[Transaction] = self._atomic(timeout=timeout)
            return block
        return self.tm.transaction(None if self.tm.current() else timeout, nested=True)
