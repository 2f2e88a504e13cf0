"""The table that tells a copy of the decision log from the original. The log is this database by default."""

from typing import Any

from django.db import migrations

from pyxams.contrib.django import _settings

# As in pyxams.manager.log.lineage, spelled out because a migration must not change.
TABLE = (
    "pyxams_history (owner text, ledger text, place text NOT NULL, epoch bigint NOT NULL, "
    "seen double precision NOT NULL, PRIMARY KEY (owner, ledger))"
)


def create(apps: Any, editor: Any) -> None:
    if editor.connection.alias == _settings.alias():
        editor.execute(f"CREATE TABLE IF NOT EXISTS {TABLE}")


class Migration(migrations.Migration):  # type: ignore[misc]
    dependencies = (("pyxams", "0001_initial"),)
    operations = (migrations.RunPython(create, migrations.RunPython.noop),)
