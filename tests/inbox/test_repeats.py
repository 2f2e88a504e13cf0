"""An input that comes again, or that two workers hold: the first row fixes its outcome."""

import enum
import socket
import threading
import time

import pytest

import pyxams
from pyxams.client.connection import transport_of
from pyxams.manager.workers import inbox_worker
from tests.inbox.kit import DATABASES, PAIRS, TRANSPORTS, consuming, count, decide_only, epoch, numbers
from tests.manager import working
from tests.manager.shop import handle, insert
from tests.manager.working import dead, done, policy
from tests.support import outside
from tests.support.brokers import Target
from tests.support.proxy import Proxy
from tests.support.variants import element
from tests.support.waiting import wait_for

LEVELS = [
    *(("postgresql_stock", each) for each in ("read committed", "repeatable read", "serializable")),
    *(("mysql", each) for each in ("repeatable read", "serializable")),
    ("mariadb", "snapshot"),
    ("sqlite", ""),
]


def at_level(shop, level):
    def connect(open_connection):
        connection = open_connection()
        if level == "snapshot":
            connection.cursor().execute("set session innodb_snapshot_isolation = on")
        elif shop.db.url.startswith("postgresql"):
            connection.execute(f"set default_transaction_isolation = '{level}'")
        elif level:
            connection.cursor().execute(f"set session transaction isolation level {level}")
        return connection

    return {"db": {"url": shop.db.url, "connect": connect}}


@pytest.fixture
def unmarked(monkeypatch):
    """As after a restart of the broker, nothing shows that a message has come before."""
    looked = set()

    def is_unusual(delivery):
        return delivery.broker_id in looked or looked.add(delivery.broker_id)

    return lambda: monkeypatch.setattr(inbox_worker, "_is_unusual", is_unusual)


@pytest.mark.parametrize("db", DATABASES)
def test_whatever_a_second_run_does_the_first_ones_outputs_leave(make_shop, db, unmarked, caplog):
    shop, orders = make_shop(db), ["other", "nothing", "reject", "retry", "fails", "marks"]
    shop.db.query("create unique index one_each on invoices (body)")
    shop.put(*orders)
    decide_only(shop, 6)
    tm, runs = shop.open({"mq": Target("classic6-openwire", shop.target.broker).url}), []
    unmarked()

    def again(order):
        runs.append(order.body)
        if order.body in ("reject", "retry"):
            raise pyxams.Reject("no") if order.body == "reject" else pyxams.Retry(after=3600)
        if order.body != "nothing":
            handle(tm, "fails" if order.body == "fails" else f"second {order.body}", shop.invoices)
        if order.body == "marks":
            tm.set_rollback_only()

    with consuming(shop, tm, handler=again, redelivery=policy(shop, 0)):
        wait_for(lambda: count(shop, "stamp is null") == 0)
    assert (shop.outcome(), dead(shop), runs) == (done(orders), {}, orders)
    assert [each.message for each in caplog.records if each.levelname == "ERROR"] == []


def test_a_row_names_an_enums_member_by_its_value(make_shop):
    shop = make_shop("sqlite", transport="openwire")
    queues = enum.Enum("Queues", {"INVOICES": shop.invoices}, type=str)
    shop.put()
    decide_only(shop, 1, handler=lambda tm: lambda order: handle(tm, order.body, queues.INVOICES))
    with consuming(shop, shop.open()):
        wait_for(lambda: count(shop, "stamp is null") == 0)
    assert shop.outcome() == done(["one"])


@PAIRS
def test_a_dead_letter_stays_one_although_a_second_run_would_succeed(shop_on, pair, unmarked):
    shop = shop_on(pair)
    shop.put()
    decide_only(shop, 1, handler=lambda tm: lambda order: order.json(), redelivery=policy(shop, 3))
    unmarked()
    with consuming(shop, shop.open()):
        wait_for(lambda: count(shop, "stamp is null") == 0)
    assert (shop.outcome(), dead(shop)) == (done([]), {"one": "pyxams.Reject"})


@pytest.mark.parametrize("flavour", ["classic6", "artemis"])
def test_ids_differ_and_last_through_a_restart_whoever_sent_them(shop_on, new_broker, flavour, java_peer):
    broker = new_broker(flavour)
    shop, runs = shop_on(Target(f"{flavour}-openwire", broker)), []
    shop.put("stomp", "stomp")
    java_peer.send(broker.openwire_url, shop.orders, "java", count=2)
    with pyxams.connect(broker.openwire_url) as connection, connection.session() as session, session.transaction():
        session.send(shop.orders, "ours")
        session.send(shop.orders, "ours")
    decide_only(shop, 6)
    broker.restart()
    tm = shop.open({"mq": broker.stomp_url if flavour == "classic6" else broker.openwire_url})
    with consuming(shop, tm, runs.append):
        wait_for(lambda: count(shop, "stamp is null") == 0)
    assert (shop.outcome(), count(shop)) == (done(["stomp", "java", "ours"] * 2), 6)


@pytest.mark.parametrize(("db", "level"), LEVELS)
def test_a_worker_that_wakes_on_a_dead_link_after_the_sweep_decides_nothing(make_shop, db, level, brisk):
    shop, began, wake, heard = make_shop(db, transport="openwire"), threading.Event(), threading.Event(), []
    shop.put()
    shop.db.query("create table other (one integer)")
    with Proxy(shop.target.broker.openwire_port) as link:
        sleeper = shop.open({**at_level(shop, level), "mq": link.url_for(shop.target.url)})

        def late(order):
            if db != "sqlite":
                # Its snapshot is older than all that follows.
                sleeper.connection("db").cursor().execute("select count(*) from other")
            began.set()
            wake.wait(30)
            insert(sleeper.connection("db"), "late")
            sleeper.current().after_completion(heard.append)

        with consuming(shop, sleeper, handler=late):
            assert began.wait(30)
            link.silence()
            for each in link._open_links():
                each.server.shutdown(socket.SHUT_RDWR)
            with consuming(shop, shop.open()):
                wait_for(lambda: shop.rows() and count(shop) == 0)
            wake.set()
            wait_for(lambda: heard)
            link.close()
    assert (heard, shop.outcome()) == (["rolled-back"], done(["one"]))


@pytest.mark.parametrize(("db", "level"), LEVELS[1:-1])
def test_a_handler_commits_although_epochs_have_passed_since_its_snapshot(make_shop, db, level, brisk):
    shop, runs = make_shop(db, transport="openwire"), []
    shop.put()
    tm, busy = shop.open(at_level(shop, level)), f"{shop.name}_busy"

    def slow(order):
        runs.append(order.body)
        tm.connection("db").cursor().execute("select count(*) from invoices")
        first = epoch(shop)
        wait_for(lambda: outside.put(shop.target.broker, busy, ["tick"]) or epoch(shop) >= first + 2)
        wait_for(lambda: count(shop) == 0)

    with consuming(shop, tm, slow), working.running(tm.consume, "mq", busy, id, inbox="db"):
        wait_for(shop.rows)
    assert (runs, shop.outcome()) == (["one"], done(["one"]))


def test_over_stomp_a_slow_handler_holds_the_counter_back(make_shop, brisk, monkeypatch):
    monkeypatch.setattr("pyxams.transports.stomp.transaction.SLOW", 0.1)
    monkeypatch.setattr("pyxams.manager.inbox.keeper.PERIOD", 0.5)
    shop, runs, go_on = make_shop("postgresql_stock"), [], threading.Event()
    shop.put()
    with consuming(shop, tm := shop.open(), lambda order: runs.append(order.body) or go_on.wait(30)):
        wait_for(lambda: runs)
        with working.running(tm.consume, "mq", busy := f"{shop.name}_busy", lambda _: None, inbox="db"):
            for _ in range(10):
                outside.put(shop.target.broker, busy, ["tick"])
                go_on.wait(0.2)
            go_on.set()
            wait_for(lambda: shop.rows() and count(shop) == 0)
    assert (runs, shop.outcome()) == (["one"], done(["one"]))


@pytest.mark.parametrize(("db", "transport"), [("postgresql_stock", "stomp"), ("mariadb", "openwire")])
def test_a_handler_that_stops_its_workers_other_threads_commits_at_its_next_try(
    make_shop, db, transport, brisk, monkeypatch, caplog
):
    # As a long call that keeps the GIL does, but to this worker alone.
    monkeypatch.setattr(inbox_worker.InboxWorker, "_look_after", lambda _: None)
    shop, runs = make_shop(db, transport=transport), []
    shop.put()

    def slow(order):
        first, began = epoch(shop), time.monotonic()
        while epoch(shop) < first + 4 if not runs else time.monotonic() < began + runs[0]:
            outside.put(shop.target.broker, f"{shop.name}_busy", ["tick"])
            time.sleep(0.05)
        runs.append(time.monotonic() - began)

    with (
        consuming(shop, tm := shop.open(), slow),
        working.running(tm.consume, "mq", f"{shop.name}_busy", id, inbox="db"),
    ):
        wait_for(lambda: shop.rows() and count(shop) == 0)
    # A raise that is just under way can undo the first hold.
    assert (len(runs) in (2, 3), shop.outcome()) == (True, done(["one"]))
    assert "could not renew its epoch" in caplog.text


def test_rows_are_swept_although_the_databases_clock_was_set_back(make_shop, brisk):
    shop = make_shop("sqlite")
    with consuming(shop, shop.open()):
        wait_for(lambda: count(shop) == 0)
        shop.db.query(f"update pyxams_epoch set raised = {time.time() + 3600}")
        shop.put()
        wait_for(lambda: shop.rows() and count(shop) == 0)
    assert shop.outcome() == done(["one"])


@TRANSPORTS
def test_a_slow_consumer_that_the_broker_has_dismissed_decides_nothing(
    shop_on, dismissing, transport, brisk, monkeypatch
):
    monkeypatch.setattr("pyxams.transports.stomp.transaction.SLOW", 0.5)
    # Its rival would otherwise wait for it.
    monkeypatch.setattr("pyxams.manager.inbox.keeper.Keeper.hold_back", lambda *_: None)
    shop, heard = shop_on(Target(f"classic6-{transport}", dismissing), "postgresql_stock"), []
    began, wake = threading.Event(), threading.Event()
    shop.put()
    tm = shop.open()

    def late(order):
        tm.current().after_completion(heard.append)
        began.set()
        wake.wait(30)

    with consuming(shop, tm, late):
        assert began.wait(30)
        with consuming(shop, shop.open()):
            wait_for(lambda: shop.rows() and count(shop) == 0)
        wake.set()
        wait_for(lambda: heard)
    assert (heard, shop.outcome()) == (["rolled-back"], done(["one"]))


@pytest.fixture(scope="module")
def dismissing(module_variant):
    strategy = '<abortSlowAckConsumerStrategy maxTimeSinceLastAck="1000" checkPeriod="200" maxSlowDuration="200"/>'
    entry = f'<policyEntry queue="shop.>"><slowConsumerStrategy>{strategy}</slowConsumerStrategy></policyEntry>'
    return module_variant(edit=lambda root: root.find(".//{*}policyEntries").append(element(entry)))


@pytest.mark.parametrize("when", ["before", "answered"])
@pytest.mark.parametrize("db", ["postgresql_stock", "mariadb"])
def test_a_lost_answer_from_the_database_is_settled_by_the_row(make_shop, db, when):
    shop, orders = make_shop(db, transport="openwire"), numbers(5)
    shop.put(*orders)
    with Proxy(shop.db.server.port) as link:
        rule = link.cut(b"XA COMMIT" if db == "mariadb" else b"decided) VALUES", when, skip=2)
        with consuming(shop, shop.open({"db": link.url_for(shop.db.url)}), redelivery=policy(shop, 0)):
            rule.wait()
            wait_for(lambda: count(shop, "stamp is not null") == 5)
    assert (shop.outcome(), dead(shop)) == (done(orders), {})


def test_a_worker_without_the_inbox_says_that_rows_wait(make_shop, caplog):
    shop = make_shop("postgresql_stock")
    shop.put()
    decide_only(shop, 1)
    tm = shop.open()
    with working.running(tm.consume, "mq", f"{shop.name}_other", print), working.consuming(shop, tm):
        wait_for(lambda: "has no inbox" in caplog.text)
    [warning] = [each for each in caplog.messages if "has no inbox" in each]
    assert f"1 unstamped rows for {shop.orders}," in warning


def test_a_restored_counter_is_mended(make_shop):
    shop = make_shop("postgresql_stock")
    with consuming(shop, tm := shop.open()):
        wait_for(lambda: count(shop) == 0)
    # A dump has the sequence as it was some time after its snapshot.
    shop.db.query("select setval('pyxams_epoch_latest', 50)")
    shop.put()
    with consuming(shop, tm, redelivery=policy(shop, 0)):
        wait_for(shop.rows)
    assert shop.outcome() == done(["one"])


def test_a_message_that_a_sender_has_resent_under_its_id_takes_effect_once(shop_on, artemis):
    shop = shop_on(Target("artemis-openwire", artemis))
    with pyxams.connect(shop.target.url) as connection:
        # As a Java client does after a failover. Artemis keeps both.
        transport_of(connection)._channel.sequences = iter([1, 1, 2])
        for body in ("twice", "twice", "last"):
            connection.session(transacted=False).send(shop.orders, body)
    with consuming(shop, shop.open()):
        wait_for(lambda: count(shop, "found = 1 and stamp is not null") and len(shop.rows()) == 2)
    assert shop.outcome() == done(["twice", "last"])
