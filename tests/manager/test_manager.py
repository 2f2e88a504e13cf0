"""A broker and a database together, with nothing killed."""

import asyncio
import contextlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import pyxams
from pyxams.manager.transactions.managed import ManagedTransaction
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, SqliteFile, handle, insert
from tests.support import outside
from tests.support.waiting import wait_for

DATABASES = ["postgresql", "postgresql_stock", "mariadb", "mysql", "sqlite"]
EVERY_PATH = [*((db, "stomp") for db in DATABASES), ("postgresql", "openwire"), ("sqlite", "openwire")]


@pytest.mark.parametrize(("db", "transport"), EVERY_PATH)
def test_an_order_rolls_back_whole_and_then_commits_whole(make_shop, db, transport):
    shop = make_shop(db, transport=transport)
    shop.put()
    with shop.open() as tm:
        with pytest.raises(ZeroDivisionError), tm.transaction():
            shop.work(tm)
            raise ZeroDivisionError
        assert shop.rows() == []
        with tm.transaction():
            assert shop.work(tm).redelivered
            assert shop.rows() == []
    assert (shop.in_doubt(), shop.outcome(), shop.records()) == (0, COMMITTED, [])
    assert shop.log.query("select * from pyxams_incarnations") == shop.log.query("select * from pyxams_deciders") == []


@pytest.mark.parametrize("db", DATABASES)
def test_a_swallowed_sql_error_rolls_everything_back(make_shop, db):
    shop = make_shop(db)
    shop.put()
    with shop.open() as tm, pytest.raises(pyxams.CannotCommitError, match="nowhere"), tm.transaction() as transaction:
        shop.work(tm)
        with contextlib.suppress(Exception):
            tm.connection("db").cursor().execute("select * from nowhere")
        assert transaction.status == "rollback-only"
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize("db", ["postgresql", "postgresql_stock"])
def test_a_deferred_constraint_rolls_everything_back_and_the_next_transaction_works(make_shop, db):
    shop = make_shop(db)
    shop.db.query("alter table invoices add unique (body) deferrable initially deferred")
    shop.put()
    with shop.open() as tm:
        with pytest.raises(pyxams.CannotCommitError, match="duplicate key") as raised, tm.transaction():
            insert(tm.connection("db"), shop.work(tm).body)
        assert (raised.value.__cause__.code, shop.rows()) == (pyxams.XA_RBINTEGRITY, [])
        with tm.transaction():
            shop.work(tm)
    assert shop.settled() == COMMITTED


@pytest.mark.parametrize(("db", "log"), [("sqlite", "sqlite"), ("postgresql", "postgresql")])
def test_neither_log_nor_markers_grow_with_finished_transactions(make_shop, db, log):
    shop = make_shop(db, log)
    tm = shop.open()
    for number in range(150):
        with tm.transaction():
            handle(tm, str(number), shop.invoices)
    assert len(shop.records()) <= 64
    wait_for(lambda: not shop.records())
    assert len(shop.rows()) == len(outside.bodies(shop.target.broker, shop.invoices)) == 150


def test_a_database_that_can_prepare_commits_last_when_asked_even_if_it_is_the_log_too(make_shop):
    shop = make_shop()
    shop.put()
    with shop.open(last_resource="db", log=shop.db.url) as tm, tm.transaction() as transaction:
        shop.work(tm)
        transaction.enlist(Scripted(prepare=lambda: seen.append(shop.db.prepared())))
        seen = []
    assert (seen, shop.settled(), shop.db.query("select * from pyxams_records")) == ([[]], COMMITTED, [])


def test_a_second_last_resource_is_refused_before_it_does_any_work(make_shop, tmp_path):
    shop = make_shop("sqlite")
    shop.put()
    with shop.open({"other": SqliteFile(tmp_path / "other.db").url}) as tm, tm.transaction():
        shop.work(tm)
        with pytest.raises(pyxams.TransactionStateError, match="db already has that place"):
            tm.connection("other")
    assert shop.settled() == COMMITTED


def test_two_brokers_and_three_databases_commit_together(make_shop, mariadb, classic5, tmp_path):
    shop, sqlite = make_shop(), SqliteFile(tmp_path / "third.db")
    shop.put()
    for db in (mariadb, sqlite):
        db.query("create table invoices (body varchar(100))")
    with shop.open({"far": classic5.url, "maria": mariadb.url, "lite": sqlite.url}) as tm, tm.transaction():
        tm.session("far").forward(shop.work(tm), shop.orders)
        insert(tm.connection("lite"), "one")
        insert(tm.connection("maria"), "one")
    assert (shop.settled(), outside.bodies(classic5, shop.orders)) == (COMMITTED, ["one"])
    assert list(mariadb.query("select * from invoices")) == sqlite.query("select * from invoices") == [("one",)]


def test_work_is_never_silently_outside_the_current_transaction(make_shop):
    shop = make_shop("sqlite")
    tm = shop.open()
    session, connection = tm.session("mq"), tm.connection("db")
    with tm.transaction():
        cursor = connection.cursor()
        insert(connection, "first")
    for outside_any in (lambda: session.send(shop.invoices, "lost"), lambda: insert(connection, "lost")):
        with pytest.raises(pyxams.TransactionStateError, match="outside a transaction"):
            outside_any()
    with tm.transaction():
        with pytest.raises(pyxams.TransactionStateError, match="another transaction"):
            cursor.execute("insert into invoices values ('lost')")
        with pytest.raises(pyxams.TransactionStateError):
            session.commit()
        insert(connection, "second")
        session.send(shop.invoices, "second")
    assert shop.outcome() == {"orders": [], "rows": ["first", "second"], "invoices": ["second"]}


def test_tasks_that_share_a_thread_keep_their_work_apart(make_shop):
    shop = make_shop()
    tm = shop.open()

    async def task(name):
        with contextlib.suppress(pyxams.CannotCommitError), tm.transaction():
            for number in (1, 2):
                handle(tm, f"{name}{number}", shop.invoices)
                await asyncio.sleep(0)
            if name == "b":
                tm.set_rollback_only()

    async def both():
        await asyncio.gather(task("a"), task("b"))

    asyncio.run(both())
    assert shop.settled() == {"orders": [], "rows": ["a1", "a2"], "invoices": ["a1", "a2"]}


def test_a_session_at_work_in_one_thread_is_refused_to_another(make_shop):
    shop = make_shop("sqlite")
    tm = shop.open()
    session = tm.session("mq")
    with tm.transaction(), ThreadPoolExecutor() as pool:
        session.send(shop.invoices, "mine")
        with pytest.raises(pyxams.TransactionStateError, match="another thread"):
            pool.submit(tm.transaction(lambda: session.send(shop.invoices, "theirs"))).result()
    assert shop.outcome()["invoices"] == ["mine"]


def test_a_task_cannot_take_a_session_that_another_thread_is_just_entering(make_shop, monkeypatch):
    shop = make_shop("sqlite")
    tm = shop.open()
    session, first, second = tm.session("mq"), tm.coordinator(), tm.coordinator()
    xid, check_working = pyxams.Xid(1, shop.name.encode()), ManagedTransaction.check_working
    entering, taken, sent = threading.Event(), threading.Event(), threading.Event()

    def linger(managed):
        check_working(managed)
        if not entering.is_set():
            entering.set()
            taken.wait(0.5)

    def join_and_send():
        second.start(xid, pyxams.TMJOIN)
        monkeypatch.setattr(ManagedTransaction, "check_working", linger)
        session.send(shop.invoices, "second")
        sent.set()

    async def intrude():
        transaction = tm.begin()
        with contextlib.suppress(pyxams.TransactionStateError):
            session.send(shop.invoices, "rolled back")
        taken.set()
        assert sent.wait(30)
        transaction.rollback()

    first.start(xid)
    session.send(shop.invoices, "first")
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(join_and_send)
        assert entering.wait(30)
        asyncio.run(intrude())
        sending.result()
        pool.submit(second.end, xid).result()
    first.end(xid)
    first.commit(xid, one_phase=True)
    assert shop.outcome()["invoices"] == ["first", "second"]


def test_threads_that_end_hand_their_connection_on(make_shop):
    shop = make_shop("sqlite")
    tm = shop.open()
    connections = set()

    def request():
        with tm.transaction():
            tm.session("mq").send(shop.invoices, "one")
            connections.add(tm.session("mq")._dialer)

    for _ in range(2):
        thread = threading.Thread(target=request)
        thread.start()
        thread.join()
        wait_for(lambda: not tm._runtime.resources["mq"]._of_threads)
    assert (len(connections), shop.outcome()["invoices"]) == (1, ["one", "one"])


@pytest.mark.parametrize("db", ["postgresql", "sqlite"])
def test_a_stuck_transaction_lets_go_of_its_locks_and_its_input_at_its_timeout(make_shop, db):
    shop = make_shop(db)
    shop.db.query("create unique index once on invoices (body)")
    shop.put()
    tm = shop.open()
    tm.session("mq")
    with pytest.raises(pyxams.CannotCommitError, match="timeout"), tm.transaction(timeout=1):
        shop.work(tm)
        shop.db.query("insert into invoices values ('one')")
        assert wait_for(lambda: outside.bodies(shop.target.broker, shop.orders)) == ["one"]
    assert shop.outcome() == {"orders": [], "rows": ["one"], "invoices": []}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("db", "log"), [("sqlite", "sqlite"), ("postgresql", "postgresql")])
def test_a_forked_child_must_open_its_own_manager_and_does_its_parent_no_harm(make_shop, db, log):
    shop = make_shop(db, log)
    tm = shop.open()
    with tm.transaction():
        handle(tm, "before", shop.invoices)
    incarnation = tm._runtime.log.mine
    if (child := os.fork()) == 0:
        status = 1
        try:
            with pytest.raises(pyxams.TransactionStateError, match="fork"):
                tm.begin()
            with tm, tm.transaction():
                handle(tm, "child", shop.invoices)
            status = 0
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0
    with tm.transaction():
        handle(tm, "parent", shop.invoices)
    assert shop.settled()["invoices"] == shop.rows() == ["before", "child", "parent"]
    assert tm._runtime.log.mine == incarnation
