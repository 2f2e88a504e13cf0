"""The project's transaction manager, as `settings.PYXAMS` and `settings.DATABASES` describe it."""

import atexit
import copy
import functools
import os
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, connections

from pyxams.contrib.django import _database
from pyxams.errors import UsageError
from pyxams.manager.manager import TransactionManager

_KEYS = {"NAME", "RESOURCES", "DATABASE", "LOG", "TIMEOUT", "LEASE"}

_lock = threading.Lock()
# The project's own, and under True the one for Django's TestCase. Each is kept with what it was built from.
_managers: dict[bool, tuple[object, TransactionManager]] = {}


def manager() -> TransactionManager:
    """This process's manager, open. The first call recovers what crashes left."""
    return shared().__enter__()


def shared() -> TransactionManager:
    """The same, whether it is open or not."""
    connection = connections[alias()]
    # Django's test runner points the database elsewhere, and tests override settings.
    source, testing = (_given(), connection.settings_dict["NAME"]), is_in_test_case(connection)
    with _lock:
        built_from, tm = _managers.get(testing, (None, None))
        if tm is None or source != built_from:
            if tm is not None:
                tm.close()
            tm = build(testing=testing)
            _managers[testing] = (copy.copy(source[0]), source[1]), tm
        return tm


def owns(tm: TransactionManager) -> bool:
    return any(tm is each for _, each in _managers.copy().values())


def is_in_test_case(connection: Any, position: int = 0) -> bool:
    """Whether the outermost atomic block, or the one at that position, is a TestCase's own."""
    return bool(connection.atomic_blocks and getattr(connection.atomic_blocks[position], "_from_testcase", False))


def alias() -> str:
    given = _given()
    name: str = given.get("DATABASE", DEFAULT_DB_ALIAS)
    if name not in list(connections):
        raise ImproperlyConfigured(f"PYXAMS['DATABASE']: DATABASES has no {name!r}")
    return name


def build(*, testing: bool = False) -> TransactionManager:
    """A manager that is not open. Connects to nothing. One for `testing` leaves the database to Django."""
    given, name = _given(), alias()
    for key in given:
        if key not in _KEYS:
            raise ImproperlyConfigured(f"PYXAMS[{key!r}]: unknown key; choose from {', '.join(sorted(_KEYS))}")
    resources = given.get("RESOURCES")
    if "NAME" not in given or not isinstance(resources, Mapping):
        raise ImproperlyConfigured("PYXAMS needs a NAME, and RESOURCES such as {'mq': 'tcp://localhost:61616'}")
    if name in resources:
        raise ImproperlyConfigured(f"PYXAMS['RESOURCES']: {name!r} is the name of Django's database; choose another")
    times = {key.lower(): given[key] for key in ("TIMEOUT", "LEASE") if key in given}
    try:
        if testing:
            log = Path(_scratch(os.getpid()).name, "log")
            return TransactionManager(f"{given['NAME']!s:.59}-test", resources, log=log, **times)
        database = _database.as_resource(connections[name])
        own_log = f"{database['url']}.pyxams.log" if connections[name].vendor == "sqlite" else database
        return TransactionManager(
            given["NAME"], {**resources, name: database}, log=given.get("LOG") or own_log, last_resource=name, **times
        )
    except UsageError as error:
        raise ImproperlyConfigured(f"PYXAMS: {error}") from None


def _given() -> Mapping[str, Any]:
    given = getattr(settings, "PYXAMS", None)
    if not isinstance(given, Mapping):
        raise ImproperlyConfigured("settings.PYXAMS must be a dict with NAME and RESOURCES")
    return given


@functools.cache
def _scratch(pid: int) -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="pyxams-", ignore_cleanup_errors=True)


@atexit.register
def _close() -> None:
    for _, tm in _managers.copy().values():
        tm.close()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
