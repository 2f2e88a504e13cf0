"""Handlers that are tasks."""

import asyncio
import sys
import threading

import pytest

import pyxams.aio
from pyxams.testing import drain
from tests.aio.kit import consuming, handle, insert, manager, until
from tests.manager.shop import COMMITTED, UNTOUCHED, Shop, SqliteFile
from tests.manager.shop import handle as handle_blocking
from tests.manager.working import dead, done, policy
from tests.support.brokers import Target

pytestmark = pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
MODES = pytest.mark.parametrize("inbox", [None, "db"], ids=["xa", "inbox"])
BODIES = [f"o{number:03}" for number in range(200)]


@MODES
@pytest.mark.parametrize(
    ("db", "transport"), [("postgresql", "openwire"), ("mariadb", "stomp"), ("sqlite", "openwire")]
)
async def test_each_failure_is_handled_as_a_blocking_handlers_is(make_shop, db, transport, inbox):
    shop, tries = make_shop(db, transport=transport), []
    shop.put("good", "flaky", "later", "poison", "rejected", "stray", "also good")

    async def bill(order):
        if order.body == "stray":
            await work(order)
        # The others' errors come in an ExceptionGroup.
        async with asyncio.TaskGroup() as group:
            group.create_task(work(order))

    async def work(order):
        tries.append(order.body)
        await handle(tm, shop, order.body)
        if order.body == "stray":
            (gone := asyncio.Future()).cancel()
            await gone
        if order.body in ("poison", "rejected"):
            raise KeyError if order.body == "poison" else pyxams.Reject("no")
        if order.body in ("flaky", "later") and tries.count(order.body) < 3:
            raise KeyError if order.body == "flaky" else pyxams.Retry(after=0.01)

    async with manager(shop) as tm, consuming(tm, shop, bill, batch_size=3, redelivery=policy(shop, 2), inbox=inbox):
        letters = {}
        while len(letters) < 3 or len(shop.rows()) < 4:
            letters |= await asyncio.to_thread(dead, shop)
    assert shop.settled() == done(["good", "flaky", "later", "also good"])
    assert {body: kind.rpartition(".")[2] for body, kind in letters.items()} == {
        "poison": "KeyError",
        "rejected": "Reject",
        "stray": "StrayCancellationError",
    }
    assert tries.count("rejected") <= 2 < tries.count("poison")


@MODES
async def test_200_handlers_wait_together_before_a_database_that_allows_40_connections(
    new_postgresql, classic6, tmp_path, unique, inbox
):
    # A prepared branch needs no connection, so all 200 may be prepared at once.
    server = new_postgresql(slots=200, max_connections=40)
    together = asyncio.Barrier(200)

    async def bill(order):
        assert not order.redelivered
        await together.wait()
        await handle(tm, shop, order.body)

    with server.database("shop") as db:
        shop = Shop(unique("shop"), Target("classic6-openwire", classic6), db, SqliteFile(tmp_path / "log"), None)
        shop.put(*BODIES)
        async with manager(shop, log=db.url) as tm, consuming(tm, shop, bill, concurrency=200, inbox=inbox):
            await until(lambda: len(shop.rows()) == 200)
        assert db.query("show max_connections") == [("40",)] and shop.settled() == done(BODIES)


@MODES
async def test_a_list_a_plain_function_and_a_lambda_are_handlers_too(make_shop, inbox):
    shop = make_shop(transport="openwire")

    async def store(orders):
        await asyncio.gather(*(handle(tm, shop, each.body) for each in orders))

    handlers = [
        (store, {"as_list": True, "batch_size": 5}),
        (lambda order: handle(tm, shop, order.body), {}),
        (lambda order: handle_blocking(tm, order.body, shop.invoices), {}),
    ]
    async with manager(shop) as tm:
        for turn, (handler, options) in enumerate(handlers):
            shop.put(*BODIES[8 * turn : 8 * turn + 8])
            async with consuming(tm, shop, handler, inbox=inbox, **options):
                await until(lambda: len(shop.rows()) == 8 * turn + 8)  # noqa: B023
    assert shop.settled() == done(BODIES[:24])


@pytest.mark.parametrize("ending", ["forgets", "exits"])
async def test_a_handler_that_forgets_an_await_or_exits_stops_the_worker_and_loses_nothing(make_shop, ending):
    async def bill(order):
        await insert(tm, order.body)
        sys.exit(3) if ending == "exits" else tm.session("mq").send(shop.invoices, order.body)

    (shop := make_shop()).put()
    async with manager(shop) as tm:
        with pytest.raises(SystemExit if ending == "exits" else pyxams.UsageError):
            await tm.consume("mq", shop.orders, bill, redelivery=policy(shop, 1))
    assert shop.settled() == UNTOUCHED


@MODES
@pytest.mark.parametrize("limit", ["timeout", "grace"])
async def test_a_handler_is_cancelled_at_its_timeout_and_after_the_grace(make_shop, limit, inbox):
    shop, ends = make_shop(transport="openwire"), []
    shop.put()

    async def bill(order):
        await handle(tm, shop, order.body)
        if ends or limit == "grace":
            tm.stop()
        try:
            await (asyncio.sleep(0) if ends else asyncio.Event().wait())
        except asyncio.CancelledError:
            ends.append("cancelled")
            raise

    async with manager(shop) as tm:
        await tm.consume("mq", shop.orders, bill, redelivery=policy(shop, 3), inbox=inbox, **{limit: 1})
        assert ends == ["cancelled"]
    assert shop.settled() == (COMMITTED if limit == "timeout" else UNTOUCHED)


async def test_a_task_that_outlives_its_message_does_not_work_for_the_next(make_shop):
    async def late():
        await next_one.wait()
        with pytest.raises(pyxams.TransactionStateError, match="outlived"):
            await insert(tm, "late")

    async def bill(order):
        await handle(tm, shop, order.body)
        if not tasks:
            tasks.append(asyncio.create_task(late()))
            return
        next_one.set()
        await tasks[0]
        tm.stop()

    shop, tasks, next_one = make_shop(), [], asyncio.Event()
    shop.put("a", "b")
    async with manager(shop) as tm:
        await tm.consume("mq", shop.orders, bill, batch_size=2)
    assert shop.settled() == done("ab")


async def test_run_opens_the_manager_and_a_handler_may_commit_and_close_it(make_shop):
    (shop := make_shop()).put()
    tm = manager(shop)

    @tm.handler("mq", shop.orders)
    async def bill(order):
        await handle(tm, shop, order.body)
        await tm.commit()
        await tm.close()

    await tm.run()
    assert shop.settled() == COMMITTED


async def test_what_cannot_be_a_handler_is_refused_at_once(make_shop):
    async def generator(order):
        yield

    async def no_argument():
        raise AssertionError

    async with manager(shop := make_shop()) as tm:
        for handler, complaint in ((generator, "generator"), (no_argument, "one argument"), (7, "function")):
            with pytest.raises(pyxams.UsageError, match=complaint):
                tm.handler("mq", shop.orders)(handler)
        async with tm.transaction():
            with pytest.raises(pyxams.TransactionStateError, match="outside any"):
                await tm.consume("mq", shop.orders, print)
    with pytest.raises(pyxams.UsageError, match="pyxams.aio"):
        shop.manager().handler("mq", shop.orders)(no_argument)


def test_drain_runs_async_handlers_on_the_managers_loop_or_else_on_its_own(make_shop):
    tm, threads = manager(shop := make_shop()), []

    @tm.handler("mq", shop.orders)
    async def bill(order):
        threads.append(threading.current_thread() is threading.main_thread())
        await handle(tm, shop, order.body)

    async def test():
        async with tm:
            with pytest.raises(pyxams.UsageError, match="to_thread"):
                drain(tm)
            return await asyncio.to_thread(drain, tm)

    shop.put("a")
    assert drain(tm, bill) == 1
    shop.put("b")
    assert asyncio.run(test()) == 1
    assert threads == [False, True] and shop.settled() == done("ab")


async def test_a_stop_reaches_a_worker_whose_task_has_not_started(make_shop):
    (shop := make_shop()).put()
    async with manager(shop) as tm:
        tm.handler("mq", shop.orders)(print)
        task = asyncio.create_task(tm.run())
    await task
    assert shop.outcome() == UNTOUCHED


@MODES
async def test_on_artemis_behind_pgbouncer_a_statement_that_times_out_is_tried_again(
    make_shop, artemis, new_pgbouncer, inbox
):
    shop, tries = make_shop(transport="openwire", broker=artemis), []
    shop.put(*"abcdef")

    async def bill(order):
        tries.append(order.body)
        await handle(tm, shop, order.body)
        if order.body in "ad" and tries.count(order.body) == 1:
            await asyncio.wait_for(tm.connection("db").execute("select pg_sleep(200)"), 0.1)

    tm = manager(shop, {"db": new_pgbouncer(shop.db).url})
    async with tm, consuming(tm, shop, bill, concurrency=3, redelivery=policy(shop, 3), inbox=inbox):
        await until(lambda: len(shop.rows()) == 6)
    assert len(tries) == 8 and shop.settled() == done("abcdef")
