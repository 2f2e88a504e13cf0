"""Connections, sessions and consumers, with no manager."""

import asyncio
import contextlib
import itertools

import pytest

import pyxams.aio
import pyxams.client.consumer
from tests.aio.kit import cancel, until
from tests.support import outside
from tests.support.proxy import Proxy
from tests.support.steps import cutting_in

pytestmark = [
    pytest.mark.targets("classic6-stomp", "classic6-openwire", "artemis-openwire"),
    pytest.mark.filterwarnings("ignore:coroutine .* was never awaited"),
]
QUICK = pyxams.RedeliveryPolicy(delay=0.01)


async def test_a_local_transaction_commits_or_rolls_back_as_a_whole(target, queue):
    outside.put(target.broker, queue, ["one"])
    async with pyxams.aio.connect(target.url, redelivery=QUICK) as connection:
        session = connection.session()
        orders, invoices = await session.consumer(queue), session.producer(f"{queue}_out", properties={"a": "1"})
        with pytest.raises(KeyError):
            async with session.transaction():
                await invoices.send((await orders.receive(20)).body)
                raise KeyError
        assert session.status == "rolled-back"
        with pytest.raises(pyxams.CannotCommitError, match="never awaited"):
            async with session.transaction():
                invoices.send((await orders.receive(20)).body)
        async with session.transaction():
            await invoices.send(json=[(await orders.receive(20)).delivery_count], properties={"b": "2"})
        assert session.status == "committed" and await orders.receive(0.05) is None
        [found] = [each async for each in session.browse(f"{queue}_out")]
    assert (found.json(), found.properties["a"], found.properties["b"]) == ([3], "1", "2")
    assert outside.bodies(target.broker, queue) == []


async def test_a_session_works_while_its_consumer_waits_and_closing_ends_the_loop(target, queue):
    async def collect():
        async for message in orders:
            seen.append(message.body)

    async with await asyncio.create_task(pyxams.aio.connect(target.url)) as connection:
        session, seen = connection.session(transacted=False), []
        orders = await session.consumer(queue)
        collecting = asyncio.create_task(collect())
        assert await orders.receive(0.05) is None
        await asyncio.gather(*(session.send(queue, body) for body in "abc"))
        await until(lambda: len(seen) == 3)
        await orders.close()
        await collecting
        with pytest.raises(pyxams.TransactionStateError, match="closed"):
            await orders.receive(0)
    assert sorted(seen) == list("abc") and outside.bodies(target.broker, queue) == []


@pytest.mark.parametrize("closing", ["consumer", "session"])
async def test_a_close_at_any_step_of_a_receive_ends_it_quietly(target, queue, closing, monkeypatch):
    def offer(consumer, **options):
        close = consumer.close if closing == "consumer" else session._access.session().close
        with cutting_in(pyxams.client.consumer, step, close) as closed:
            cuts.append(closed)
            return pyxams.client.consumer.offer_from(consumer, **options)

    monkeypatch.setattr("pyxams.aio.consumer.offer_from", offer)
    outside.put(target.broker, queue, ["order"])
    async with pyxams.aio.connect(target.url) as connection:
        for step in itertools.count(1):
            session, cuts = connection.session(), []
            orders = await session.consumer(queue)
            assert await orders.wait(30), step
            message = await (anext(orders, None) if step % 2 else orders.receive())
            await session.close()
            if not any(cuts):
                break
    assert step > 10 and message.body == "order" and outside.bodies(target.broker, queue) == ["order"]


async def test_a_listener_runs_on_the_loop_answers_a_request_and_may_close_its_consumer(target, queue):
    async def answer(request):
        tries.append(asyncio.get_running_loop())
        await session.send(request.reply_to, f"try {len(tries)}", correlation_id=request.correlation_id)
        if len(tries) == 1:
            raise KeyError
        await consumer.close()

    async with pyxams.aio.connect(target.url, redelivery=QUICK, timeout=200) as connection:
        session, tries = connection.session(), []
        consumer = await session.consumer(queue, listener=answer)
        reply = await connection.session(transacted=False).request(queue, "question", timeout=30)
    assert reply.body == "try 2" and tries == [asyncio.get_running_loop()] * 2
    assert outside.bodies(target.broker, queue) == []


async def test_a_client_acknowledges_or_rejects_each_message(target, queue):
    outside.put(target.broker, queue, ["kept", "done"])
    async with pyxams.aio.connect(target.url, redelivery=QUICK) as connection:
        session = connection.session(transacted=False, acknowledge="client")
        orders = await session.consumer(queue)
        kept, finished = await orders.receive(20), await orders.receive(20)
        await session.acknowledge(finished)
        await session.reject(kept)
        assert (await orders.receive(20)).redelivered
    assert outside.bodies(target.broker, queue) == ["kept"]


async def test_a_branch_outlives_its_connection_and_is_found_and_committed(target, queue, name):
    xid = pyxams.Xid(1, name.encode(), b"mq")
    async with pyxams.aio.connect(target.url, name=name) as connection:
        xa = (session := connection.xa_session()).xa_resource
        await xa.start(xid)
        await session.send(queue, "one")
        await xa.end(xid)
        assert await xa.is_same_rm(connection.xa_session().xa_resource) and await xa.prepare(xid) == pyxams.XA_OK
    async with pyxams.aio.connect(target.url, name=name) as connection:
        xa = connection.xa_session().xa_resource
        assert xid in await xa.recover() and (await xa.find(xid)).state == "prepared"
        await xa.commit(xid)
    assert outside.bodies(target.broker, queue) == ["one"]


@pytest.mark.targets("classic6-openwire")
async def test_the_loop_runs_during_a_reconnection(target, queue):
    with Proxy(target.broker.openwire_port) as proxy:
        async with pyxams.aio.connect(proxy.url_for(target.url)) as connection:
            session = connection.session()
            receiving = asyncio.create_task((await connection.session(transacted=False).consumer(queue)).receive(60))
            proxy.refuse()
            proxy.cut_all()
            await until(lambda: connection._connection._dialer._attempts)
            sending = asyncio.ensure_future(session.send(queue, "one"))
            await until(lambda: connection._connection._dialer._attempts > 2)
            proxy.accept()
            await sending
            await session.commit()
            assert (await receiving).body == "one"


@pytest.mark.targets("classic6-openwire")
async def test_sends_that_never_wait_still_let_other_tasks_run(target, queue):
    async with pyxams.aio.connect(target.url) as connection:
        session, other = connection.session(), asyncio.create_task(asyncio.sleep(0))
        while not other.done():
            await session.send(queue, "")
        await session.rollback()
    assert outside.bodies(target.broker, queue) == []


@pytest.mark.parametrize("transacted", [True, False])
@pytest.mark.targets("classic6-openwire")
async def test_a_plain_listener_sends_without_awaiting(target, queue, transacted):
    def relay(order):
        session.send(f"{queue}_out", order.body)

    outside.put(target.broker, queue, ["one"])
    async with pyxams.aio.connect(target.url) as connection:
        session = connection.session(transacted=transacted)
        await session.consumer(queue, listener=relay)
        assert (await (await connection.session(transacted=False).consumer(f"{queue}_out")).receive(30)).body == "one"
    assert outside.bodies(target.broker, queue) == []


@pytest.mark.parametrize("form", ["block", "listener"])
@pytest.mark.targets("classic6-openwire")
async def test_a_task_that_outlives_a_local_transaction_does_not_send_in_the_next(target, queue, form):
    async def late():
        await again.wait()
        with pytest.raises(pyxams.TransactionStateError, match="outlived"):
            await session.send(f"{queue}_out", "first try")

    async def bill(order):
        if not tasks:
            tasks.append(asyncio.create_task(late()))
            raise KeyError
        again.set()
        await tasks[0]
        tasks.append(asyncio.create_task(session.send(f"{queue}_out", "second try")))

    outside.put(target.broker, queue, ["one"])
    async with pyxams.aio.connect(target.url, redelivery=QUICK) as connection:
        session, tasks, again = connection.session(), [], asyncio.Event()
        orders = await session.consumer(queue, listener=bill if form == "listener" else None)
        for _ in range(2 * (form == "block")):
            with contextlib.suppress(KeyError):
                async with session.transaction():
                    await bill(await orders.receive(20))
        await until(lambda: len(tasks) == 2)
    assert outside.bodies(target.broker, f"{queue}_out") == ["second try"]


@pytest.mark.targets("classic6-openwire")
async def test_the_status_is_never_that_of_an_earlier_commit(target, queue):
    async with pyxams.aio.connect(target.url) as connection:
        session = connection.session()
        for cancelled in (lambda: session.send(queue, "lost"), session.commit):
            await session.rollback()
            await session.commit()
            if cancelled == session.commit:
                await session.send(queue, "lost")
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(cancelled(), 0)
            assert session.status != "committed"
    assert outside.bodies(target.broker, queue) == []


@pytest.mark.targets("classic6-openwire")
async def test_a_cancelled_block_ends_a_request_and_a_listener_and_loses_no_message(target, queue):
    async def stuck(order):
        listening.append(asyncio.current_task())
        await asyncio.Event().wait()

    async def serve():
        async with pyxams.aio.connect(target.url, timeout=200) as connection:
            await connection.session().consumer(queue, listener=stuck)
            asking.append(asyncio.create_task(connection.session(transacted=False).request(queue, "one", timeout=200)))
            await asyncio.Event().wait()

    listening, asking, task = [], [], asyncio.create_task(serve())
    await until(lambda: listening)
    await cancel(task)
    assert listening[0].done() and await asking[0] is None
    assert outside.bodies(target.broker, queue) == ["one"]


@pytest.mark.targets("classic6-openwire")
async def test_the_watch_on_every_test_here_sees_a_wait_on_the_loop(target, queue, blockages, monkeypatch):
    async with pyxams.aio.connect(target.url) as connection:
        with monkeypatch.context() as patch:
            patch.setattr("pyxams.aio.strand.Strand.post", lambda _, errand: (errand.run(), errand.tell()))
            await connection.session(transacted=False).send(queue, "one")
    assert blockages
    blockages.clear()
