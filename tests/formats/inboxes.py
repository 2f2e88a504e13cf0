"""A database of any kind, with a sample of our tables in it."""

import contextlib
import sqlite3
from pathlib import Path

KINDS = ["sqlite", "postgresql", "mysql", "mariadb"]


class File:
    def __init__(self, path):
        self.path, self.url = path, f"sqlite:///{path}"

    def query(self, sql):
        with contextlib.closing(sqlite3.connect(self.path, isolation_level=None)) as connection:
            return connection.execute(sql).fetchall()


def restore(request, kind, folder="inbox"):
    store = File(request.getfixturevalue("tmp_path") / "shop.db") if kind == "sqlite" else request.getfixturevalue(kind)
    sample = Path(__file__).parent / folder / f"1.{kind.replace('mariadb', 'mysql')}.sql"
    for statement in sample.read_text().splitlines():
        store.query(statement)
    return store
