"""The current transaction belongs to the code that began it, and can be handed over as an object."""

import _thread
import asyncio
import contextlib
import contextvars
import json
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import fastapi
import greenlet
import httpx
import pytest
from asgiref.sync import sync_to_async

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import handle, insert
from tests.manager.working import done
from tests.support.waiting import wait_for


@pytest.fixture
def jobs():
    """Runs each job on one of two threads, in a context of its own, as web frameworks' pools do."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield lambda thread, *job: (first, second)[thread].submit(contextvars.copy_context().run, *job).result()


def bill(shop, transaction, body):
    insert(transaction.connection("db"), body)
    transaction.session("mq").send(shop.invoices, body)


def test_a_new_thread_task_or_greenlet_has_none_even_with_a_copy_of_the_context(tm, jobs):
    def in_a_greenlet():
        child = greenlet.greenlet(tm.current)
        child.gr_context = contextvars.copy_context()
        return child.switch()

    async def in_a_task():
        return [tm.current(), await asyncio.to_thread(tm.current)]

    with tm.transaction() as transaction:
        assert [jobs(0, tm.current), in_a_greenlet(), *asyncio.run(in_a_task())] == [None] * 4
        assert contextvars.copy_context().run(tm.current) is transaction


def test_greenlets_of_one_thread_each_keep_their_own(tm):
    def request():
        with tm.transaction() as own:
            main.switch()
            return tm.current() is own

    main, requests = greenlet.getcurrent(), [greenlet.greenlet(request) for _ in range(2)]
    assert [each.switch() for each in requests * 2] == [(), (), True, True]


def test_a_pools_thread_never_finds_the_transaction_of_an_earlier_job(tm, jobs):
    first, second = tm.transaction(), tm.transaction()
    transactions = [jobs(0, first.__enter__), jobs(0, second.__enter__)]
    assert jobs(0, tm.current) is None and transactions[0] is not transactions[1]
    jobs(1, first.__exit__, None, None, None)
    jobs(1, second.__exit__, ValueError, ValueError(), None)
    assert [each.status for each in transactions] == ["committed", "rolled-back"]


@pytest.mark.parametrize("nested", [False, True])
def test_a_block_that_is_left_on_another_thread_frees_the_one_that_entered_it(tm, nested):
    def request():
        with tm.transaction(nested=nested) as transaction:
            transaction.before_completion(lambda: tm.current().enlist(resource))
            yield

    resource = Scripted()
    with tm.transaction() if nested else contextlib.nullcontext() as parent, ThreadPoolExecutor() as pool:
        next(steps := request())
        pool.submit(next, steps, None).result()
        assert tm.current() is parent
    assert (resource.outcomes, tm.current()) == (["committed"], None)


@pytest.mark.parametrize("fails", [False, True])
def test_a_resumed_block_votes_although_the_context_that_entered_it_has_gone(tm, log, fails):
    transaction = tm.begin()
    with pyxams.TransactionManager("plain", {}, log=log.url) as other, ThreadPoolExecutor(1) as thread:
        block = other.transaction(token=tm.suspend())
        part = thread.submit(lambda: contextvars.Context().run(block.__enter__)).result()
        part.enlist(Scripted())
        block.__exit__(None, ValueError() if fails else None, None)
        assert part.status == ("rolled-back" if fails else "prepared")
        with pytest.raises(pyxams.CannotCommitError) if fails else contextlib.nullcontext():
            transaction.commit(wait=20)


def test_a_block_does_not_end_in_silence_while_another_thread_is_committing(log):
    voting, go_on = threading.Event(), threading.Event()
    resources = {"a": Scripted(prepare=lambda: (voting.set(), go_on.wait(30), 1 / 0)), "b": Scripted()}
    with pyxams.TransactionManager("plain", resources, log=log.url) as tm, ThreadPoolExecutor(1) as thread:
        with pytest.raises(pyxams.TransactionStateError, match="completing"), tm.transaction() as transaction:
            transaction.connection("a"), transaction.connection("b")
            commit = thread.submit(transaction.commit)
            assert voting.wait(30)
        go_on.set()
        assert isinstance(commit.exception(), pyxams.CannotCommitError)


def test_the_callbacks_of_an_event_loop_share_their_threads_transaction_and_its_tasks_do_not(tm):
    seen = []

    async def look():
        seen.append(tm.current())

    with tm.transaction():
        pass
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        loop.call_soon(lambda: seen.append(tm.begin()))
        loop.run_until_complete(look())
        loop.call_soon(tm.commit)
        loop.run_until_complete(asyncio.sleep(0))
    assert (seen[0].status, seen[1], tm.current()) == ("committed", None, None)


def test_jobs_that_carry_one_context_on_one_thread_keep_their_transaction(tm):
    async def request():
        transaction = await sync_to_async(tm.begin)()
        assert await sync_to_async(tm.current)() is transaction
        await sync_to_async(tm.commit)()
        return transaction.status

    assert asyncio.run(request()) == "committed"
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(tm.begin).result() is pool.submit(tm.current).result()
        pool.submit(tm.commit).result()


def test_a_thread_that_python_did_not_start_keeps_its_transaction_from_call_to_call(tm):
    def callbacks():
        seen.extend(contextvars.Context().run(call) for call in (tm.begin, tm.current, tm.commit, tm.current))

    seen = []
    _thread.start_new_thread(callbacks, ())
    wait_for(lambda: len(seen) == 4)
    assert seen[0] is seen[1] and (seen[0].status, seen[3]) == ("committed", None)


@pytest.mark.parametrize("holder", ["job", "greenlet", "thread"])
def test_a_transaction_that_its_holder_left_open_is_rolled_back_at_its_timeout(tm, jobs, holder):
    def begin():
        tm.begin(0.1).enlist(resource)

    resource, kept = Scripted(), {"greenlet": greenlet.greenlet(begin), "thread": threading.Thread(target=begin)}
    {"job": lambda: jobs(0, begin), "greenlet": kept["greenlet"].switch, "thread": kept["thread"].start}[holder]()
    wait_for(lambda: resource.outcomes == ["rolled-back"])


def test_a_transaction_that_is_handed_over_takes_the_work_whichever_is_current(make_shop, jobs):
    shop = make_shop()
    shop.put()
    tm = shop.open()
    handed = jobs(0, tm.begin)
    with contextlib.suppress(ZeroDivisionError), tm.transaction():
        handle(tm, "undone", shop.invoices)
        bill(shop, handed, handed.session("mq").consumer(shop.orders).receive(20).body)
        raise ZeroDivisionError
    jobs(1, bill, shop, handed, "two")
    connection, session = handed.connection("db"), handed.session("mq")
    handed.commit()
    with tm.transaction():
        for late in (lambda: insert(connection, "x"), lambda: session.send("q", "x"), lambda: bill(shop, handed, "x")):
            with pytest.raises(pyxams.TransactionStateError):
                late()
    assert shop.settled() == done(["one", "two"])


def test_both_ways_to_a_resource_are_one_transaction_and_a_child_undoes_both(make_shop):
    shop = make_shop("sqlite")
    with shop.open() as tm, tm.transaction() as top:
        bill(shop, top, "handed")
        handle(tm, "current", shop.invoices)
        child = tm.begin(nested=True)
        bill(shop, child, "undone")
        handle(tm, "undone", shop.invoices)
        child.rollback()
        for wrong, error in [("db", pyxams.UsageError), ("nothing", pyxams.UsageError)]:
            with pytest.raises(error):
                top.session(wrong)
        with pytest.raises(pyxams.TransactionStateError, match="rolled-back"):
            child.connection("db")
    assert shop.settled() == done(["current", "handed"])


def test_a_function_that_makes_resources_makes_one_for_each_transaction_that_is_handed_over(log, jobs):
    with pyxams.TransactionManager("plain", {"x": Scripted}, log=log.url) as tm:
        first, second = jobs(0, tm.begin), jobs(0, tm.begin)
        made = [each.connection("x") for each in (first, second, first)]
        first.commit()
        second.rollback()
    assert [each.outcomes for each in made] == [["committed"], ["rolled-back"], ["committed"]]


@pytest.mark.parametrize("dependency", ["def", "async def"])
@pytest.mark.parametrize("scope", ["function", "request"])
def test_every_request_that_fastapi_answers_200_is_committed_and_no_other(make_shop, dependency, scope):
    shop = make_shop(transport="openwire")
    tm, app = shop.open(), fastapi.FastAPI()

    def on_a_pool():
        with tm.transaction() as transaction:
            yield transaction

    async def on_the_loop():
        with tm.transaction() as transaction:
            yield transaction

    depends = fastapi.Depends(on_a_pool if dependency == "def" else on_the_loop, scope=scope)

    @app.post("/{number}")
    def order(number: int, transaction: Annotated[pyxams.Transaction, depends]):
        assert tm.current() is None
        bill(shop, transaction, str(number))
        if number % 5 == 0:
            raise fastapi.HTTPException(409)
        if scope == "request":
            # There the dependency is left only after the answer has gone.
            transaction.commit()

    async def requests():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://shop") as client:
            return await asyncio.gather(*(client.post(f"/{number}") for number in range(48)))

    accepted = [str(number) for number, answer in enumerate(asyncio.run(requests())) if answer.status_code == 200]
    assert accepted == [str(number) for number in range(48) if number % 5]
    assert shop.settled() == done(accepted)


def test_a_status_serves_wherever_its_string_did(make_shop):
    shop = make_shop()
    with shop.open() as tm, tm.transaction() as transaction:
        status = transaction.status
        tm.connection("db").execute("insert into invoices values (%s)", [status])
        tm.session("mq").send(shop.invoices, status, properties={"status": status}, type=status)
    assert (f"{status} {status!r}", json.dumps([status]), {"active": 1}[status]) == ("active 'active'", '["active"]', 1)
    assert b"pyxams" not in pickle.dumps(status) and pickle.loads(pickle.dumps(status)) == "active"
    assert shop.settled() == done(["active"])
