"""Connections are lent from bounded pools."""

import asyncio
import contextlib
import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import pyxams
from tests.manager.shop import ROOT, handle, insert
from tests.manager.working import consuming, done
from tests.support.waiting import wait_for


def limited(shop, connections):
    """The URL of a role that the server allows so many."""
    shop.db.query(f"create role {shop.name} login connection limit {connections}")
    shop.db.query(f"grant all on schema public to {shop.name}; grant all on invoices to {shop.name}")
    return shop.db.url.replace("postgres@", f"{shop.name}@")


def sockets_to(port):
    return sum(bool(each.raddr) and each.raddr.port == port for each in psutil.Process().net_connections())


def run_all(count, work):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(work, range(count)))


@contextlib.contextmanager
def holding(tm, **options):
    """Another thread is in a transaction that has a connection."""
    inside, leave = threading.Event(), threading.Event()

    def hold():
        with tm.transaction(**options):
            insert(tm.connection("db"), "held")
            inside.set()
            assert leave.wait(60)

    with ThreadPoolExecutor() as pool:
        future = pool.submit(hold)
        assert inside.wait(30)
        try:
            yield future
        finally:
            leave.set()


@pytest.mark.parametrize(
    ("db", "transport", "allowed"),
    [("postgresql", "openwire", 30), ("postgresql_stock", "stomp", 30), ("postgresql", "openwire", 9)],
)
def test_80_threads_all_commit_on_a_server_that_allows_fewer_connections(make_shop, db, transport, allowed):
    shop, together = make_shop(db, transport=transport), threading.Barrier(80)
    url = limited(shop, allowed)
    tm = shop.open({"db": url}, log=url)
    port = getattr(shop.target.broker, f"{transport}_port")
    before = sockets_to(port)

    def request(number):
        together.wait(30)
        with tm.transaction():
            # In either order, which would deadlock two pools that both made them wait.
            if number % 2:
                tm.session("mq")
            handle(tm, str(number), shop.invoices)
            tm.connection("db").execute("select pg_sleep(0.02)")
        together.wait(60)

    run_all(80, request)
    if transport == "openwire":
        assert sockets_to(port) <= before + 16
    assert shop.settled() == done([str(number) for number in range(80)])


@pytest.mark.parametrize("db", ["postgresql", "mariadb"])
def test_a_commit_gets_through_while_every_connection_waits_for_its_lock(make_shop, db):
    shop = make_shop(db, transport="openwire")
    shop.db.query("create table stock (n int)")
    shop.db.query("insert into stock values (0)")
    tm = shop.open({"db": {"url": shop.db.url, "pool_size": 2}})

    def request(number):
        with tm.transaction(timeout=20):
            tm.connection("db").cursor().execute("update stock set n = n + 1")
            handle(tm, str(number), shop.invoices)

    run_all(20, request)
    assert list(shop.db.query("select n from stock")) == [(20,)]


def test_a_wait_for_a_connection_ends_in_an_error_that_names_the_cure(make_shop):
    shop = make_shop()
    tm = shop.open({"db": {"url": shop.db.url, "pool_size": 1, "pool_timeout": 0.1}})
    with holding(tm), pytest.raises(pyxams.CannotCommitError), tm.transaction():
        tm.session("mq").send(shop.invoices, "lost with its row")
        with pytest.raises(pyxams.XAError, match="all 1 connections .* in 0.1 s.* pool_size or pool_timeout") as raised:
            tm.connection("db")
    assert raised.value.code == pyxams.XAER_RMFAIL
    assert shop.settled() == {"orders": [], "rows": ["held"], "invoices": []}


def test_nobody_waits_past_the_timeout_of_their_own_transaction(make_shop):
    shop = make_shop()
    tm = shop.open({"db": {"url": shop.db.url, "pool_size": 1, "pool_timeout": 600}})
    with holding(tm), pytest.raises(pyxams.XAError, match="none came free"), tm.transaction(timeout=0.2):
        tm.connection("db")


@pytest.mark.parametrize("db", ["postgresql", "sqlite"])
def test_a_stuck_transaction_gives_up_its_place_at_its_timeout(make_shop, db):
    shop = make_shop(db)
    tm = shop.open({"db": {"url": shop.db.url, "pool_size": 1}})
    with holding(tm, timeout=0.5) as stuck, tm.transaction():
        insert(tm.connection("db"), "next")
    assert isinstance(stuck.exception(), pyxams.CannotCommitError)
    assert shop.rows() == ["next"]


def test_waiters_are_served_in_turn(make_shop):
    shop = make_shop()
    tm, served = shop.open({"db": {"url": shop.db.url, "pool_size": 1}}), []
    waiting = tm._runtime.resources["db"].database.pool.waiting

    def request(number):
        for _ in range(2):
            with tm.transaction():
                tm.connection("db")
                served.append(number)

    with ThreadPoolExecutor(5) as threads, holding(tm):
        for number in range(5):
            threads.submit(request, number)
            wait_for(lambda: len(waiting) == number + 1)  # noqa: B023
    assert served[:5] == list(range(5))


def test_a_wait_for_a_connection_is_no_fault_of_the_message(make_shop):
    shop, tries = make_shop(), []
    shop.put()
    tm = shop.open({"db": {"url": shop.db.url, "pool_size": 1, "pool_timeout": 0}})
    with consuming(shop, tm, tries.append, redelivery=pyxams.RedeliveryPolicy(max_redeliveries=0)):
        wait_for(shop.rows)
        with holding(tm):
            shop.put("two")
            wait_for(lambda: len(tries) > 3)
        wait_for(lambda: len(shop.rows()) == 3)
    assert shop.settled()["invoices"] == ["one", "two"]


def test_the_default_size_makes_room_for_every_worker(make_shop):
    shop, together = make_shop(transport="openwire"), threading.Barrier(20)
    tm = shop.open()

    def meet(order):
        tm.connection("db")
        together.wait(30)

    shop.put(*(bodies := [str(number) for number in range(20)]))
    with consuming(shop, tm, meet, concurrency=20, prefetch=1):
        wait_for(lambda: len(shop.rows()) == 20, 60)
    assert shop.settled() == done(bodies)


def test_the_tasks_of_one_loop_do_not_wait_for_each_other(make_shop):
    shop = make_shop()
    tm = shop.open({"db": {"url": shop.db.url, "pool_timeout": 2}})

    async def request(number, together):
        with tm.transaction():
            insert(tm.connection("db"), number)
            await together.wait()

    async def requests():
        together = asyncio.Barrier(25)
        await asyncio.gather(*(request(number, together) for number in range(25)))

    asyncio.run(requests())
    assert len(shop.rows()) == 25


@pytest.mark.parametrize("tasks", [8, 16])
def test_a_loop_that_holds_connections_does_not_queue_behind_those_who_wait_for_them(make_shop, tasks):
    shop = make_shop()
    tm = shop.open({"db": {"url": shop.db.url, "pool_timeout": 10}})
    pool = tm._runtime.resources["db"].database.pool

    async def request(together):
        with tm.transaction():
            insert(tm.connection("db"), "task")
            await together.wait()

    async def requests(threads):
        together = asyncio.Barrier(tasks + 1)
        earlier = [asyncio.create_task(request(together)) for _ in range(tasks)]
        await asyncio.sleep(0)
        waiter = threads.submit(tm.transaction(lambda: insert(tm.connection("db"), "thread")))
        wait_for(lambda: pool.waiting)
        await asyncio.gather(*earlier, request(together))
        waiter.result(30)

    with contextlib.ExitStack() as stack:
        for _ in range(16 - tasks):
            stack.enter_context(holding(tm))
        asyncio.run(requests(stack.enter_context(ThreadPoolExecutor(1))))
    assert len(shop.rows()) == 18


def test_closing_turns_away_those_who_wait_for_a_connection(make_shop):
    shop = make_shop()
    tm = shop.open({"db": {"url": shop.db.url, "pool_size": 1}})
    pool = tm._runtime.resources["db"].database.pool
    with holding(tm), ThreadPoolExecutor(5) as threads:
        waiters = [threads.submit(tm.transaction(lambda: insert(tm.connection("db"), "late"))) for _ in range(5)]
        wait_for(lambda: len(pool.waiting) == 5)
        tm.close()
    assert all("being closed" in str(each.exception()) for each in waiters)
    assert shop.rows() == []


def test_a_session_and_its_consumer_outlast_the_transaction_that_made_them(make_shop):
    shop = make_shop("sqlite")
    shop.put("one", "two")
    tm = shop.open({"mq": {"url": shop.target.url, "pool_size": 1}})
    with tm.transaction():
        session = tm.session("mq")
        orders = session.consumer(shop.orders)
        handle(tm, orders.receive(20).body, shop.invoices)
    run_all(3, tm.transaction(lambda number: handle(tm, str(number), shop.invoices)))
    with tm.transaction():
        assert tm.session("mq") is session
        handle(tm, orders.receive(20).body, shop.invoices)
    assert shop.settled() == done(["0", "1", "2", "one", "two"])


def test_a_consumer_made_outside_a_transaction_has_a_connection_to_itself(make_shop):
    shop, together = make_shop("sqlite"), threading.Barrier(3)
    tm = shop.open({"mq": {"url": shop.target.url, "pool_size": 1}})

    def subscribe(number):
        with tm.transaction() if number == 2 else contextlib.nullcontext():
            consumer = tm.session("mq").consumer(shop.orders)
            together.wait(30)
            return consumer._dialer

    assert len(set(run_all(3, subscribe))) == 3


def test_threads_share_the_one_connection_that_has_a_client_id(make_shop):
    shop, together = make_shop("sqlite", transport="openwire"), threading.Barrier(3)
    tm = shop.open({"mq": {"url": shop.target.url, "client_id": shop.name}})
    run_all(3, tm.transaction(lambda number: (tm.session("mq").send(shop.invoices, str(number)), together.wait(30))))
    assert shop.settled()["invoices"] == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("kind", "transport"), [("threads", "stomp"), ("greenlets", "openwire"), ("greenlets", "stomp")]
)
def test_a_thousand_short_requests_leave_no_more_open_than_one_does(make_shop, kind, transport):
    shop = make_shop("postgresql_stock", transport=transport)
    plan = {"kind": kind, "name": shop.name, "resources": shop.resources, "log": shop.log.url, "queue": shop.invoices}
    command = [sys.executable, "-m", "tests.manager.short_lived", json.dumps(plan)]
    subprocess.run(command, cwd=ROOT, check=True, timeout=200)
    assert shop.settled() == done([str(number) for number in range(1001)])


@pytest.mark.parametrize("resource", ["mq", "db"])
@pytest.mark.parametrize(
    "option", [{"pool_size": 0}, {"pool_size": True}, {"pool_size": 1.5}, {"pool_size": "4"}, {"pool_timeout": -1}]
)
def test_a_wrong_limit_is_refused_by_name(resource, option):
    url = {"mq": "tcp://localhost", "db": "postgresql:///shop"}[resource]
    with pytest.raises(pyxams.UsageError, match=f"resources.{resource}.{next(iter(option))}"):
        pyxams.TransactionManager("shop", {resource: {"url": url, **option}})


def test_the_limits_can_come_from_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("SIZE", "3")
    path = tmp_path / "pyxams.toml"
    path.write_text(
        "name = 'a'\n[resources.db]\nurl = 'sqlite:///a.db'\npool_size = '${SIZE}'\npool_timeout = '${SIZE}'"
    )
    pool = pyxams.TransactionManager.from_config(path)._settings.resources["db"].pool
    assert (pool.size, pool.timeout) == (3, 3)
