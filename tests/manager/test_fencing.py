"""Recovery beside a worker that is alive, or only paused."""

import contextlib
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import pyxams
from pyxams.databases.libpq import bind
from pyxams.databases.link import NoAnswerError, RefusedError
from pyxams.databases.sqlite import SqliteLink
from pyxams.databases.url import parse_database_url
from pyxams.manager.log import lineage, records
from pyxams.manager.log.ledger import is_fenced
from pyxams.manager.log.log import Log
from pyxams.manager.recovery import recovery
from pyxams.manager.transactions.runtime import Runtime
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, SqliteFile, actions
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.mark.parametrize("log", ["sqlite", "postgresql"])
def test_a_worker_between_prepare_and_decision_is_left_alone(make_shop, log):
    shop = make_shop(log=log)
    shop.put()
    other, found = shop.manager(), []
    with shop.open() as tm, tm.transaction() as transaction:
        shop.work(tm)
        transaction.enlist(Scripted(prepare=lambda: found.extend(other.open().recover())))
    assert actions(found) == [("db", "leave"), ("mq", "leave")]
    assert {(each.transaction, each.owner_alive) for each in found} == {(transaction.id, True)}
    assert shop.settled() == COMMITTED


@pytest.mark.parametrize(
    ("db", "log", "trap"),
    [
        ("postgresql", "sqlite", "before log.decide"),
        ("postgresql", "postgresql", "before log.decide"),
        ("postgresql_stock", "sqlite", "before db.commit_with"),
    ],
)
def test_a_worker_that_is_paused_before_deciding_is_fenced_and_then_works_again(make_shop, db, log, trap):
    shop = make_shop(db, log, "openwire")
    shop.put()
    worker = shop.pause(trap, options={"lease": 1}, again=True)
    shop.open()
    wait_for(lambda: not shop.in_doubt())
    assert shop.rows() == []
    worker.send_signal(signal.SIGCONT)
    refusal, second_try = worker.stdout.read().splitlines()
    assert refusal.startswith("CannotCommitError") and "fenced" in refusal
    assert (second_try, shop.settled()) == ("done", COMMITTED)


@pytest.mark.parametrize(("trap", "says"), [("before log.decide", "CannotCommitError"), ("after db.commit", "done")])
def test_a_paused_holder_of_a_record_finishes_it_as_the_log_says_when_it_wakes(make_shop, trap, says):
    shop = make_shop()
    shop.put()
    worker = shop.pause(trap, options={"lease": 1})
    with shop.open({"mq": None}):
        wait_for(lambda: len(shop.log.query("select * from pyxams_incarnations")) == 1 and not shop.db.prepared())
    worker.send_signal(signal.SIGCONT)
    assert worker.stdout.read().startswith(says)
    shop.open()
    assert shop.settled() == (COMMITTED if says == "done" else UNTOUCHED)


def test_recovery_waits_and_says_so_while_a_paused_worker_holds_its_last_resource(make_shop):
    shop = make_shop("sqlite", transport="openwire")
    shop.put()
    worker = shop.pause("before db.commit_with", options={"lease": 1})
    tm = shop.manager()
    wait_for(lambda: tm.recover(dry_run=True)[0].action == "rollback")
    (finding,) = recovery.recover_resource(runtime := Runtime(tm._settings), runtime.resources["mq"], act=True)
    runtime.close()
    assert finding.action == "wait" and "paused process" in finding.reason
    worker.send_signal(signal.SIGCONT)
    assert (worker.stdout.read(), shop.settled()) == ("done\n", COMMITTED)


def test_a_worker_paused_between_a_records_ack_and_commit_keeps_its_decision(make_shop):
    shop = make_shop(log="postgresql")
    shop.put()
    stopped, go = threading.Event(), threading.Event()
    with Proxy(shop.target.broker.stomp_port) as proxy:
        resources = {**shop.resources, "mq": proxy.url_for(shop.target.url)}
        worker = shop.pause("before mq.commit", options={"lease": 1}, resources=resources)
        rule = proxy.on(b"COMMIT\n", "before", lambda: (worker.send_signal(signal.SIGSTOP), stopped.set(), go.wait(60)))
        worker.send_signal(signal.SIGCONT)
        assert stopped.wait(30)
        other = shop.manager({"mq": {"url": shop.target.url, "timeout": 0.5}})
        wait_for(lambda: shop.log.query("select * from pyxams_incarnations where expires < extract(epoch from now())"))
        # A browse would miss the record now, and must not be taken for proof that the branch is finished.
        assert actions(other.recover()) == [("mq", "wait")]
        assert "commit" in shop.records() and not shop.log.query("select * from pyxams_incarnations")
        go.set()
        rule.wait()
        worker.send_signal(signal.SIGCONT)
        assert worker.stdout.read() == "done\n"
    assert (other.recover(), shop.outcome(), shop.records()) == ([], COMMITTED, [])


def test_recovery_waits_and_says_so_while_the_log_is_locked(make_shop, monkeypatch):
    monkeypatch.setattr("pyxams.manager.log.ledger.PATIENCE", 0.01)
    shop = make_shop()
    shop.put()
    shop.crash("after db.prepare")
    with contextlib.closing(sqlite3.connect(shop.log.path)) as paused:
        paused.execute("begin immediate")
        with contextlib.closing(Runtime(shop.manager()._settings)) as runtime:
            (finding,) = recovery.recover_resource(runtime, runtime.resources["db"], act=True)
    assert finding.action == "wait" and "paused process" in finding.reason
    assert actions(shop.manager().recover()) == [("db", "rollback")]


@pytest.fixture
def deciding(postgresql):
    """A log, its incarnation, a decision of that one's, and a connection whose transaction stays open."""
    with (
        contextlib.closing(Log(parse_database_url(postgresql.url), "plain", 30)) as log,
        psycopg.connect(postgresql.url) as slow,
    ):
        owner = log.incarnation()
        yield log, owner, records.Record(owner.new_transaction(), "plain", state=records.COMMIT).row(), slow


def test_a_fence_cannot_pass_a_decision_that_is_being_written(deciding):
    log, owner, row, slow = deciding
    slow.execute(bind(log.ledger.fenced_write(row)))
    with pytest.raises(RefusedError) as raised:
        log.ledger.fence([owner.id])
    assert raised.value.reason == "locked"
    slow.commit()
    log.ledger.fence([owner.id])
    view = log.ledger.everything()
    assert (view.members, view.rows) == ({}, [row])


def test_a_decision_cannot_pass_a_fence_that_is_being_written(deciding, postgresql):
    log, owner, row, slow = deciding
    slow.execute("delete from pyxams_incarnations")
    with ThreadPoolExecutor(1) as thread:
        decision = thread.submit(log.decide, owner, row)
        wait_for(lambda: decision.done() or postgresql.query("select 1 from pg_locks where not granted"))
        slow.commit()
    assert is_fenced(decision.exception())
    assert log.ledger.everything().rows == []


@pytest.mark.parametrize("place", ["log", "last resource"])
def test_a_row_that_arrives_late_cannot_undo_a_fence(log, tmp_path, monkeypatch, place):
    last, broker = SqliteFile(tmp_path / "shop.db"), Scripted()
    last.query("create table invoices (body text)")
    file, transact, delayed = log if place == "log" else last, SqliteLink.transact, []

    def delaying(link, statements, patience=None):
        joining = statements[0][0].startswith("INSERT INTO pyxams_incarnations")
        if joining and link.identity == f"sqlite:{file.path}" and not delayed:
            delayed.append(statements[0])
            link.close()
            raise NoAnswerError("it is still on its way")
        return transact(link, statements, patience)

    def fence_and_deliver():
        file.query("delete from pyxams_incarnations")
        with contextlib.closing(sqlite3.connect(file.path, isolation_level=None)) as connection:
            connection.execute(*delayed[0])

    monkeypatch.setattr(SqliteLink, "transact", delaying)
    tm = pyxams.TransactionManager("plain", {"db": last.url, "mq": broker, "other": Scripted()}, log=log.url)
    with contextlib.suppress(pyxams.ConnectionLostError):
        tm.open()
    with tm:
        with contextlib.suppress(pyxams.ConnectionLostError), tm.transaction():
            tm.connection("db")
        with tm.transaction():
            tm.connection("db")
        with pytest.raises(pyxams.CannotCommitError, match="fenced"), tm.transaction():
            tm.connection("mq")
            fence_and_deliver()
            if place == "log":
                tm.connection("other")
            else:
                tm.connection("db").execute("insert into invoices values ('one')")
    assert (broker.outcomes, last.query("select * from invoices")) == (["rolled-back"], [])


def test_an_advance_that_arrives_late_does_not_make_the_log_look_like_a_copy(deciding):
    log, owner, _, _ = deciding
    place = log.ledger.view().place
    for epoch in (1, 2, 3, 1):
        assert lineage.advance(log.ledger, owner.id, owner.log, place, epoch)
    owner.epoch = 4
    assert lineage.Lineage(log.ledger, owner.log, place, [owner.id]).objection(owner.new_transaction()) == ""
