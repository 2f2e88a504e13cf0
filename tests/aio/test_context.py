"""The transaction follows the context, and takes work only while its block lasts."""

import asyncio
import contextvars

import pytest

import pyxams.aio
from tests.aio.kit import DATABASES, NOTHING, handle, holds_nothing, insert, manager, until
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED
from tests.manager.shop import handle as handle_blocking
from tests.manager.working import done
from tests.support import outside
from tests.support.proxy import Proxy

pytestmark = pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("db", DATABASES)
async def test_tasks_and_threads_of_a_block_work_in_it(make_shop, db, fails):
    async with manager(shop := make_shop(db)) as tm:
        transaction = await tm.begin()
        await asyncio.gather(handle(tm, shop, "a"), handle(tm, shop, "b"), asyncio.wait_for(handle(tm, shop, "c"), 60))
        async with asyncio.TaskGroup() as group:
            group.create_task(handle(tm, shop, "d"))
            group.create_task(asyncio.to_thread(handle_blocking, tm, "e", shop.invoices))
        await asyncio.to_thread(tm.connection("db").execute, "insert into invoices values ('f')")
        await asyncio.to_thread(tm.session("mq").send, shop.invoices, "f")
        assert await asyncio.to_thread(tm.current) is transaction is tm.current()
        await asyncio.wait_for(tm.rollback() if fails else tm.commit(), 60)
        assert tm.current() is None
    assert shop.settled() == (NOTHING if fails else done("abcdef"))


async def test_a_task_that_outlives_the_block_is_refused_and_can_begin_its_own(make_shop):
    over = asyncio.Event()

    async def late():
        with pytest.raises(pyxams.TransactionStateError, match="under way"):
            await tm.begin()
        started.set()
        await over.wait()
        calls = (insert(tm, "x"), tm.session("mq").send(shop.invoices, "x"), cursor.execute("select 1"))
        for call in (*calls, asyncio.to_thread(handle_blocking, tm, "x", shop.invoices)):
            with pytest.raises(pyxams.TransactionStateError, match="outlived"):
                await call
        assert tm.current() is None
        async with tm.transaction():
            await handle(tm, shop, "own")
            with pytest.raises(pyxams.TransactionStateError, match="another transaction"):
                await cursor.execute("select 1")

    async def apart():
        async with tm.transaction():
            await handle(tm, shop, "apart")

    async with manager(shop := make_shop()) as tm:
        async with tm.transaction():
            cursor, started = await tm.connection("db").execute("select 1"), asyncio.Event()
            task = asyncio.create_task(late())
            await started.wait()
            await asyncio.create_task(apart(), context=contextvars.Context())
        over.set()
        await task
    assert shop.settled() == done(["apart", "own"])


async def test_every_call_of_a_straggler_that_returns_is_committed_and_no_other(make_shop):
    async def straggle(turn):
        with pytest.raises(pyxams.TransactionStateError):
            while True:
                await insert(tm, body := f"{turn}-{len(returned)}")
                returned.append(body)

    async with manager(shop := make_shop()) as tm:
        returned = []
        for turn in range(10):
            async with tm.transaction():
                task = asyncio.create_task(straggle(turn))
                await asyncio.sleep(turn / 1000)
            await task
    assert returned and shop.rows() == sorted(returned)


@pytest.mark.parametrize("call", ["send", "execute", "cursor", "producer", "rollback"])
async def test_a_forgotten_await_commits_nothing(make_shop, call):
    async with manager(shop := make_shop()) as tm:
        with pytest.raises(pyxams.CannotCommitError, match="never awaited"):
            async with tm.transaction():
                await handle(tm, shop, "one")
                {
                    "send": lambda: tm.session("mq").send(shop.invoices, "two"),
                    "producer": lambda: tm.session("mq").producer(shop.invoices).send("two"),
                    "rollback": tm.rollback,
                    "execute": lambda: tm.connection("db").execute("select 1"),
                    "cursor": lambda: tm.connection("db").cursor().execute("select 1"),
                }[call]()
    assert shop.outcome() == NOTHING


async def test_no_work_falls_into_another_tasks_child(make_shop):
    async def child():
        with pytest.raises(KeyError):
            async with tm.transaction(nested=True) as transaction:
                transaction.after_completion(lambda status: insert(tm, f"child {status}"))
                await handle(tm, shop, "undone")
                inside.set()
                await go.wait()
                raise KeyError

    async with manager(shop := make_shop()) as tm, tm.transaction():
        inside, go = asyncio.Event(), asyncio.Event()
        task = asyncio.create_task(child())
        await inside.wait()
        for call in (insert(tm, "x"), tm.session("mq").send(shop.invoices, "x"), tm.begin(nested=True)):
            with pytest.raises(pyxams.TransactionStateError, match="another task has a child"):
                await call
        go.set()
        await task
        await handle(tm, shop, "one")
    assert shop.settled() == {**COMMITTED, "rows": ["child rolled-back", "one"]}


async def test_callbacks_run_on_the_loop_and_only_the_first_kind_in_the_transaction(make_shop):
    seen, loop = [], asyncio.get_running_loop()

    async def after(status):
        seen.append((status, tm.current(), asyncio.get_running_loop()))
        async with tm.transaction():
            await handle(tm, shop, "after")

    async def refuse():
        await handle(tm, shop, "refused")
        raise KeyError

    async with manager(shop := make_shop()) as tm:
        async with tm.transaction() as transaction:
            transaction.before_completion(lambda: handle(tm, shop, "before"))
            transaction.after_completion(after)
        with pytest.raises(pyxams.CannotCommitError):
            async with tm.transaction() as transaction:
                transaction.before_completion(refuse)
    assert seen == [("committed", None, loop)] and shop.settled() == done(["after", "before"])


async def test_the_decorator_gives_each_call_its_transaction_and_takes_only_an_async_def(make_shop):
    async with manager(shop := make_shop()) as tm:

        @tm.transaction
        async def bill(body):
            await handle(tm, shop, body)
            if body == "marked":
                tm.set_rollback_only()
            return body

        results = await asyncio.gather(bill("a"), bill("marked"), bill("b"), return_exceptions=True)
        assert results[::2] == ["a", "b"] and isinstance(results[1], pyxams.CannotCommitError)
        with pytest.raises(pyxams.UsageError, match="async def"):
            tm.transaction(lambda: None)
        with pytest.raises(pyxams.TransactionStateError, match="outside a transaction"):
            await insert(tm, "outside")
    assert shop.settled() == done("ab")


async def test_a_token_moves_a_transaction_between_tasks_and_to_a_blocking_manager(make_shop):
    async def elsewhere(token):
        async with tm.transaction(token=token):
            await handle(tm, shop, "task")

    def blocking(token):
        with shop.manager() as other, other.transaction(token=token):
            handle_blocking(other, "process", shop.invoices)

    async with manager(shop := make_shop()) as tm:
        transaction = await tm.begin()
        await handle(tm, shop, "first")
        token = await tm.suspend()
        assert tm.current() is None
        await asyncio.create_task(elsewhere(token))
        await asyncio.to_thread(blocking, token)
        assert await tm.resume(token) is transaction
        await transaction.commit()
    assert shop.settled() == done(["first", "process", "task"])


async def test_a_transaction_works_as_an_object_in_any_task(make_shop):
    async def work(transaction):
        await transaction.connection("db").execute("insert into invoices values ('one')")
        await transaction.session("mq").send(shop.invoices, "one")
        await transaction.commit()

    async with manager(shop := make_shop()) as tm:
        transaction = await asyncio.create_task(tm.begin())
        await asyncio.create_task(work(transaction))
        assert holds_nothing(tm)
    assert shop.settled() == COMMITTED


async def test_tasks_share_a_consumer_and_each_commits_its_own_message(make_shop):
    async def take(number):
        async with tm.transaction():
            await handle(tm, shop, (await orders.receive(30)).body)
            await together.wait()
            if number % 2:
                raise KeyError
        return number

    shop, together = make_shop(transport="openwire"), asyncio.Barrier(8)
    shop.put(*"abcdefgh")
    async with manager(shop) as tm, tm.session("mq") as session:
        orders = await session.consumer(shop.orders)
        results = await asyncio.gather(*map(take, range(8)), return_exceptions=True)
    found = shop.settled()
    assert results[::2] == [0, 2, 4, 6] and len(found["rows"]) == 4 and found["rows"] == found["invoices"]
    assert sorted(found["rows"] + found["orders"]) == list("abcdefgh")


async def test_a_session_of_ones_own_and_a_named_object_take_part(make_shop):
    shop, named = make_shop(), Scripted()
    async with manager(shop, {"other": named}) as tm, pyxams.aio.connect(shop.target.url, name=shop.name) as connection:
        session = connection.xa_session()
        async with tm.transaction() as transaction:
            await transaction.enlist(session.xa_resource)
            await session.send(shop.invoices, "one")
            await insert(tm, "one")
            assert await tm.connection("other") is named
    assert shop.settled() == COMMITTED and named.outcomes == ["committed"]


async def test_a_coordinator_is_a_branch_of_a_superior(make_shop):
    async with manager(shop := make_shop()) as tm:
        coordinator, xid = tm.coordinator(), pyxams.Xid(1, b"superior", b"1")
        await coordinator.start(xid)
        await insert(tm, "one")
        await coordinator.end(xid, pyxams.TMSUSPEND)
        assert tm.current() is None
        await coordinator.start(xid, pyxams.TMRESUME)
        await tm.session("mq").send(shop.invoices, "one")
        await coordinator.end(xid)
        assert await coordinator.prepare(xid) == pyxams.XA_OK and await coordinator.recover() == [xid]
        await coordinator.commit(xid)
    assert shop.settled() == COMMITTED


async def test_closing_rolls_back_an_open_block_which_then_says_so(make_shop):
    tm = await manager(shop := make_shop()).open()
    with pytest.raises(pyxams.CannotCommitError, match="closed"):
        async with tm.transaction():
            await handle(tm, shop, "one")
            await tm.close()
    assert shop.outcome() == NOTHING


async def test_the_loop_runs_during_recovery_and_a_commit(make_shop):
    shop = make_shop()
    shop.put()
    shop.crash("after log.decide")

    async def held(work):
        """Only this loop lets the answers through."""
        db.hold("replies")
        task, sent = asyncio.ensure_future(work), len(db.requests)
        await until(lambda: len(db.requests) > sent)
        assert not task.done()
        db.release()
        return await task

    with Proxy(shop.db.server.port, record=True) as db:
        tm = manager(shop, {"db": db.url_for(shop.db.url)})
        assert await held(tm.recover(dry_run=True))
        async with await held(tm.open()):
            transaction = await tm.begin()
            await handle(tm, shop, "two")
            await held(transaction.commit())
    assert shop.settled() == done(["one", "two"])


@pytest.mark.parametrize("db", DATABASES)
async def test_the_blocking_api_refuses_to_wait_for_the_lock_of_an_async_task(make_shop, db):
    shop = make_shop(db)
    shop.db.query("create table stock (item int primary key, n int)")
    shop.db.query("insert into stock values (1, 0)")
    sell, blocking = "update stock set n = n + 1 where item = 1", shop.open({"mq": None}, name="other")
    async with manager(shop) as tm, tm.transaction():
        await tm.connection("db").execute(sell)
        with pytest.raises(pyxams.UsageError, match="pyxams.aio"), blocking.transaction():
            blocking.connection("db").cursor().execute(sell)
    assert list(shop.db.query("select n from stock")) == [(1,)]


async def test_calls_that_a_block_makes_tasks_of_are_in_it_and_keep_their_order(make_shop, monkeypatch):
    monkeypatch.setattr("pyxams.aio.awaiting._TURN", 0)
    async with manager(shop := make_shop()) as tm, tm.transaction():
        await tm.session("mq").send(shop.invoices, "a")
        await asyncio.gather(*(tm.session("mq").send(shop.invoices, each) for each in "bcde"))
        last = [
            tm.session("mq").send(shop.invoices, "f"),
            tm.connection("db").execute("insert into invoices values ('f')"),
        ]
        tasks = list(map(asyncio.create_task, last))
    await asyncio.gather(*tasks)
    assert outside.bodies(shop.target.broker, shop.invoices) == list("abcdef") and shop.rows() == ["f"]
