"""Django's system checks: settings that are wrong, and those under which a write or a task is not covered."""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from django import db
from django.apps import apps
from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from pyxams.contrib.django import _settings
from pyxams.manager.manager import TransactionManager, settings_of

_NO_JOURNAL = re.compile(r"journal_mode\s*[=(]\s*['\"]?(off|memory)\b", re.IGNORECASE)


def check(databases: Sequence[str] | None = None, **_: Any) -> list[Any]:
    try:
        connection = db.connections[_settings.alias()]
        # The test runner checks once it has replaced the database.
        tm = _settings.build(testing=str(connection.settings_dict["NAME"]).startswith("file:memorydb_"))
    except ImproperlyConfigured as error:
        return [checks.Error(str(error), id="pyxams.E001")]
    found = [*_of_database(connection), *_of_routing(connection.alias), *_of_celery(tm)]
    if connection.vendor == "postgresql" and connection.alias in (databases or ()):
        found += _of_server(connection)
    return [checks.Warning(text, hint=hint, id=f"pyxams.W{number:03}") for number, text, hint in found]


_Found = Iterator[tuple[int, str, str]]


def _of_database(connection: Any) -> _Found:
    given, place = connection.settings_dict, f"DATABASES[{connection.alias!r}]"
    if given["ATOMIC_REQUESTS"]:
        text = f"{place}['ATOMIC_REQUESTS'] puts each view in Django's atomic, inside which pyxams's cannot commit."
        yield 1, text, "Mark the views that use it non_atomic_requests, and silence this check."
    if connection.vendor == "sqlite" and (mode := _NO_JOURNAL.search(given["OPTIONS"].get("init_command") or "")):
        text = f"{place}['OPTIONS']['init_command'] sets journal_mode to {mode[1]}, so a crash can leave half a commit."
        yield 2, text, "Use WAL, or the default."


def _of_routing(alias: str) -> _Found:
    elsewhere = sorted(each._meta.label for each in apps.get_models() if _written_to(each, alias) != alias)  # noqa: SLF001
    if elsewhere:
        setting = "DATABASE_ROUTERS" if db.router.routers else "PYXAMS['DATABASE']"
        listed = ", ".join(elsewhere[:5]) + f" and {len(elsewhere) - 5} more" * (len(elsewhere) > 5)
        text = f"By {setting}, writes of {listed} do not go to {alias!r}, so pyxams's atomic does not cover them."
        yield 3, text, "They commit by themselves, and can be repeated. If that is meant, silence this check."


def _written_to(model: Any, fallback: str) -> Any:
    try:
        return db.router.db_for_write(model)
    except Exception:
        # A router may need a request or a tenant.
        return fallback


def _of_celery(tm: TransactionManager) -> _Found:
    if "celery" not in sys.modules:
        return
    from celery import current_app

    from pyxams.contrib.kombu.transport import is_among, is_ours

    if not (conf := current_app.conf).broker_write_url or conf.task_always_eager:
        return
    brokers = {name: each.url for name, each in settings_of(tm).brokers.items()}
    try:
        # It is never opened.
        connection = current_app.connection_for_write()
    except (ImportError, KeyError, ValueError):
        connection = None
    if connection is None or not is_ours(connection):
        text = "Celery's broker_url does not use the pyxams transport, so a task is no part of pyxams's atomic."
        yield 4, text, "A crash can then lose a task, or send one whose rows rolled back."
    elif not is_among(connection, brokers):
        text = "Celery's broker_url has no host and port of PYXAMS['RESOURCES'], so a task may not join atomic."
        yield 4, text, "Add that broker, or name its resource in broker_transport_options['resource']."


def _of_server(connection: Any) -> _Found:
    with connection.cursor() as cursor:
        cursor.execute("SELECT current_setting('fsync')")
        if cursor.fetchone()[0] == "off":
            text = f"The server of DATABASES[{connection.alias!r}] has fsync off, so a power cut can undo a commit."
            yield 5, text, "Turn it on wherever the data matters."
