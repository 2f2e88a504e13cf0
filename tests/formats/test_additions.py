"""The formats that came after the first release: their samples still open."""

import contextlib
import json
import logging
import shutil
import sqlite3
from pathlib import Path

import pytest

import pyxams
from pyxams.client import dead_letters
from pyxams.client.failures import Docket, FailureLedger
from pyxams.client.notes import FileNotes
from pyxams.client.trial import Court
from pyxams.databases.database import Database
from pyxams.databases.url import parse_database_url
from pyxams.manager.log.attempts import LogNotes
from pyxams.manager.manager import runtime_of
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


@pytest.mark.parametrize("kept_in", ["table", "file"])
def test_the_note_of_a_suspect_is_found_under_its_key(tmp_path, state_home, kept_in):
    if kept_in == "table":
        with contextlib.closing(sqlite3.connect(tmp_path / "log")) as log:
            log.executescript((HERE / "attempts" / "1.sql").read_text())
    else:
        shutil.copytree(HERE / "attempts" / "1.files", state_home / "pyxams" / "sample.attempts")
    orders = pyxams.Queue("orders")
    docket = Docket(orders, None, pyxams.RedeliveryPolicy(), FailureLedger(), supervised=True)
    with pyxams.TransactionManager("sample", {}, log=tmp_path / "log") as tm:
        court = Court(docket, LogNotes(runtime_of(tm).log.ledger, "sample"), None, 1, logging.getLogger())
        note = court.read(pyxams.Message(body="", destination=orders, id="ID:sample:1"))
    assert note == (3, "ConnectionLost", "the server closed it")


def test_a_newer_note_is_refused_by_name(state_home):
    (folder := state_home / "pyxams" / "sample.attempts").mkdir(parents=True)
    (folder / "0a").write_text('[2, {"strikes": 1}]')
    with pytest.raises(pyxams.StorageError, match="format 2"):
        FileNotes("sample").read("0a")


def test_dead_letters_with_and_without_a_version_still_say_what_they_did():
    def read(properties):
        return dead_letters.read(pyxams.Message(body="", destination=pyxams.Queue("DLQ"), properties=properties))

    letter = read(json.loads((HERE / "dead_letters" / "1.json").read_text()))
    assert (letter.origin.name, *letter.cause[1:3], *letter[2:]) == (
        "orders",
        "KeyError",
        "'total'",
        1798178400.0,
        "billing-0 17",
        False,
    )
    first = read({"dlqDeliveryFailureCause": "rolled back 7 times", "dlqOriginalDestination": "queue://orders"})
    assert (first.origin.name, first.cause.kind, first.is_newer) == ("orders", "RolledBack", False)
