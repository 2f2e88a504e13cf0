"""The decision's own write fails, or its answer is lost."""

import contextlib
import re
import sqlite3
import subprocess
import sys

import psycopg
import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, ROOT, UNTOUCHED
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

DECISION = b"pyxams_records VALUES"


def through(proxy, shop, decider):
    if decider == "log":
        return shop.open(log=proxy.url_for(shop.log.url))
    return shop.open({"db": proxy.url_for(shop.db.url)}, last_resource="db")


@pytest.mark.parametrize("decider", ["log", "last resource"])
@pytest.mark.parametrize(("when", "expected"), [("before", UNTOUCHED), ("answered", COMMITTED)])
def test_a_lost_answer_to_the_decision_is_found_out(make_shop, decider, when, expected):
    shop = make_shop(log="postgresql")
    shop.put()
    with Proxy(shop.db.server.port) as proxy, through(proxy, shop, decider) as tm:
        rule = proxy.cut(DECISION, when)
        transaction = tm.begin()
        shop.work(tm)
        with contextlib.suppress(pyxams.CannotCommitError):
            transaction.commit()
        assert rule.fired.is_set()
        assert transaction.status == ("committed" if expected is COMMITTED else "rolled-back")
        assert (shop.in_doubt(), shop.outcome()) == (0, expected)
        shop.put("two")
        with tm.transaction():
            shop.work(tm)
    assert shop.settled()["invoices"] == ["two"]


@pytest.mark.parametrize("decider", ["log", "last resource"])
def test_a_decision_that_arrives_after_its_writer_gave_up_is_refused(make_shop, decider):
    shop = make_shop(log="postgresql")
    shop.put()
    with Proxy(shop.db.server.port, record=True) as proxy, through(proxy, shop, decider) as tm:
        seen = []
        proxy.cut(lambda chunk: DECISION in chunk and not seen.append(chunk), "before")
        with pytest.raises(pyxams.CannotCommitError), tm.transaction():
            shop.work(tm)
    late = re.search(rb"INSERT INTO \S*pyxams_records VALUES.*?excluded\.body", seen[-1], re.DOTALL)[0].decode()
    with pytest.raises(psycopg.errors.NotNullViolation):
        (shop.log if decider == "log" else shop.db).query(late)
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize(("decider", "when", "expected"), [("log", "answered", COMMITTED), ("db", "before", UNTOUCHED)])
def test_an_outcome_that_cannot_be_found_out_is_unknown_until_recovery_can(
    make_shop, monkeypatch, decider, when, expected
):
    monkeypatch.setattr("pyxams.manager.commit.doubt._PATIENCE", 0.1)
    shop = make_shop(log="postgresql")
    shop.put()
    with Proxy(shop.db.server.port) as proxy, through(proxy, shop, decider) as tm:
        proxy.cut(DECISION, when, action=lambda: (proxy.refuse(), proxy.cut_all()))
        with pytest.raises(pyxams.OutcomeUnknownError), tm.transaction():
            shop.work(tm)
        assert len(shop.branches()) == 1
        proxy.accept()
        assert shop.settled() == expected


def test_a_decision_that_another_recovery_has_finished_and_deleted_is_not_taken_for_a_rollback(make_shop):
    shop = make_shop(log="postgresql")
    shop.put()

    def overtake():
        shop.log.query("delete from pyxams_incarnations")
        assert all(finding.done for finding in shop.manager().recover()) and not shop.records()

    with Proxy(shop.db.server.port) as proxy, through(proxy, shop, "log") as tm:
        proxy.cut(DECISION, "answered", action=overtake)
        with tm.transaction() as transaction:
            shop.work(tm)
    assert (transaction.status, shop.outcome()) == ("committed", COMMITTED)


def test_a_full_disk_under_the_log_is_a_rollback_with_the_cause(make_shop, monkeypatch):
    shop = make_shop()
    shop.put()
    tm = shop.open()
    connect = sqlite3.connect

    def on_a_full_disk(*arguments, **options):
        connection = connect(*arguments, **options)
        if arguments[0] == str(shop.log.path):
            connection.execute("pragma max_page_count = 1")
        return connection

    # Every new record then needs new pages, which SQLite refuses as it does on a full disk.
    shop.log.query("create table ballast (bytes)")
    shop.log.query(
        "create trigger t after insert on pyxams_records begin insert into ballast values (zeroblob(1e6)); end"
    )
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", on_a_full_disk)
        tm.close()
        tm.open()
        with pytest.raises(pyxams.CannotCommitError, match="disk is full") as raised, tm.transaction():
            shop.work(tm)
    assert isinstance(raised.value.__cause__, pyxams.StorageError)
    assert (shop.in_doubt(), shop.outcome()) == (0, UNTOUCHED)


def test_a_write_that_the_system_refuses_is_a_rollback_with_the_cause(log):
    program = f"""
import resource, signal, pyxams
from tests.manager.scripted import Scripted
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
with pyxams.TransactionManager("full", {{}}, log={log.url!r}) as tm:
    resources = Scripted(), Scripted()
    for limit in (1024, resource.RLIM_INFINITY):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            with tm.transaction() as transaction:
                for each in resources:
                    transaction.enlist(each)
        except pyxams.CannotCommitError as error:
            print(error)
    print(*(each.outcomes for each in resources))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, timeout=60)
    refusal, outcomes = done.stdout.splitlines()
    assert "the decision could not be written" in refusal and "disk I/O error" in refusal
    assert outcomes == "['rolled-back', 'committed'] ['rolled-back', 'committed']"


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [("update pyxams_ledger set version = 2", "format 2"), ("drop table pyxams_records", "damaged")],
)
def test_a_newer_or_damaged_log_is_refused_by_name(tm, log, harm, complaint):
    tm.close()
    log.query(harm)
    with pytest.raises(pyxams.StorageError, match=f"decisions.log.*{complaint}"):
        tm.open()


def test_a_file_that_is_no_log_is_refused_and_left_as_it_was(log):
    log.path.write_text("2026-01-01 the application's text log\n" * 50)
    with pytest.raises(pyxams.StorageError, match="decisions.log"):
        pyxams.TransactionManager("plain", {}, log=log.url).open()
    assert log.path.read_text().count("text log") == 50


def test_the_default_log_is_in_the_state_folder(state_home):
    with pyxams.TransactionManager("plain", {}) as tm, tm.transaction() as transaction:
        transaction.enlist(Scripted())
    assert (state_home / "pyxams" / "plain.log").exists()


def test_a_live_worker_renews_its_lease(log):
    with pyxams.TransactionManager("plain", {}, log=log.url, lease=1):
        ((first, expires),) = log.query("select id, expires from pyxams_incarnations")
        wait_for(lambda: log.query(f"select id from pyxams_incarnations where expires > {expires}") == [(first,)])
