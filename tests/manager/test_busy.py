"""A worker with a backlog saves PostgreSQL's BEGIN its round trip, and takes two votes at once."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from pyxams.databases import database, postgresql
from pyxams.manager.workers import worker
from tests.manager.shop import handle
from tests.manager.test_overlap import BODIES, run
from tests.manager.working import consuming, done, policy
from tests.support import outside
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

modes = pytest.mark.parametrize("options", [{}, {"last_resource": "db"}], ids=["two-phase", "last-resource"])
OPEN = "select count(*) from pg_stat_activity where datname = current_database() and state = 'idle in transaction'"


@pytest.fixture
def shop(make_shop, monkeypatch):
    monkeypatch.setattr(worker, "QUICK", 5.0)
    monkeypatch.setattr(postgresql, "_FRESH", 60.0)
    monkeypatch.setattr(database, "_UNCLAIMED", 60.0)
    shop = make_shop(transport="openwire")
    shop.put(*BODIES)
    return shop


def billing(shop, tm, then=lambda order: None):
    def handler(order):
        handle(tm, order.body, shop.invoices)
        then(order)
        if order.body == BODIES[0]:
            # From here on there certainly is a backlog.
            wait_for(lambda: all(each._feed.has_more for each in tm.session("mq")._consumers))

    return handler


@modes
def test_a_commit_begins_the_next_transaction(shop, options):
    with Proxy(shop.db.server.port, record=True) as proxy:
        tm = shop.open({"db": proxy.url_for(shop.db.url)}, **options)
        run(shop, tm, billing(shop, tm))
        tm.close()
        alone = re.findall(rb"Q....(?:BEGIN; SET LOCAL|ROLLBACK)", proxy.requests, re.DOTALL)
    assert 1 <= len(alone) < len(BODIES) / 2
    assert shop.settled() == done(BODIES)


@modes
def test_a_transaction_that_nobody_claims_is_ended(shop, options, monkeypatch):
    monkeypatch.setattr(database, "_UNCLAIMED", 0.1)
    go_on = threading.Event()
    with Proxy(shop.db.server.port, record=True) as proxy:
        tm = shop.open({"db": proxy.url_for(shop.db.url)}, **options)
        bill = billing(shop, tm)
        with consuming(shop, tm, handler=lambda order: bill(order) if order.body < "04" else go_on.wait(60)):
            try:
                wait_for(lambda: len(shop.rows()) == 4 and b"ROLLBACK" in proxy.requests)
                wait_for(lambda: shop.db.query(OPEN) == [(0,)])
            finally:
                go_on.set()
        tm.close()
    assert shop.rows() == BODIES[:4]


def test_a_silent_decision_log_does_not_keep_an_unclaimed_transaction_open(make_shop, monkeypatch):
    monkeypatch.setattr(worker, "QUICK", 5.0)
    monkeypatch.setattr(database, "_UNCLAIMED", 0.1)
    shop, stalled, go_on = make_shop(log="postgresql", transport="openwire"), threading.Event(), threading.Event()
    shop.put(*BODIES)

    def stall():
        stalled.set()
        go_on.wait(120)

    def silence_the_log(order):
        if order.body == "03":
            log.on(b"FROM pyxams_incarnations", "before", stall)
            assert stalled.wait(30)

    with Proxy(shop.log.server.port) as log, Proxy(shop.db.server.port, record=True) as db:
        tm = shop.open({"db": db.url_for(shop.db.url)}, log=log.url_for(shop.log.url), last_resource="db")
        bill = billing(shop, tm, silence_the_log)
        with consuming(shop, tm, handler=lambda order: bill(order) if order.body < "04" else go_on.wait(120)):
            try:
                wait_for(lambda: len(shop.rows()) == 4 and b"ROLLBACK" in db.requests, 10)
                wait_for(lambda: shop.db.query(OPEN) == [(0,)], 10)
            finally:
                go_on.set()
        tm.close()
    assert shop.rows() == BODIES[:4]


@modes
def test_another_thread_does_not_get_the_transaction_that_was_begun_ahead(shop, options):
    tm, fresh = shop.open(**options), []
    bill = billing(shop, tm)

    def elsewhere():
        [(before,)] = shop.db.query("select clock_timestamp()")
        with tm.transaction():
            fresh.append(tm.connection("db").execute("select now() > %s", [before]).fetchone()[0])

    def handler(order):
        with ThreadPoolExecutor() as pool:
            pool.submit(elsewhere).result()
        bill(order)

    run(shop, tm, handler)
    assert fresh == [True] * len(BODIES)


@modes
def test_a_handler_that_comes_late_does_not_get_an_old_now(shop, options, monkeypatch):
    monkeypatch.setattr(postgresql, "_FRESH", 0.05)
    tm, fresh = shop.open(**options), []
    bill = billing(shop, tm)

    def handler(order):
        [(before,)] = shop.db.query("select clock_timestamp()")
        time.sleep(0.06)
        bill(order)
        fresh.append(tm.connection("db").execute("select now() > %s", [before]).fetchone()[0])

    run(shop, tm, handler)
    assert fresh == [True] * len(BODIES)


@modes
def test_a_failure_to_begin_the_next_does_not_undo_the_commit(shop, options, monkeypatch):
    tm, seen = shop.open(**options), []
    new_mark, spoil = postgresql.PostgresLink._new_mark, []
    monkeypatch.setattr(postgresql.PostgresLink, "_new_mark", lambda link: spoil.pop() if spoil else new_mark(link))

    def note(order):
        seen.append(order.body)
        spoil.extend(["SELECT 1 / 0"] * (order.body == "05"))

    run(shop, tm, billing(shop, tm, note))
    assert (seen, spoil) == (BODIES, [])
    assert shop.settled() == done(BODIES)


def test_sql_that_ends_a_transaction_begun_ahead_is_noticed(shop):
    tm = shop.open()

    def cheat(order):
        if order.body == "05":
            tm.connection("db").pgconn.exec_(b"rollback; begin")

    run(shop, tm, billing(shop, tm, cheat), redelivery=policy(shop, 0))
    assert shop.settled() == done([body for body in BODIES if body != "05"])


def test_the_broker_prepares_while_the_database_does(shop):
    shop.at_the_vote("perform pg_advisory_xact_lock(5)", "05")
    tm = shop.open()
    with psycopg.connect(shop.db.url) as blocker:
        blocker.execute("select pg_advisory_xact_lock(5)")
        with consuming(shop, tm, handler=billing(shop, tm)):
            try:
                wait_for(lambda: shop.db.query("select 1 from pg_locks where not granted") and shop.branches())
                wait_for(lambda: [xid.gtrid[-1] for xid in shop.branches()] == [6])
                assert (shop.rows(), shop.db.prepared()) == (BODIES[:5], [])
            finally:
                blocker.rollback()
            wait_for(lambda: shop.rows() == BODIES)
    assert shop.settled() == done(BODIES)


@modes
def test_a_message_keeps_its_place_when_the_database_refuses_it_once(shop, options):
    shop.db.query("create sequence tries")
    shop.at_the_vote("if nextval('tries') = 1 then raise 'not yet'; end if", "05")
    tm, seen = shop.open(**options), []
    run(shop, tm, billing(shop, tm, lambda order: seen.append((order.body, order.delivery_count))))
    assert seen == sorted([*((body, 1) for body in BODIES), ("05", 2)])
    assert outside.bodies(shop.target.broker, shop.invoices) == shop.rows() == BODIES


def test_a_message_that_the_database_always_refuses_is_dead_lettered(shop):
    shop.at_the_vote("raise 'never'", "05")
    tm, redelivery = shop.open(), policy(shop, 0)
    with consuming(shop, tm, handler=billing(shop, tm), redelivery=redelivery):
        dead = []
        wait_for(lambda: dead.extend(outside.bodies(shop.target.broker, redelivery.dead_letter_queue)) or dead)
        wait_for(lambda: len(shop.rows()) == len(BODIES) - 1)
    assert dead == ["05"]
    assert shop.settled() == done([body for body in BODIES if body != "05"])


def test_a_database_that_only_read_costs_one_wrong_guess(shop):
    with Proxy(shop.target.broker.openwire_port, record=True) as proxy:
        tm = shop.open({"mq": proxy.url_for(shop.target.url)})
        bill, ids = billing(shop, tm), []

        def handler(order):
            if order.body < "03":
                bill(order)
            else:
                ids.append(bytes.fromhex(tm.current().id))
                tm.connection("db").execute("select 1")
                tm.session("mq").send(shop.invoices, order.body)

        run(shop, tm, handler)
        # Work that commits in one phase goes to the broker with no xid.
        assert [each in proxy.requests for each in ids] == [True] + [False] * 8
    assert shop.settled() == {"orders": [], "rows": BODIES[:3], "invoices": BODIES}
