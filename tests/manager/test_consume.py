import collections
import signal
import threading

import pytest

import pyxams
from tests.manager.shop import COMMITTED, handle
from tests.manager.working import consuming, done, policy
from tests.support import outside
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_threads_handle_messages_side_by_side_and_each_once(make_shop, transport):
    shop, bodies = make_shop(transport=transport), [str(number) for number in range(40)]
    shop.put(*bodies)
    together, met = threading.Barrier(4), threading.local()

    def meet(order):
        if not hasattr(met, "others"):
            met.others = together.wait(20)

    with consuming(shop, shop.open(), meet, concurrency=4):
        wait_for(lambda: len(shop.rows()) == 40)
    assert not together.broken
    assert shop.settled() == done(bodies)


def test_a_failed_batch_is_retried_one_by_one_and_only_the_culprit_is_dead_lettered(make_shop):
    shop, good = make_shop("sqlite"), [str(number) for number in range(19)]
    shop.put(*good[:5], "poison", *good[5:])
    tm, seen = shop.open(), collections.defaultdict(list)

    def note(order):
        seen[tm.current().id].append(order.body)
        assert order.body != "poison"

    with consuming(shop, tm, note, batch_size=10, redelivery=policy(shop, 0)):
        wait_for(lambda: len(shop.rows()) == 19)
    assert (shop.settled(), outside.bodies(shop.target.broker, f"{shop.name}_dead")) == (done(good), ["poison"])
    assert ["poison"] in seen.values() and max(map(len, seen.values())) > 1


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_a_message_that_fails_after_its_prepare_every_time_ends_in_the_dead_letter_queue(make_shop, transport):
    shop, good = make_shop("postgresql_stock", transport=transport), [str(number) for number in range(8)]
    shop.db.query("alter table invoices add unique (body) deferrable initially deferred")
    shop.db.query("insert into invoices values ('poison')")
    shop.put(*good[:3], "poison", *good[3:])
    with consuming(shop, shop.open(), batch_size=4, redelivery=policy(shop, 2)):
        assert wait_for(lambda: outside.bodies(shop.target.broker, f"{shop.name}_dead")) == ["poison"]
        wait_for(lambda: len(shop.rows()) == 9)
    assert shop.settled() == {**done(good), "rows": [*good, "poison"]}


def test_an_outage_of_the_database_dead_letters_nothing(make_shop):
    shop, tries = make_shop(), []
    shop.put()
    with Proxy(shop.db.server.port) as proxy, shop.open({"db": proxy.url_for(shop.db.url)}) as tm:
        proxy.cut(b"insert into invoices", action=proxy.refuse)
        with consuming(shop, tm, tries.append, redelivery=policy(shop, 0)):
            wait_for(lambda: len(tries) >= 4)
            proxy.accept()
            wait_for(shop.rows)
    assert shop.settled() == COMMITTED


def test_it_waits_for_a_broker_that_is_down_at_first_or_goes_away(make_shop, caplog):
    shop = make_shop("sqlite")
    shop.put("one")
    with Proxy(shop.target.broker.stomp_port) as proxy:
        proxy.refuse()
        with shop.open({"mq": proxy.url_for(shop.target.url)}) as tm, consuming(shop, tm):
            wait_for(lambda: "waiting for a resource" in caplog.text)
            proxy.accept()
            wait_for(shop.rows)
            proxy.cut_all()
            shop.put("two")
            wait_for(lambda: len(shop.rows()) == 2 and not shop.in_doubt())
    assert shop.outcome() == done(["one", "two"])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_the_running_transaction_finish(make_shop, number):
    shop = make_shop("sqlite")
    shop.put()
    worker = shop.spawn("consume", trap="after mq.prepare", signal=number.name)
    assert worker.wait(30) == (0 if number is signal.SIGTERM else -signal.SIGINT)
    assert (shop.in_doubt(), shop.outcome(), shop.records()) == (0, COMMITTED, [])


@pytest.mark.parametrize("how", ["stop", "close"])
def test_another_thread_stops_it(make_shop, how):
    shop = make_shop("sqlite")
    shop.put()
    tm, inside = shop.open(), threading.Event()

    def wait_for_the_stop(order):
        inside.set()
        wait_for(lambda: all(each.stopping for each in tm._consumptions))

    with consuming(shop, tm, wait_for_the_stop) as future:
        assert inside.wait(30)
        getattr(tm, how)()
        future.result(30)
    assert shop.outcome() == COMMITTED


def test_wrong_arguments_are_raised_to_the_caller(make_shop):
    async def coroutine(order):
        pass

    shop = make_shop("sqlite")
    tm = shop.open()
    for resource, queue, handler, options in [
        ("db", "q", print, {}),
        ("mq", "a,b", print, {}),
        ("mq", "q", coroutine, {}),
        ("mq", "q", print, {"concurrency": 0}),
        ("mq", "q", print, {"batch_size": 1.5}),
    ]:
        with pytest.raises(pyxams.UsageError):
            tm.consume(resource, queue, handler, **options)
    with pytest.raises(pyxams.BrokerError):
        tm.consume("mq", shop.orders, print, selector="not a (selector")


@pytest.mark.parametrize("inbox", [None, "db"])
@pytest.mark.parametrize("swallowing", [False, True])
def test_a_handler_that_commits_by_itself_loses_nothing_of_its_batch(make_shop, inbox, swallowing):
    shop, bodies = make_shop(transport="openwire"), [str(number) for number in range(12)]
    shop.put(*bodies)
    tm, refusals, outside_any = shop.open(), [], []

    def bill(order):
        if tm.current() is None:
            outside_any.append(order.body)
        handle(tm, order.body, shop.invoices)
        try:
            tm.commit()
        except pyxams.CannotCommitError as error:
            refusals.append(str(error))
            if not swallowing:
                raise

    with consuming(shop, tm, handler=bill, batch_size=4, inbox=inbox, redelivery=policy(shop, 0)):
        wait_for(lambda: len(shop.rows()) == 12)
    assert (shop.settled(), outside_any) == (done(bodies), [])
    assert "not yet handled" in refusals[0]
