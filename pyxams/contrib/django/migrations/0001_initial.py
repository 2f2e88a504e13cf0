"""The tables that hold markers. They have no models, so that no flush, dump or fixture touches them."""

import secrets
from typing import Any

from django.db import migrations

from pyxams.contrib.django import _settings

# Format 1 of pyxams.manager.log.ledger, spelled out because a migration must not change.
TABLES = (
    "pyxams_ledger (one integer PRIMARY KEY, id text NOT NULL, version integer NOT NULL)",
    "pyxams_incarnations (id text PRIMARY KEY, log text NOT NULL, process text NOT NULL, expires double precision)",
    "pyxams_deciders (owner text NOT NULL, ledger text, name text NOT NULL, resource text NOT NULL, "
    "PRIMARY KEY (owner, ledger))",
    "pyxams_records (gtrid text, part text, name text NOT NULL, superior text NOT NULL, state text NOT NULL, "
    "body text NOT NULL, owner text NOT NULL, PRIMARY KEY (gtrid, part))",
)


def create(apps: Any, editor: Any) -> None:
    if editor.connection.alias == _settings.alias():
        suffix = " WITHOUT ROWID" if editor.connection.vendor == "sqlite" else ""
        for table in TABLES:
            editor.execute(f"CREATE TABLE IF NOT EXISTS {table}{suffix}")
        editor.execute("INSERT INTO pyxams_ledger VALUES (1, %s, 1) ON CONFLICT DO NOTHING", [secrets.token_hex(8)])


class Migration(migrations.Migration):  # type: ignore[misc]
    initial = True
    # Going back leaves the tables, which may hold the only proof that a transaction committed.
    operations = (migrations.RunPython(create, migrations.RunPython.noop),)
