"""The table of the messages that may have killed a worker. The log is this database by default."""

from typing import Any

from django.db import migrations

from pyxams.contrib.django import _settings

# As in pyxams.manager.log.attempts, spelled out because a migration must not change.
TABLE = (
    "pyxams_attempts (name text, message text, strikes integer NOT NULL, kind text NOT NULL, cause text NOT NULL, "
    "seen double precision NOT NULL, PRIMARY KEY (name, message))"
)


def create(apps: Any, editor: Any) -> None:
    if editor.connection.alias == _settings.alias():
        editor.execute(f"CREATE TABLE IF NOT EXISTS {TABLE}")


class Migration(migrations.Migration):  # type: ignore[misc]
    dependencies = (("pyxams", "0002_history"),)
    operations = (migrations.RunPython(create, migrations.RunPython.noop),)
