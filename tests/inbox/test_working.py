"""The inbox with nothing going wrong: each server, and each option of a worker."""

import collections
import contextlib
import threading
import time

import pytest
import sqlalchemy
import sqlalchemy.orm

import pyxams
from pyxams.contrib.sqlalchemy import create_engine
from pyxams.testing import drain
from tests.inbox.kit import DATABASES, PAIRS, TRANSPORTS, consuming, count, numbers
from tests.manager.shop import handle, insert
from tests.manager.working import dead, done, policy
from tests.support import outside
from tests.support.waiting import wait_for


def test_outputs_leave_once_and_in_order_with_nothing_prepared(shop_on, target):
    shop, orders = shop_on(target, "postgresql"), numbers(250)
    shop.put(*orders)
    with consuming(shop, shop.open()):
        wait_for(lambda: len(shop.rows()) == 250)
    assert outside.bodies(target.broker, shop.invoices) == orders
    assert (shop.rows(), outside.bodies(target.broker, shop.orders)) == (sorted(orders), [])
    assert count(shop, "stamp is null or outputs <> '[]'") == 0
    tables = shop.db.query("select tablename from pg_tables where tablename like 'pyxams%' order by 1")
    assert tables == [("pyxams_epoch",), ("pyxams_inbox",)]


@pytest.mark.parametrize("db", DATABASES)
def test_threads_batches_and_failures_work_and_the_table_empties(make_shop, db, brisk):
    shop, orders, runs = make_shop(db, transport="openwire"), numbers(60), collections.Counter()
    shop.put(*orders[:30], "reject", "later", "broken", "idle", *orders[30:])
    tm = shop.open()

    def bill(order):
        runs[order.body] += 1
        if order.body != "idle":
            handle(tm, order.body, shop.invoices)
        if order.body == "reject":
            raise pyxams.Reject("no")
        if order.body == "later" and runs["later"] < 5:
            raise pyxams.Retry(after=0.01)
        assert order.body != "broken"

    with consuming(shop, tm, handler=bill, concurrency=3, batch_size=4, redelivery=policy(shop, 2)):
        wait_for(lambda: len(shop.rows()) == 61 and runs["broken"] >= 3 and count(shop) == 0)
    assert shop.outcome() == done([*orders, "later"])
    assert dead(shop) == {"reject": "pyxams.Reject", "broken": "AssertionError"}


@TRANSPORTS
def test_a_list_commits_as_one(make_shop, transport):
    shop, orders, sizes = make_shop("postgresql_stock", transport=transport), numbers(700), []
    shop.put(*orders)
    tm = shop.open()

    def bill(batch):
        sizes.append(len(batch))
        with tm.connection("db").cursor().copy("copy invoices from stdin") as copy:
            for order in batch:
                copy.write_row([order.body])
                tm.session("mq").send(shop.invoices, order.body)
        time.sleep(0.05)

    with consuming(shop, tm, handler=bill, batch_size=600, as_list=True):
        wait_for(lambda: sum(sizes) == 700)
    assert (shop.outcome(), count(shop), max(sizes) > 1) == (done(orders), 700, True)


@PAIRS
def test_a_slow_handler_does_not_hold_up_the_outputs_before_it(shop_on, pair):
    shop, go_on, sent = shop_on(pair), threading.Event(), []
    shop.put("quick", "slow")
    with consuming(shop, shop.open(), lambda order: time.sleep(0.05) if order.body == "quick" else go_on.wait(30)):
        wait_for(lambda: count(shop, "stamp is not null") == 1)
        sent += outside.bodies(pair.broker, shop.invoices)
        go_on.set()
    assert (sent, outside.bodies(pair.broker, shop.invoices)) == (["quick"], ["slow"])


@pytest.mark.parametrize("db", ["postgresql_stock", "mariadb"])
def test_children_callbacks_and_an_orm_follow_the_outcome(make_shop, db):
    shop, heard = make_shop(db), []
    shop.put()
    tm = shop.open()
    engine = create_engine(tm, "db")

    def bill(order):
        with contextlib.suppress(KeyError), tm.transaction(nested=True):
            with tm.transaction(nested=True):
                handle(tm, "undone", shop.invoices)
            raise KeyError
        with engine.begin() as connection:
            connection.execute(sqlalchemy.text("insert into invoices values ('orm')"))
        tm.current().session("mq").send(shop.invoices, "orm")
        tm.current().before_completion(lambda: handle(tm, "late", shop.invoices))
        tm.current().after_completion(lambda status: heard.append((status, shop.outcome())))

    with consuming(shop, tm, handler=bill):
        wait_for(lambda: heard)
    assert heard == [("committed", done(["orm", "late"]))]


def test_an_orms_after_commit_event_finds_the_messages_sent(make_shop, monkeypatch):
    monkeypatch.setattr("pyxams.manager.inbox.settler.LINGER", 60)
    shop, heard = make_shop("postgresql_stock"), []
    shop.put()
    tm = shop.open()
    engine = create_engine(tm, "db")

    def bill(order):
        session = sqlalchemy.orm.Session(engine)
        sqlalchemy.event.listen(session, "after_commit", lambda _: heard.append(shop.outcome()))
        session.execute(sqlalchemy.text("insert into invoices values ('one')"))
        tm.session("mq").send(shop.invoices, "one")

    with consuming(shop, tm, handler=bill):
        wait_for(lambda: heard)
    assert heard == [done(["one"])]


@pytest.mark.parametrize("db", ["postgresql_stock", "sqlite"])
def test_a_handler_that_only_reads_has_a_row_too(make_shop, db):
    shop = make_shop(db)
    shop.put()
    tm = shop.open()

    def bill(order):
        tm.connection("db").execute("select 1" if db == "sqlite" else "set transaction read only")
        tm.session("mq").send(shop.invoices, order.body)

    with consuming(shop, tm, handler=bill):
        wait_for(lambda: count(shop, "stamp is not null"))
    assert shop.outcome() == {"orders": [], "rows": [], "invoices": ["one"]}


def test_xa_goes_on_beside_it_in_one_manager_and_drain_runs_both(make_shop):
    shop = make_shop(transport="openwire")
    shop.put("a", "b")
    tm, middle = shop.manager(), f"{shop.name}_middle"
    tm.handler("mq", shop.orders, inbox="db")(lambda order: handle(tm, order.body, middle))
    tm.handler("mq", middle)(lambda order: handle(tm, order.body.upper(), shop.invoices))
    assert drain(tm) == 4
    assert (shop.settled(), count(shop)) == ({"orders": [], "rows": ["A", "B", "a", "b"], "invoices": ["A", "B"]}, 2)


@PAIRS
def test_each_durable_subscription_has_rows_of_its_own(shop_on, pair):
    shop = shop_on(pair)
    tm, topic = shop.manager(), pyxams.Topic(shop.name)
    for name in ("first", "second"):
        tm.handler("mq", topic, durable=name, inbox="db")(lambda _, name=name: handle(tm, name, shop.invoices))
    assert drain(tm) == 0
    outside.put(pair.broker, f"/topic/{shop.name}", ["news"])
    assert (drain(tm), shop.outcome()) == (2, done(["first", "second"]))


@PAIRS
def test_a_forwarded_copy_is_a_new_message(shop_on, pair):
    shop, ids = shop_on(pair), []
    shop.put()
    tm = shop.open()

    def bill(order):
        ids.append(order.id)
        insert(tm.connection("db"), "round")
        if len(ids) < 3:
            tm.session("mq").forward(order, shop.orders)

    with consuming(shop, tm, handler=bill):
        wait_for(lambda: len(shop.rows()) == 3)
    assert (len(set(ids)), count(shop)) == (1, 3)


def test_it_works_behind_a_pooler_with_one_connection(make_shop, new_pgbouncer, brisk):
    shop, orders = make_shop("postgresql_stock", transport="openwire"), numbers(100)
    shop.put(*orders)
    pooler = new_pgbouncer(shop.db, default_pool_size=1)
    shop.db.query("create schema elsewhere")
    with pooler.connect(shop.db.name) as other:
        other.execute("set search_path = elsewhere, public")
    with consuming(shop, shop.open({"db": pooler.url}), concurrency=2):
        wait_for(lambda: len(shop.rows()) == 100 and count(shop) == 0)
    assert shop.outcome() == done(orders)


@PAIRS
def test_an_expired_input_has_a_row_and_is_warned_of(shop_on, pair, caplog):
    shop = shop_on(pair)
    shop.put("first")

    def before(order):
        if order.body == "first":
            expires = time.time() + 1.5
            outside.put(pair.broker, shop.orders, ["stale"], expires=round(1000 * expires))
            outside.put(pair.broker, shop.orders, ["a", "b"], expires=round(1000 * expires) + 600_000)
            time.sleep(max(0, expires + 0.01 - time.time()))

    with consuming(shop, shop.open(), before, prefetch=10):
        wait_for(lambda: len(shop.rows()) == 3)
    assert (shop.outcome(), count(shop, "outcome = 'expired'")) == (done(["first", "a", "b"]), 1)
    assert caplog.text.count("has messages that expire") == 1


@TRANSPORTS
def test_a_handler_past_its_timeout_gives_its_message_to_a_rival(make_shop, transport):
    shop, began, go_on = make_shop("postgresql_stock", transport=transport), threading.Event(), threading.Event()
    shop.put()
    with consuming(shop, shop.open(), lambda _: began.set() or go_on.wait(30), timeout=0.3):
        assert began.wait(30)
        with consuming(shop, shop.open()):
            wait_for(shop.rows)
        go_on.set()
    assert shop.outcome() == done(["one"])


@TRANSPORTS
def test_a_stuck_handler_is_left_behind_with_all_before_it_settled(make_shop, transport):
    shop, began, go_on = make_shop("postgresql_stock", transport=transport), threading.Event(), threading.Event()
    shop.put("done", "stuck")
    tm, before = shop.open(), set(threading.enumerate())
    with consuming(shop, tm, lambda order: order.body == "stuck" and (began.set() or go_on.wait(30)), grace=0.1):
        assert began.wait(30)
    wait_for(lambda: not {"pyxams inbox", "pyxams settler"} & {each.name for each in {*threading.enumerate()} - before})
    assert shop.outcome() == {"orders": ["stuck"], "rows": ["done"], "invoices": ["done"]}
    assert (count(shop, "stamp is not null"), go_on.set()) == (1, None)
