"""The short conformance suite of the profiles under `broker/`."""

import threading

import pytest

import pyxams
from tests.manager.shop import Shop, SqliteFile, handle
from tests.support import outside
from tests.support.brokers import Target
from tests.support.clients import relay, take, take_bodies
from tests.support.profiles import PROFILES
from tests.support.waiting import wait_for


@pytest.fixture(scope="module", params=PROFILES)
def broker(request, module_profile, unique):
    if request.param != "classic-jdbc":
        yield (started := module_profile(request.param, idle=5000))
        started.stop()
        return
    with request.getfixturevalue("postgresql_stock_server").database(unique("broker")) as database:
        yield (started := module_profile(request.param, database=database))
        started.stop()


def urls(broker):
    return [broker.openwire_url, *[broker.stomp_url] * (broker.kind == "classic")]


def test_a_local_transaction_is_whole(broker, connect, queue, out):
    for url in urls(broker):
        outside.put(broker, queue, ["order"])
        with connect(url) as connection:
            session = connection.session()
            consumer = session.consumer(queue)
            for end in (session.rollback, session.commit):
                session.send(out, take_bodies(consumer)[0])
                end()
        assert (outside.bodies(broker, queue), outside.bodies(broker, out)) == ([], ["order"])


def test_yes_votes_and_a_forced_outcome_survive_a_restart(broker, connect, queue):
    branches = {}
    for number, url in enumerate(urls(broker)):
        source = f"{queue}_{number}"
        outside.put(broker, source, ["kept", "undone", "forced"])
        session = (connection := connect(url)).xa_session()
        consumer = session.consumer(source)
        branches[url] = source, [relay(session, consumer, f"{source}_out") for _ in range(3)]
        connection._transport().force(branches[url][1][2], commit=True)
    broker.restart()
    for url, (source, (kept, undone, forced)) in branches.items():
        xa = connect(url).xa_session().xa_resource
        assert {kept, undone, forced} <= set(xa.recover())
        assert xa.find(forced).state == "heuristic-commit"
        xa.commit(kept)
        xa.rollback(undone)
        xa.forget(forced)
        assert sorted(outside.bodies(broker, f"{source}_out")) == ["forced", "kept"]
        assert outside.bodies(broker, source) == ["undone"]


def test_a_second_connection_lists_and_finishes_the_branch_of_one_that_lives(broker, connect, queue, out):
    for url in urls(broker):
        outside.put(broker, queue, ["order"])
        session = connect(url).xa_session()
        with session.consumer(queue) as consumer:
            xid = relay(session, consumer, out)
        xa = connect(url, timeout=5).xa_session().xa_resource
        assert xid in xa.recover()
        xa.commit(xid)
        assert xid not in xa.recover()
        assert (outside.bodies(broker, queue), outside.bodies(broker, out)) == ([], ["order"])


def test_a_manager_finishes_a_killed_workers_order_and_relays_the_rest(broker, unique, tmp_path, stack):
    for number, url in enumerate(urls(broker)):
        target = Target(f"{broker.kind}-{'stomp' if 'stomp' in url else 'openwire'}", broker)
        shop = Shop(unique("shop"), target, *(SqliteFile(tmp_path / f"{each}{number}") for each in "ab"), stack)
        shop.put("order 00")
        shop.crash("after mq.prepare")
        shop.put(*(orders := [f"order {each:02}" for each in range(1, 30)]))
        tm, done = shop.open(), threading.Event()
        options = {"concurrency": 2, "stop": done}
        worker = threading.Thread(
            target=tm.consume,
            args=("mq", shop.orders, lambda order, tm=tm, shop=shop: handle(tm, order.body, shop.invoices)),
            kwargs=options,
        )
        worker.start()
        try:
            wait_for(lambda shop=shop: len(shop.rows()) >= 30)
        finally:
            done.set()
            worker.join()
        everything = ["order 00", *orders]
        assert shop.settled() == {"orders": [], "rows": everything, "invoices": everything}


def test_a_message_that_keeps_failing_becomes_a_dead_letter_with_no_expiry(broker, connect, queue):
    for url in urls(broker):
        outside.put(broker, queue, [queue])
        with connect(url, redelivery=pyxams.RedeliveryPolicy(max_redeliveries=0)) as connection:
            session = connection.session()
            take(session.consumer(queue))
            session.rollback()
        [letter] = outside.drain(broker, "ActiveMQ.DLQ")
        assert letter.body == queue
        assert letter.headers.get("expires", "0") in ("0", "253402300799000")


def test_doctor_finds_no_problem_but_the_cache_and_the_collection_of_queues(broker, cli, name, queue):
    for url in urls(broker):
        results = cli("doctor", url, "--name", name, "--queue", queue, "--json").json
        assert {"rights", "expiry", "persistence"} <= {each["check"] for each in results}
        assert {each["level"] for each in results if each["check"] == "rights"} == {"ok"}
    results = cli("doctor", "--broker-config", broker.config, "--json", status=None).json
    alarms = {each["check"]: each["level"] for each in results if each["level"] in ("warning", "problem")}
    assert alarms.pop("cache", None) == ("problem" if broker.kind == "classic" else None)
    assert alarms == ({"collection": "problem", "expiry": "warning"} if "managed" in broker.config.name else {})
