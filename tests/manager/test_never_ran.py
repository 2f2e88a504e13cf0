"""Work that never ran is never committed, wherever a user's function is called."""

import asyncio
import functools
import threading

import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, handle
from tests.manager.working import policy
from tests.support import outside
from tests.support.waiting import wait_for


async def coroutine(*_):
    pass


def generator(*_):
    yield


async def async_generator(*_):
    yield


class Awaitable:
    def __init__(self, *_):
        pass

    def __await__(self):
        yield


class AsyncCallable:
    async def __call__(self, *_):
        pass


DEFINED = [coroutine, generator, async_generator, functools.partial(coroutine, 1), AsyncCallable()]
deferring = pytest.mark.parametrize("defer", [coroutine, generator, async_generator, Awaitable])
transports = pytest.mark.parametrize("transport", ["stomp", "openwire"])


def dead(shop):
    return outside.bodies(shop.target.broker, policy(shop, 0).dead_letter_queue)


@deferring
@pytest.mark.parametrize("batch_size", [1, 5])
def test_a_worker_rolls_back_and_stops_and_blames_no_message(make_shop, defer, batch_size):
    shop = make_shop("sqlite")
    shop.put("one", "two")
    tm = shop.open()

    def handler(order):
        handle(tm, order.body, shop.invoices)
        return defer(order)

    with pytest.raises(pyxams.UsageError, match="the handler returned an awaitable or a generator"):
        tm.consume("mq", shop.orders, handler, batch_size=batch_size, concurrency=2, redelivery=policy(shop, 0))
    tm.close()
    assert (shop.settled(), dead(shop)) == ({**UNTOUCHED, "orders": ["one", "two"]}, [])


@pytest.mark.parametrize(("when", "outcome"), [("before_completion", UNTOUCHED), ("after_completion", COMMITTED)])
def test_a_callback_that_never_ran_stops_the_worker(make_shop, when, outcome):
    shop = make_shop("sqlite")
    shop.put()
    tm = shop.open()

    def handler(order):
        handle(tm, order.body, shop.invoices)
        getattr(tm.current(), when)(lambda *_: coroutine())

    with pytest.raises(pyxams.UsageError, match=when):
        tm.consume("mq", shop.orders, handler, redelivery=policy(shop, 0))
    tm.close()
    assert (shop.settled(), dead(shop)) == (outcome, [])


@deferring
def test_a_decorator_and_a_callback_roll_back(tm, defer):
    resource = Scripted()

    def work():
        tm.current().enlist(resource)
        return defer()

    async def awaited():
        return work()

    for attempt in (tm.transaction(work), lambda: asyncio.run(tm.transaction(awaited)())):
        with pytest.raises(pyxams.UsageError, match="decorated function"):
            attempt()
    with pytest.raises(pyxams.CannotCommitError) as raised, tm.transaction() as transaction:
        transaction.before_completion(lambda: work())
    assert isinstance(raised.value, pyxams.UsageError)
    assert resource.outcomes == ["rolled-back"] * 3


@pytest.mark.parametrize("function", DEFINED)
def test_what_is_known_by_its_definition_is_refused_at_the_call(make_shop, connect, function):
    shop, resource = make_shop("sqlite"), Scripted()
    tm, session = shop.open(), connect(shop.target).session()
    resource.commit = function
    with tm.transaction() as transaction:
        for attempt in (
            lambda: tm.consume("mq", shop.orders, function),
            lambda: session.consumer(shop.orders, listener=function),
            lambda: session.transaction()(function),
            lambda: transaction.before_completion(function),
            lambda: transaction.after_completion(function),
            lambda: transaction.enlist(resource),
            lambda: shop.manager({"x": resource}),
            lambda: shop.manager({"x": function}),
        ):
            with pytest.raises(pyxams.UsageError, match="coroutine or generator function"):
                attempt()


@pytest.mark.parametrize("verb", ["start", "end", "commit"])
def test_a_resource_whose_verb_never_ran_is_not_taken_for_committed(tm, verb):
    resource = Scripted()
    setattr(resource, verb, lambda *_: coroutine())
    with pytest.raises(pyxams.UsageError, match=f"resource's {verb}"), tm.transaction() as transaction:
        transaction.enlist(resource)
    assert transaction.status == "rolled-back"


@transports
@pytest.mark.parametrize("transacted", [True, False])
def test_a_listener_gives_its_message_back_and_stops(make_shop, connect, transport, transacted, caplog):
    shop = make_shop("sqlite", transport=transport)
    shop.put("one", "two")
    session = connect(shop.target, redelivery=policy(shop, 0)).session(transacted=transacted)
    consumer = session.consumer(shop.orders, listener=lambda order: coroutine(order))
    wait_for(lambda: not consumer._listener.is_alive())
    with pytest.raises(pyxams.UsageError, match="the listener returned"):
        consumer.wait(0)
    assert "stops" in caplog.text
    assert (shop.outcome()["orders"], dead(shop)) == (["one", "two"], [])


def test_a_local_transaction_as_a_decorator_commits_only_what_ran(make_shop, connect):
    shop = make_shop("sqlite")
    session = connect(shop.target).session()

    @session.transaction()
    def send(body, result):
        session.send(shop.invoices, body)
        return result

    assert send("kept", 7) == 7
    with pytest.raises(pyxams.UsageError, match="generator"):
        send("dropped", generator())
    assert shop.outcome()["invoices"] == ["kept"]


@pytest.mark.parametrize("topic", ["topic://prices", "/topic/prices.>", pyxams.Topic("prices")])
def test_a_topic_with_several_threads_is_refused(make_shop, topic):
    with pytest.raises(pyxams.UsageError, match="every message"):
        make_shop("sqlite").open().consume("mq", topic, print, concurrency=2)


def test_a_topic_that_stomp_cannot_prepare_stops_the_worker_and_keeps_the_message(make_shop, connect):
    shop, stopped = make_shop("sqlite"), threading.Event()
    tm, topic, publisher = shop.open(), f"topic://{shop.orders}", connect(shop.target).session(transacted=False)

    def publish():
        while not stopped.wait(0.1):
            publisher.send(topic, "one")

    (thread := threading.Thread(target=publish)).start()
    try:
        with pytest.raises(pyxams.UsageError, match="virtual topic"):
            tm.consume("mq", topic, lambda order: handle(tm, order.body, shop.invoices), redelivery=policy(shop, 6))
    finally:
        stopped.set()
        thread.join()
    assert (set(dead(shop)), shop.rows()) == ({"one"}, [])


def test_it_dead_letters_nothing_of_a_queue_whose_handler_also_read_a_topic(make_shop, connect):
    shop = make_shop("sqlite")
    shop.put("one", "two")
    tm, topic = shop.open(), f"topic://{shop.orders}"

    def handler(order):
        with tm.session("mq").consumer(topic) as prices:
            connect(shop.target).session(transacted=False).send(topic, "price")
            handle(tm, prices.receive(timeout=20).body, shop.invoices)

    with pytest.raises(pyxams.UsageError, match="virtual topic"):
        tm.consume("mq", shop.orders, handler, redelivery=policy(shop, 6))
    tm.close()
    assert (shop.settled()["orders"], dead(shop)) == (["one", "two"], [])
