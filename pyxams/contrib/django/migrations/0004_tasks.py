"""The table of exactly-once Celery tasks."""

from typing import Any

from django.db import migrations

from pyxams.contrib.django import _settings

# Format 1 of pyxams.contrib.celery._table, spelled out because a migration must not change.
STATEMENTS = (
    "CREATE TABLE IF NOT EXISTS pyxams_tasks (id {id} PRIMARY KEY, version integer NOT NULL, task text NOT NULL, "
    "task_id text NOT NULL, outcome text NOT NULL, result text NOT NULL, expires double precision)",
    "CREATE INDEX IF NOT EXISTS pyxams_tasks_expires ON pyxams_tasks (expires)",
    "INSERT INTO pyxams_tasks VALUES ('format', 1, '', '', '', '', NULL) ON CONFLICT DO NOTHING",
)


def create(apps: Any, editor: Any) -> None:
    if editor.connection.alias == _settings.alias():
        for sql in STATEMENTS:
            editor.execute(sql.format(id="text" if editor.connection.vendor == "sqlite" else 'text COLLATE "C"'))


class Migration(migrations.Migration):  # type: ignore[misc]
    dependencies = (("pyxams", "0003_attempts"),)
    operations = (migrations.RunPython(create, migrations.RunPython.noop),)
