"""The tables that came after the first release: their samples still open."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

import pyxams
from pyxams.databases.database import Database
from pyxams.databases.url import parse_database_url
from tests.manager.scripted import Scripted
from tests.manager.shop import actions

HERE = Path(__file__).parent


def test_a_log_with_a_history_opens_and_is_known_for_a_copy(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "log")) as log:
        log.executescript((HERE / "history" / "1.sql").read_text())
    resource = Scripted()
    resource.prepared = {pyxams.Xid.parse(each) for each in (HERE / "history" / "1.xids").read_text().split()}
    tm = pyxams.TransactionManager("sample", {"a": resource, "b": Scripted()}, log=tmp_path / "log")
    assert {each.action for each in tm.recover()} == {"person"}
    assert actions(tm.recover(adopt=True)) == [("a", "commit"), ("a", "rollback")]


@pytest.mark.parametrize("db", ["postgresql", "mysql"])
def test_a_table_of_commits_still_proves_what_it_did(request, db):
    store = request.getfixturevalue(db)
    for statement in (HERE / "commits" / f"1.{db}.sql").read_text().splitlines():
        store.query(statement)
    with contextlib.closing(Database(parse_database_url(store.url))) as database:
        if db == "mysql":
            assert database.ask(lambda link: [link.fate(f"{n}@0a1b.{store.name.encode().hex()}") for n in (2, 3)]) == [
                True,
                False,
            ]
            return
        [(number,)] = store.query("select pg_current_xact_id()::text")
        assert database.ask(lambda link: link.fate(f"{number}@1766")) is True
        with pytest.raises(pyxams.XAError, match="XA_HEURHAZ"):
            database.ask(lambda link: link.fate(f"{number}@1767"))
