"""A cancellation leaves a whole outcome and a true status, and leaks nothing."""

import asyncio
import contextlib
import threading

import anyio
import psycopg
import pytest

import pyxams.aio
from pyxams.aio.manager import inner_of
from pyxams.manager.manager import runtime_of
from tests.aio.kit import (
    NOTHING,
    Cancelling,
    at_every_await,
    cancel,
    consuming,
    handle,
    holds_nothing,
    insert,
    manager,
    until,
)
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED
from tests.manager.working import dead, done, policy
from tests.support import outside
from tests.support.proxy import Proxy

HOW = ["early", "late", "again"]
ORDERS = [f"o{number:02}" for number in range(12)]


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize(
    ("db", "transport", "last", "block"),
    [
        ("postgresql", "openwire", None, True),
        ("postgresql", "stomp", "db", False),
        ("mariadb", "openwire", None, False),
        ("sqlite", "stomp", None, True),
    ],
)
async def test_at_every_await_of_a_transaction(make_shop, db, transport, last, block, how):
    shop, runs = make_shop(db, transport=transport), []
    shop.put(*ORDERS)

    async def work(run, transaction):
        run["transaction"] = transaction
        transaction.before_completion(lambda: insert(tm, f"{run['body']} before"))
        transaction.after_completion(lambda status: run.update(told=status))
        run["body"] = f"{(await orders.receive(20)).body} {len(runs)}"
        async with tm.transaction(nested=True):
            await handle(tm, shop, run["body"])
        await (await tm.connection("db").execute("select 1")).fetchall()

    async def transact(_):
        runs.append(run := {})
        if block:
            async with tm.transaction() as transaction:
                await work(run, transaction)
        else:
            await work(run, await tm.begin())
            await tm.commit()

    async with manager(shop, last_resource=last) as tm:
        # With no second chance, an order would be dead if a cancellation counted against it.
        orders = await tm.session("mq").consumer(shop.orders, redelivery=policy(shop, 0))
        async for cancelled in at_every_await(transact, how):
            transaction = runs[-1].get("transaction")
            if not block:
                await until(lambda: holds_nothing(tm) and (not transaction or "told" in runs[-1]))  # noqa: B023
            runs[-1].update(cancelled=cancelled, status=transaction and transaction.status)
            assert holds_nothing(tm) and runs[-1]["status"] == runs[-1].get("told")
    committed = sorted(run["body"] for run in runs if run["status"] == "committed")
    assert {(run["cancelled"], run["status"]) for run in runs} == {
        (True, None),
        (True, "rolled-back"),
        (True, "committed"),
        (False, "committed"),
    }
    rows = sorted([*committed, *(f"{each} before" for each in committed)])
    left = sorted({*ORDERS} - {each.split()[0] for each in committed})
    assert len(left) + len(committed) == len(ORDERS)
    assert shop.settled() == {"orders": left, "rows": rows, "invoices": committed} and dead(shop) == {}


@pytest.mark.parametrize("how", HOW)
@pytest.mark.targets("classic6-stomp", "artemis-openwire")
async def test_at_every_await_of_a_local_transaction_from_connecting_to_closing(target, queue, how):
    outside.put(target.broker, queue, ORDERS)
    runs = []

    async def relay(_):
        runs.append(run := {})
        async with pyxams.aio.connect(target.url) as connection:
            run["session"] = session = connection.session()
            async with await session.consumer(queue) as orders, session.transaction():
                run["body"] = (await orders.receive(20)).body
                await session.send(f"{queue}_out", run["body"])

    cancelled = [each async for each in at_every_await(relay, how)]
    await until(lambda: not any(each.name == "pyxams aio" for each in threading.enumerate()))
    statuses = [run["session"].status if "session" in run else None for run in runs]
    assert {(True, "rolled-back"), (True, "committed")} <= set(zip(cancelled, statuses, strict=True))
    committed = sorted(run["body"] for run, status in zip(runs, statuses, strict=True) if status == "committed")
    assert sorted(outside.bodies(target.broker, f"{queue}_out")) == committed
    assert sorted(committed + outside.bodies(target.broker, queue)) == ORDERS


@pytest.mark.parametrize("how", HOW)
@pytest.mark.parametrize("mode", ["transacted", "auto", "client"])
@pytest.mark.targets("classic6-openwire")
async def test_a_cancelled_receive_has_taken_nothing(target, queue, mode, how):
    seen = []
    async with pyxams.aio.connect(target.url) as connection:
        session = connection.session(transacted=mode == "transacted", acknowledge=mode.replace("transacted", "auto"))
        orders = await session.consumer(queue)

        async def receive(_):
            seen.append(await orders.receive(20))

        for order in ORDERS[:3]:
            outside.put(target.broker, queue, [order])
            assert next(iter([each async for each in at_every_await(receive, how)]))
            await (
                session.commit()
                if mode == "transacted"
                else session.acknowledge(None)
                if mode == "client"
                else orders.wait(0)
            )
    assert [(each.body, each.redelivered) for each in seen] == [(order, False) for order in ORDERS[:3]]
    assert outside.bodies(target.broker, queue) == []


async def test_a_commit_that_fails_is_the_cause_of_its_cancellation(log):
    voting, go = threading.Event(), threading.Event()

    def refuse():
        voting.set()
        go.wait(30)
        raise pyxams.XAError(pyxams.XA_RBROLLBACK)

    async def transact():
        try:
            async with tm.transaction() as transaction:
                await transaction.enlist(Scripted(prepare=refuse))
                await transaction.enlist(Scripted())
        except asyncio.CancelledError as error:
            return transaction.status, type(error.__cause__)

    async with pyxams.aio.TransactionManager("plain", {}, log=log.url) as tm:
        task = asyncio.create_task(transact())
        await until(voting.is_set)
        task.cancel()
        await asyncio.sleep(0)
        go.set()
        assert await task == ("rolled-back", pyxams.CannotCommitError)


@pytest.mark.parametrize("db", ["postgresql", "mariadb", "mysql", "sqlite", "pool"])
async def test_it_ends_a_wait_for_a_lock_or_the_pool_and_dooms_the_transaction(make_shop, db):
    shop = make_shop(db.replace("pool", "postgresql"))
    shop.db.query("create table stock (item int primary key, n int)")
    shop.db.query("insert into stock values (1, 0)")
    holding, release, sell = asyncio.Event(), asyncio.Event(), "update stock set n = n + 1 where item = 1"

    async def hold():
        async with tm.transaction():
            await tm.connection("db").execute(sell)
            holding.set()
            await release.wait()

    # Only the cancellation can end the wait within the test's time.
    limits = {"url": shop.db.url, "timeout": 200, "pool_timeout": 200, "pool_size": 1 if db == "pool" else 5}
    async with manager(shop, {"db": limits}) as tm:
        holder = asyncio.create_task(hold())
        await holding.wait()
        with pytest.raises(pyxams.CannotCommitError, match="cancelled"):
            async with tm.transaction():
                await tm.session("mq").send(shop.invoices, "lost")
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(tm.connection("db").execute(sell), 0.2)
        release.set()
        await holder
        assert holds_nothing(tm)
    assert list(shop.db.query("select n from stock")) == [(1,)] and shop.outcome() == NOTHING


async def test_a_child_takes_a_cancelled_statement_on_itself(make_shop):
    async with manager(shop := make_shop()) as tm, tm.transaction():
        await handle(tm, shop, "one")
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.2), tm.transaction(nested=True):
                await handle(tm, shop, "undone")
                await tm.connection("db").execute("select pg_sleep(200)")
    assert shop.settled() == COMMITTED


async def test_it_ends_a_statement_on_a_silent_server_and_a_wait_for_a_lost_broker(make_shop):
    shop = make_shop(transport="openwire")
    with Proxy(shop.db.server.port) as db, Proxy(shop.target.broker.openwire_port) as mq:
        urls = {"db": db.url_for(shop.db.url), "mq": {"url": mq.url_for(shop.target.url), "timeout": 200}}
        async with manager(shop, urls) as tm:
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(None) as limit, tm.transaction() as transaction:
                    await handle(tm, shop, "one")
                    db.silence()
                    limit.reschedule(asyncio.get_running_loop().time() + 0.1)
                    await insert(tm, "two")
            db.cut_all()
            db.accept()
            assert transaction.status == "rolled-back" and holds_nothing(tm)
        async with pyxams.aio.connect(urls["mq"]["url"], timeout=200) as connection:
            mq.refuse()
            mq.cut_all()
            await until(lambda: connection._connection._dialer.live is None)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for((session := connection.session()).send(shop.invoices, "one"), 0.2)
            with pytest.raises(pyxams.CannotCommitError):
                await session.commit()
    assert shop.outcome() == NOTHING


async def test_a_failed_block_does_not_wait_for_its_other_tasks_statement(make_shop):
    async with manager(shop := make_shop()) as tm:
        with pytest.raises(KeyError):
            async with tm.transaction():
                await handle(tm, shop, "one")
                slow = asyncio.ensure_future(tm.connection("db").execute("select pg_sleep(200)"))
                await until(lambda: shop.db.query("select 1 from pg_stat_activity where wait_event = 'PgSleep'"))
                raise KeyError
        with pytest.raises(psycopg.errors.QueryCanceled):
            await slow
    assert shop.outcome() == NOTHING


@pytest.mark.parametrize("inbox", [None, "db"])
async def test_cancelling_consume_rolls_its_handlers_back_and_counts_nothing(make_shop, inbox):
    shop, ended = make_shop(transport="openwire"), []
    shop.put()

    async def stuck(order):
        await handle(tm, shop, order.body)
        ended.append(transaction := tm.current())
        try:
            await asyncio.Event().wait()
        finally:
            ended.append(transaction.status)

    async with manager(shop) as tm:
        task = asyncio.create_task(tm.consume("mq", shop.orders, stuck, redelivery=policy(shop, 0), inbox=inbox))
        await until(lambda: ended)
        await cancel(task)
        assert (ended[0].status, ended[1]) == ("rolled-back", "active") and holds_nothing(tm)
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize("how", ["early", "late"])
async def test_at_every_await_of_a_handler(make_shop, how):
    """As when its own `asyncio.timeout` fires, or someone cancels its task."""
    shop, tried = make_shop(transport="openwire"), set()
    shop.put()

    async def bill(order):
        await Cancelling(handle(tm, shop, order.body), tried, how)

    async with manager(shop) as tm, consuming(tm, shop, bill, redelivery=policy(shop, 50, multiplier=1)):
        await until(shop.rows)
    assert tried and shop.settled() == done(["one"])


async def test_a_cancelled_open_leaves_the_manager_closed(log):
    tm = pyxams.aio.TransactionManager("plain", {}, log=log.url)
    opening = asyncio.create_task(tm.open())
    await asyncio.sleep(0)
    await cancel(opening)
    with pytest.raises(pyxams.TransactionStateError, match="not open"):
        await tm.begin()
    assert log.query("select * from pyxams_incarnations") == []


async def test_a_scope_of_anyio_that_cancels_at_every_await_gets_its_rollback(make_shop):
    async with manager(shop := make_shop()) as tm:
        with anyio.CancelScope() as scope:
            async with tm.transaction() as transaction:
                await handle(tm, shop, "one")
                scope.cancel()
        assert scope.cancelled_caught and transaction.status == "rolled-back" and holds_nothing(tm)
    assert shop.outcome() == NOTHING


async def test_one_that_is_never_ended_gives_up_its_thread_and_locks_at_its_timeout(make_shop):
    async with manager(shop := make_shop()) as tm:
        transaction = await tm.begin(0.5)
        with contextlib.suppress(pyxams.Error):
            await handle(tm, shop, "one")
        await until(lambda: holds_nothing(tm) and not any(each.name == "pyxams aio" for each in threading.enumerate()))
        for late in (lambda: insert(tm, "late"), transaction.commit):
            with pytest.raises(pyxams.CannotCommitError, match="timeout"):
                await late()
        assert tm.current() is None
    assert shop.outcome() == NOTHING


async def test_a_call_that_is_cancelled_before_it_starts_was_not_forgotten(make_shop):
    async with manager(shop := make_shop()) as tm:
        with pytest.raises(pyxams.CannotCommitError, match="cancelled") as caught:
            async with tm.transaction():
                await handle(tm, shop, "one")
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(tm.connection("db").execute("select 1"), 0)
    assert not isinstance(caught.value, pyxams.UsageError) and shop.outcome() == NOTHING


@pytest.mark.parametrize("how", ["early", "late"])
async def test_a_cancelled_suspend_leaves_no_transaction_without_its_token(make_shop, how):
    async def suspend(_):
        await tm.begin()
        await insert(tm, "one")
        tokens.append(await tm.suspend())

    async with manager(shop := make_shop()) as tm:
        tokens = []
        async for cancelled in at_every_await(suspend, how):
            await until(lambda: not cancelled or holds_nothing(tm))  # noqa: B023
        await (await tm.resume(*tokens)).commit()
    assert shop.rows() == ["one"]


@pytest.mark.parametrize("wait", ["pool", "statement"])
async def test_it_ends_the_wait_of_a_thread_that_works_in_the_transaction(make_shop, wait):
    async def sleep():
        async with tm.transaction():
            await asyncio.to_thread(tm.connection("db").execute, "select pg_sleep(200)")

    shop = make_shop()
    async with manager(shop, {"db": {"url": shop.db.url, "pool_size": 1, "pool_timeout": 200}}) as tm:
        tasks, pool = [asyncio.create_task(sleep())], runtime_of(inner_of(tm)).resources["db"].database.pool
        await until(lambda: shop.db.query("select 1 from pg_stat_activity where wait_event = 'PgSleep'"))
        if wait == "pool":
            tasks.insert(0, asyncio.create_task(sleep()))
            await until(lambda: pool.waiting)
        for task in tasks:
            await cancel(task)
        assert holds_nothing(tm)
