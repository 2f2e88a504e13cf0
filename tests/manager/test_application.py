"""`tm.handler` and `tm.run`."""

import collections
import contextlib
import signal
import threading
import time

import pytest

import pyxams
from tests.manager.shop import COMMITTED, UNTOUCHED, handle, insert
from tests.manager.working import dead, done, policy, running
from tests.support import outside
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


def has_subscribed(*managers):
    workers = [worker for tm in managers for each in list(tm._consumptions) for worker in each.workers]
    return len(workers) >= len(managers) and all(each.has_started for each in workers)


def test_it_opens_the_manager_runs_every_handler_and_closes_it(make_shop):
    shop = make_shop("sqlite")
    tm = shop.manager()

    def bill(order):
        handle(tm, order.body, shop.invoices)

    assert tm.handler("mq", shop.orders)(bill) is bill
    tm.handler("mq", shop.invoices)(lambda invoice: insert(tm.connection("db"), f"paid {invoice.body}"))
    shop.put()
    with running(tm.run):
        wait_for(lambda: len(shop.rows()) == 2)
        with pytest.raises(pyxams.UsageError, match="run has begun"):
            tm.handler("mq", "late")(print)
    assert shop.settled() == {"orders": [], "rows": ["one", "paid one"], "invoices": []}
    with pytest.raises(pyxams.TransactionStateError, match="not open"):
        tm.begin()


def test_mistakes_are_raised_where_the_handler_is_declared(tmp_path):
    async def coroutine(order):
        pass

    resources = {"mq": "tcp://127.0.0.1:1", "db": f"sqlite:///{tmp_path}/db"}
    tm = pyxams.TransactionManager("shop", resources, log=tmp_path / "log")
    with pytest.raises(pyxams.UsageError, match="nothing to run"):
        tm.run()
    tm.handler("mq", "topic://t", durable="taken")(print)
    tm.handler("mq", "taken")(print)
    for resource, source, function, options in [
        ("db", "q", print, {}),
        ("broker", "q", print, {}),
        ("mq", "a,b", print, {}),
        ("mq", "q", coroutine, {}),
        ("mq", "q", lambda: None, {}),
        ("mq", "q", lambda self, order: None, {}),
        ("mq", "taken", print, {}),
        ("mq", "ActiveMQ.DLQ", print, {}),
        ("mq", "q.>", print, {"redelivery": pyxams.RedeliveryPolicy(dead_letter_queue="{queue}.dead")}),
        ("mq", "q", print, {"prefetch": 0}),
        ("mq", "q", print, {"timeout": -1}),
        ("mq", "q", print, {"redelivery": 3}),
        ("mq", "q", print, {"durable": "d"}),
        ("mq", "q", print, {"exclusive": True, "concurrency": 2}),
        ("mq", "topic://u", print, {"durable": "taken"}),
    ]:
        with pytest.raises(pyxams.UsageError):
            tm.handler(resource, source, **options)(function)
    for options in ({"grace": -1}, {"http": "8080"}, {"stop": True}):
        with pytest.raises(pyxams.UsageError):
            tm.run(**options)
    assert list(tmp_path.iterdir()) == []


def test_one_handlers_fatal_error_stops_all_and_is_raised(make_shop):
    shop = make_shop("sqlite")
    tm = shop.manager()
    tm.handler("mq", shop.orders)(print)
    tm.handler("mq", shop.invoices, selector="not a (selector")(print)
    with pytest.raises(pyxams.BrokerError):
        tm.run()


def test_it_waits_for_a_log_that_is_down_at_the_start(make_shop, caplog):
    shop = make_shop("sqlite", log="postgresql")
    shop.put()
    with Proxy(shop.log.server.port) as proxy:
        proxy.refuse()
        tm = shop.manager(log=proxy.url_for(shop.log.url))
        tm.handler("mq", shop.orders)(lambda order: handle(tm, order.body, shop.invoices))
        with running(tm.run):
            wait_for(lambda: "waiting for the decision log" in caplog.text)
            proxy.accept()
            wait_for(shop.rows)
    assert shop.settled() == COMMITTED


@pytest.mark.parametrize("broker", ["classic6", "artemis"])
def test_durable_subscribers_each_get_what_came_meanwhile_and_a_second_process_stands_by(
    make_shop, shared_brokers, broker
):
    shop = make_shop("sqlite", transport="openwire", broker=shared_brokers.running(broker))
    topic = f"/topic/{shop.orders}"

    def application():
        tm = shop.manager()
        tm.handler("mq", topic, durable="audit")(lambda price: insert(tm.connection("db"), f"audit {price.body}"))

        @tm.handler("mq", topic, durable="books", redelivery=policy(shop, 0))
        def book(price):
            insert(tm.connection("db"), f"books {price.json()}")

        return tm

    first, second = application(), application()
    with running(first.run):
        wait_for(lambda: has_subscribed(first))
    outside.put(shop.target.broker, topic, ["1", "bad"])
    with contextlib.ExitStack() as later:
        with running(first.run):
            wait_for(lambda: len(shop.rows()) == 3)
            later.enter_context(running(second.run))
            wait_for(lambda: has_subscribed(second))
        outside.put(shop.target.broker, topic, ["2"])
        wait_for(lambda: len(shop.rows()) == 5)
    assert shop.rows() == ["audit 1", "audit 2", "audit bad", "books 1", "books 2"]
    assert dead(shop) == {"bad": "pyxams.Reject"}


def test_over_stomp_a_durable_subscriber_that_cannot_prepare_stops_and_loses_nothing(make_shop):
    shop = make_shop("sqlite")
    tm, topic, seen = shop.manager(), f"/topic/{shop.orders}", []
    tm.handler("mq", topic, durable="audit", redelivery=policy(shop, 0))(lambda price: insert(tm.connection("db"), "x"))
    with pytest.raises(pyxams.UsageError, match="OpenWire"), running(tm.run) as future:
        wait_for(lambda: has_subscribed(tm))
        outside.put(shop.target.broker, topic, ["1", "2"])
        future.result(30)
    with shop.open() as tm, running(tm.consume, "mq", topic, lambda price: seen.append(price.body), durable="audit"):
        wait_for(lambda: len(seen) == 2)
    assert (seen, dead(shop)) == (["1", "2"], {})


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_an_exclusive_handler_gets_all_in_order_until_it_stops(make_shop, transport):
    shop, seen = make_shop("sqlite", transport=transport), []
    managers = [shop.manager(), shop.manager()]
    for number, tm in enumerate(managers):
        tm.handler("mq", shop.orders, exclusive=True)(lambda order, who=number: seen.append((who, order.body)))
    with contextlib.ExitStack() as later:
        with running(managers[0].run):
            wait_for(lambda: has_subscribed(managers[0]))
            later.enter_context(running(managers[1].run))
            wait_for(lambda: has_subscribed(*managers))
            shop.put(*"abcdef")
            wait_for(lambda: len(seen) == 6)
        shop.put("g")
        wait_for(lambda: len(seen) == 7)
    assert seen == [*((0, body) for body in "abcdef"), (1, "g")]


TARGETS = pytest.mark.parametrize(
    ("broker", "transport"), [("classic6", "stomp"), ("classic6", "openwire"), ("artemis", "openwire")]
)


@TARGETS
def test_a_worker_in_a_slow_job_holds_no_other(make_shop, shared_brokers, broker, transport):
    shop, seen = make_shop("sqlite", transport=transport, broker=shared_brokers.running(broker)), []
    shop.put(*"abcdef")
    slow, other = shop.manager(), shop.manager()
    slow.handler("mq", shop.orders)(lambda order: seen.append(order) or wait_for(lambda: len(seen) == 6))
    other.handler("mq", shop.orders)(seen.append)
    with running(slow.run):
        wait_for(lambda: seen)
        with running(other.run):
            wait_for(lambda: len(seen) == 6, 20)
    assert not any(each.redelivered for each in seen)


@TARGETS
def test_a_quick_handler_fetches_ahead_unseen_and_gives_back_when_it_turns_slow(
    make_shop, shared_brokers, broker, transport
):
    shop = make_shop("sqlite", transport=transport, broker=shared_brokers.running(broker))
    shop.put(*map(str, range(80)))
    tm, seen, looked = shop.manager(), [], collections.deque()
    with pyxams.connect(shop.target.url) as connection:

        @tm.handler("mq", shop.orders)
        def look(order):
            seen.append(order)
            if order.body in ("50", "51"):
                with connection.session() as rival:
                    looked.append(rival.consumer(shop.orders, prefetch=1).wait(1.2))

        with running(tm.run):
            wait_for(lambda: len(seen) == 80)
    assert list(looked) == [False, True]
    assert [(each.body, each.redelivered) for each in seen[:51]] == [(str(number), False) for number in range(51)]


@pytest.mark.parametrize("stuck", ["in Python", "in a statement"])
def test_past_the_grace_time_a_transaction_rolls_back_and_can_do_no_more(make_shop, stuck):
    shop, inside, go_on, errors = make_shop(), threading.Event(), threading.Event(), []
    shop.put()
    tm = shop.open()

    @tm.handler("mq", shop.orders, redelivery=policy(shop, 0))
    def bill(order):
        handle(tm, order.body, shop.invoices)
        inside.set()
        with contextlib.suppress(Exception):
            tm.connection("db").execute("select pg_sleep(%s)", [100 * (stuck == "in a statement")])
        go_on.wait(60)
        with pytest.raises(pyxams.Error) as raised, tm.transaction():
            handle(tm, "late", shop.invoices)
        errors.append(raised.value)

    with running(tm.run, grace=0.3):
        assert inside.wait(30)
        time.sleep(0.1)
    assert outside.bodies(shop.target.broker, shop.orders) == ["one"]
    go_on.set()
    wait_for(lambda: errors)
    assert (shop.settled(), dead(shop)) == ({**UNTOUCHED, "orders": []}, {})


def test_one_that_is_in_a_callback_at_the_grace_time_does_not_commit_later(make_shop):
    shop, inside, statuses = make_shop("sqlite"), threading.Event(), []
    shop.put()
    tm = shop.open()

    @tm.handler("mq", shop.orders, redelivery=policy(shop, 0))
    def bill(order):
        handle(tm, order.body, shop.invoices)
        tm.current().before_completion(lambda: inside.set() or time.sleep(1.5))
        tm.current().after_completion(statuses.append)

    with running(tm.run, grace=0.1):
        assert inside.wait(30)
    assert (wait_for(lambda: statuses), shop.settled(), dead(shop)) == (["rolled-back"], UNTOUCHED, {})


THREADS = """
import threading, time
tm = pyxams.TransactionManager("shop", {"mq": url}, log=log)
def bill(order):
    print("began")
    time.sleep(1)
    tm.session("mq").send(invoices, order.body)
tm.handler("mq", orders)(bill)
"""


@pytest.mark.parametrize(
    ("program", "status"),
    [
        ("with tm:\n t = threading.Thread(target=tm.consume, args=('mq', orders, bill)); t.start(); t.join()", 0),
        ("threading.Thread(target=tm.run).start()", 0),
        ("threading.Thread(target=tm.run).start(); time.sleep(100)", -signal.SIGTERM),
    ],
    ids=["joined", "left running", "beside a main thread that never ends"],
)
def test_sigterm_lets_a_transaction_finish_on_any_thread_and_still_ends_the_process(make_shop, spawn, program, status):
    shop = make_shop("sqlite")
    shop.put()
    worker = spawn(THREADS + program, url=shop.target.url, log=shop.log.url, orders=shop.orders, invoices=shop.invoices)
    worker.terminate()
    assert (worker.wait(30), shop.settled()) == (status, {**done(["one"]), "rows": []})


@pytest.mark.parametrize(
    ("setup", "status"),
    [
        ("tm.open()", -signal.SIGTERM),
        ("tm.open(); time.sleep = lambda _: sum(range(10**12))", -signal.SIGTERM),
        ("signal.signal(15, lambda *_: sys.exit(7)); tm.open()", 7),
        ("tm.open(); before = signal.signal(15, lambda *details: (before(*details), sys.exit(7)))", 7),
    ],
    ids=["no handler", "in a call to C", "its own", "one that chains"],
)
def test_with_no_worker_sigterm_does_what_it_would_without_a_manager(spawn, log, setup, status):
    script = (
        f"import signal, time\ntm = pyxams.TransactionManager('shop', {{}}, log=log)\n{setup}\nprint(1)\ntime.sleep(99)"
    )
    program = spawn(script, log=log.url)
    time.sleep(0.1)
    program.terminate()
    assert program.wait(4) == status
