"""The table of whose fault a failure is, row by row, under a worker."""

import collections
import contextlib
import socket
import threading
import time

import psycopg
import pytest

import pyxams
from tests.manager.shop import handle, insert
from tests.manager.working import consuming, dead, done, policy, running
from tests.support import outside
from tests.support.brokers import Target
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

TRANSPORTS = pytest.mark.parametrize("transport", ["stomp", "openwire"])


def numbers(count):
    return [str(number) for number in range(count)]


def gather_dead(shop, count):
    found = {}
    wait_for(lambda: found.update(dead(shop)) or len(found) >= count)
    return found


@TRANSPORTS
def test_a_rejected_message_goes_at_once_and_a_postponed_one_comes_no_nearer(make_shop, transport):
    shop, runs = make_shop("sqlite", transport=transport), collections.defaultdict(list)
    shop.put("reject", "never", "json", "later", "callback", "good")
    tm = shop.open()

    def raise_(error):
        raise error

    def before(order):
        runs[order.body].append(time.monotonic())
        insert(tm.connection("db"), "undone") if order.body in ("reject", "never") else None
        {
            "reject": lambda: raise_(pyxams.Reject("no")),
            "never": lambda: {}["no"],
            "json": order.json,
            "later": lambda: len(runs["later"]) < 4 and raise_(pyxams.Retry(after=0.3)),
            "callback": lambda: tm.current().before_completion(lambda: raise_(pyxams.Reject("late"))),
        }.get(order.body, bool)()

    with consuming(shop, tm, before, redelivery=policy(shop, 1, never_retry=(LookupError,))):
        wait_for(lambda: len(shop.rows()) == 2)
    rejected = dict.fromkeys(("reject", "json", "callback"), "pyxams.Reject")
    assert (shop.settled(), dead(shop)) == (done(["good", "later"]), {**rejected, "never": "KeyError"})
    later = runs.pop("later")
    assert {len(each) for each in runs.values()} == {1}
    assert later[3] - later[0] >= 0.9 and runs["good"][0] < later[-1]


def test_a_postponed_message_keeps_its_wait_through_a_reconnection(make_shop):
    shop, runs = make_shop("sqlite"), []
    shop.put()

    def before(order):
        runs.append(time.monotonic())
        if len(runs) == 1:
            threading.Timer(0.2, proxy.cut_all).start()
            raise pyxams.Retry(after=2)

    proxy = Proxy(shop.target.broker.stomp_port)
    with proxy, shop.open({"mq": proxy.url_for(shop.target.url)}) as tm, consuming(shop, tm, before):
        wait_for(shop.rows)
    assert runs[1] - runs[0] >= 2


def test_a_block_of_the_manager_rejects_too(make_shop):
    shop = make_shop()
    shop.put()
    tm = shop.open({"mq": {"url": shop.target.url, "redelivery": policy(shop, 5)}})
    orders = tm.session("mq").consumer(shop.orders)
    with pytest.raises(pyxams.Reject), tm.transaction():
        orders.receive(timeout=20).json()
    assert dead(shop) == {"one": "pyxams.Reject"}


@TRANSPORTS
@pytest.mark.parametrize("options", [{}, {"concurrency": 4}, {"batch_size": 10}], ids=str)
def test_while_every_message_fails_one_is_tried_at_a_time_and_none_is_counted(make_shop, transport, options):
    shop, back, tries = make_shop("sqlite", transport=transport), threading.Event(), []
    shop.put(*numbers(60))

    def before(order):
        tries.append(time.monotonic())
        if not back.is_set():
            raise ConnectionRefusedError("the tax service is restarting")

    with consuming(shop, shop.open(), before, redelivery=policy(shop, 3, delay=0.2), **options):
        wait_for(lambda: len(tries) > 24)
        back.set()
        wait_for(lambda: len(shop.rows()) == 60)
    assert (shop.settled(), dead(shop)) == (done(numbers(60)), {})
    assert tries[24] - tries[21] > 0.2


@TRANSPORTS
def test_a_queue_of_bad_messages_drains_when_the_stated_time_is_over(make_shop, transport):
    shop = make_shop("sqlite", transport=transport)
    shop.put(*numbers(150))
    with consuming(shop, shop.open(), lambda order: 1 / 0, redelivery=policy(shop, 2, outage=1), concurrency=2):
        assert gather_dead(shop, 150) == dict.fromkeys(numbers(150), "ZeroDivisionError")


def test_good_messages_get_past_a_run_of_bad_ones_and_a_group_keeps_its_order(make_shop):
    shop, seen = make_shop("sqlite", transport="openwire"), []
    shop.put(*(f"bad {number}" for number in range(8)))
    outside.put(shop.target.broker, shop.orders, ["first", "second"], JMSXGroupID="g")
    shop.put("good")

    def before(order):
        seen.append(order.body)
        assert not order.body.startswith("bad") and ("good" in seen or order.body != "first")

    with consuming(shop, shop.open(), before, redelivery=policy(shop, 6, delay=0.2), prefetch=1):
        wait_for(lambda: len(shop.rows()) == 3)
    assert [body for (body,) in shop.db.query("select body from invoices")] == ["good", "first", "second"]


@pytest.mark.parametrize(
    ("db", "transport"), [("postgresql", "openwire"), ("postgresql_stock", "stomp"), ("postgresql_stock", "openwire")]
)
def test_serialization_failures_count_for_nothing_wherever_they_come(make_shop, db, transport):
    shop = make_shop(db, transport=transport)
    shop.db.query(f"alter database {shop.db.name} set default_transaction_isolation = serializable")
    shop.put(*numbers(40))
    tm, runs = shop.open(), []

    def before(order):
        runs.append(order)
        tm.connection("db").execute("select count(*) from invoices")
        time.sleep(0.005)

    with consuming(shop, tm, before, redelivery=policy(shop, 0), concurrency=4):
        wait_for(lambda: len(shop.rows()) == 40, 60)
    assert (shop.settled(), dead(shop), len(runs) > 40) == (done(numbers(40)), {}, True)


@pytest.mark.parametrize("db", ["postgresql", "mariadb", "mysql"])
def test_a_deadlock_counts_for_nothing_even_if_the_handler_makes_a_reject_of_it(make_shop, db):
    shop, meeting, runs = make_shop(db), threading.Barrier(2), []
    shop.db.query("create table accounts (id int primary key, n int)")
    shop.db.query("insert into accounts values (1, 0), (2, 0)")
    shop.put("12", "21")
    tm = shop.open()

    def before(order):
        runs.append(order)
        for step, account in enumerate(order.body):
            if step and not order.redelivered:
                meeting.wait(20)
            try:
                tm.connection("db").cursor().execute(f"update accounts set n = n + 1 where id = {account}")
            except Exception:
                raise pyxams.Reject("it failed") from None

    with consuming(shop, tm, before, redelivery=policy(shop, 0), concurrency=2):
        wait_for(lambda: len(shop.rows()) == 2)
    assert (len(runs) > 2, dead(shop), shop.db.query("select n from accounts")) == (True, {}, [(2,), (2,)])


@pytest.mark.parametrize("db", ["postgresql", "mysql"])
def test_a_database_that_turns_read_only_counts_for_nothing(make_shop, db):
    shop, runs = make_shop(db), []

    def read_only(on):
        if db == "mysql":
            shop.db.query(f"set global super_read_only = {on}")
            shop.db.query(f"set global read_only = {on}")
        else:
            shop.db.server.configure("default_transaction_read_only", on)

    with consuming(shop, shop.open(), runs.append, redelivery=policy(shop, 0)):
        shop.put("before")
        wait_for(lambda: shop.rows() and not shop.db.prepared())
        try:
            read_only("on")
            shop.put("during")
            wait_for(lambda: len(runs) > 4)
        finally:
            read_only("off")
        wait_for(lambda: len(shop.rows()) == 2)
    assert dead(shop) == {}


def test_a_write_in_a_transaction_that_the_handler_made_read_only_is_its_own_fault(make_shop):
    shop = make_shop()
    shop.put()
    tm = shop.open()
    before = lambda order: tm.connection("db").execute("set transaction read only")  # noqa: E731
    with consuming(shop, tm, before, redelivery=policy(shop, 1)):
        assert gather_dead(shop, 1) == {"one": "psycopg.errors.ReadOnlySqlTransaction"}


def test_a_full_database_counts_for_nothing(make_shop):
    shop, runs = make_shop("sqlite"), []
    shop.put()
    tm = shop.open()

    def before(order):
        runs.append(order)
        tm.connection("db").execute(f"pragma max_page_count = {1 if len(runs) < 4 else 100_000}")
        tm.connection("db").execute("create table scans as select zeroblob(100000) as page")

    with consuming(shop, tm, before, redelivery=policy(shop, 0)):
        wait_for(shop.rows)
    assert (len(runs), dead(shop)) == (4, {})


def test_a_hook_that_cannot_connect_counts_for_nothing(make_shop):
    shop, runs = make_shop(), []
    shop.put()

    def connect(open_connection):
        if len(runs) < 3:
            raise RuntimeError("no token")
        return open_connection()

    tm = shop.open({"db": {"url": shop.db.url, "connect": connect}})
    with consuming(shop, tm, runs.append, redelivery=policy(shop, 0)):
        wait_for(shop.rows)
    assert dead(shop) == {}


@pytest.mark.parametrize("db", ["postgresql", "mysql"])
def test_the_lock_of_a_branch_in_doubt_counts_for_nothing_and_a_slow_statement_does(make_shop, db):
    shop, runs = make_shop(db), []
    shop.db.query("create table accounts as select 0 as n")
    begin, prepare, finish = {
        "postgresql": (["begin", "lock accounts"], ["prepare transaction '1_eA==_'"], "rollback prepared '1_eA==_'"),
        "mysql": (["xa start 'x'", "update accounts set n = 1"], ["xa end 'x'", "xa prepare 'x'"], "xa rollback 'x'"),
    }[db]
    with shop.db.connect() as rival:
        for sql in (*begin, *prepare):
            rival.cursor().execute(sql)
    shop.put()
    tm = shop.open()

    def before(order):
        runs.append(order)
        slow = "select pg_sleep(5)" if db == "postgresql" else "update accounts set n = sleep(5)"
        tm.connection("db").cursor().execute(slow if order.body == "slow" else "update accounts set n = 2")

    with consuming(shop, tm, before, redelivery=policy(shop, 0), timeout=0.5):
        wait_for(lambda: len(runs) > 2)
        shop.db.query(finish)
        wait_for(shop.rows)
        shop.put("slow")
        assert list(gather_dead(shop, 1)) == ["slow"]


FULL = """<address-settings><address-setting match="shop.#"><address-full-policy>FAIL</address-full-policy>
<max-size-bytes>-1</max-size-bytes><max-size-messages>3</max-size-messages></address-setting></address-settings>"""


def test_a_full_address_counts_for_nothing(make_shop, module_profile):
    broker = module_profile("artemis-created", artemis=FULL)
    shop, runs, sent = make_shop("sqlite", transport="openwire", broker=broker), [], []
    shop.orders = shop.orders.replace("shop.", "in.")
    shop.put(*numbers(8))
    with consuming(shop, shop.open(), runs.append, redelivery=policy(shop, 0)):
        wait_for(lambda: len(runs) > len(shop.rows()) + 3)
        with pyxams.connect(broker.url) as connection:
            invoices = connection.session(transacted=False).consumer(shop.invoices)
            sent = [invoices.receive(timeout=30).body for _ in range(8)]
    assert (sorted(sent), dead(shop)) == (numbers(8), {})


def test_a_server_that_is_only_silent_is_not_taken_for_hanging_up(make_shop):
    shop, runs = make_shop(), []
    shop.at_the_vote("perform pg_sleep(1); raise exception 'late'")
    shop.put()
    tm = shop.open({"db": {"url": shop.db.url, "timeout": 0.2}})

    def before(order):
        runs.append(order)
        if len(runs) == 7:
            shop.db.query("drop trigger vote on invoices")

    with consuming(shop, tm, before, redelivery=policy(shop, 0)):
        wait_for(shop.rows, 60)
    assert dead(shop) == {}


HANG_UPS = {
    "terminated": lambda tm: tm.connection("db").execute("select pg_terminate_backend(pg_backend_pid())"),
    "idle": lambda tm: (
        tm.connection("db").execute("set local idle_in_transaction_session_timeout = 50"),
        time.sleep(0.2),
    ),
    "at the vote": lambda tm: insert(tm.connection("db"), "fatal"),
    "closed": lambda tm: tm.connection("db").pgconn.finish(),
    "session": lambda tm: tm.session("mq").close(),
}


@pytest.mark.parametrize(
    ("how", "db", "transport"),
    [
        *((how, "postgresql", "openwire") for how in HANG_UPS),
        ("at the vote", "postgresql_stock", "stomp"),
        ("session", "postgresql_stock", "stomp"),
    ],
)
def test_a_message_that_ends_a_connection_is_dead_lettered_after_five_and_no_other(make_shop, how, db, transport):
    shop, runs = make_shop(db, transport=transport), []
    shop.at_the_vote("perform pg_terminate_backend(pg_backend_pid()); perform pg_sleep(1)", "fatal")
    shop.put("a", "killer", "b", "c")
    tm = shop.open()

    def before(order):
        if order.body == "killer":
            runs.append(order)
            with contextlib.suppress(psycopg.Error):
                HANG_UPS[how](tm)

    with consuming(shop, tm, before, redelivery=policy(shop, 0)):
        assert gather_dead(shop, 1) == {"killer": "ConnectionLost"}
        wait_for(lambda: len(shop.rows()) == 3)
    assert (len(runs), shop.settled(), shop.log.query("select * from pyxams_attempts")) == (5, done("abc"), [])


def test_a_message_whose_statement_makes_mariadb_hang_up_is_dead_lettered(make_shop):
    shop = make_shop("mariadb")
    shop.put("killer", "good")
    tm, [(most,)] = shop.open(), shop.db.query("select @@max_allowed_packet")

    def before(order):
        tm.connection("db").cursor().execute(f"select '{'x' * (most + 10) * (order.body == 'killer')}'")

    with consuming(shop, tm, before, redelivery=policy(shop, 0)):
        assert gather_dead(shop, 1) == {"killer": "ConnectionLost"}
    assert shop.settled() == done(["good"])


def test_a_message_whose_output_makes_the_broker_hang_up_is_dead_lettered(make_shop, new_variant):
    shop = make_shop("sqlite", broker=new_variant(max_frame_size=100_000))
    shop.put("a", "killer", "b")
    tm = shop.open()

    def before(order):
        if order.body == "killer":
            tm.session("mq").send(shop.invoices, "x" * 200_000)

    with consuming(shop, tm, before, redelivery=policy(shop, 0), concurrency=2):
        assert list(gather_dead(shop, 1)) == ["killer"]
        wait_for(lambda: len(shop.rows()) == 2)
    assert shop.settled() == done("ab")


@pytest.mark.parametrize("name", ["classic6-stomp", "classic6-openwire", "artemis-openwire"])
def test_a_list_is_one_call_and_its_bad_message_fails_alone(make_shop, shared_brokers, name):
    target = Target(name, shared_brokers.running(name.partition("-")[0]))
    shop, calls = make_shop("sqlite", transport=name.partition("-")[2], broker=target.broker), []
    shop.put(*numbers(7), "bad", *numbers(40)[7:])
    tm = shop.manager()

    @tm.handler("mq", shop.orders, batch_size=10, as_list=True, redelivery=policy(shop, 3))
    def store(orders):
        calls.append([each.body for each in orders])
        time.sleep(0.05)
        for order in orders:
            handle(tm, str(order.json()), shop.invoices)

    with running(tm.run):
        wait_for(lambda: len(shop.rows()) == 40)
    assert (shop.settled(), dead(shop)) == (done(numbers(40)), {"bad": "pyxams.Reject"})
    assert max(map(len, calls)) == 10 and calls.count(["bad"]) == 1


@TRANSPORTS
@pytest.mark.parametrize("prefetch", [1, 100])
def test_a_run_of_bad_messages_does_not_slow_the_good_ones_behind_it_again_and_again(make_shop, transport, prefetch):
    shop, runs = make_shop("sqlite", transport=transport), []
    shop.put(*(f"bad {number}" for number in range(12)), *numbers(30))

    def before(order):
        runs.append(order.body)
        int(order.body)

    with consuming(shop, shop.open(), before, redelivery=policy(shop, 6, delay=0.5), prefetch=prefetch):
        wait_for(lambda: len(shop.rows()) == 30)
    assert runs.index("29") - runs.index("0") < 4 * 30


@TRANSPORTS
@pytest.mark.parametrize(("count", "after"), [(30, 0.05), (1, 0)])
def test_postponed_messages_never_keep_out_the_one_that_they_wait_for(make_shop, transport, count, after):
    shop, rates = make_shop("sqlite", transport=transport), threading.Event()
    shop.put(*numbers(count), "rates")

    def before(order):
        if order.body == "rates":
            rates.set()
        elif not rates.wait(0.01):
            raise pyxams.Retry(after=after)

    with consuming(shop, shop.open(), before, prefetch=1):
        wait_for(lambda: len(shop.rows()) == count + 1)
    assert shop.settled() == done([*numbers(count), "rates"])


def test_a_server_that_only_some_messages_need_holds_up_no_others(make_shop):
    shop, back = make_shop("sqlite"), threading.Event()
    shop.put("tenant", "good")

    def before(order):
        if order.body == "tenant" and not back.is_set():
            psycopg.connect(host="127.0.0.1", port=closed.getsockname()[1])

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with consuming(shop, shop.open(), before, redelivery=policy(shop, 0)):
            assert wait_for(shop.rows) == ["good"]
            back.set()
            wait_for(lambda: len(shop.rows()) == 2)
    assert dead(shop) == {}


def test_a_message_that_its_handler_has_committed_is_no_failure(make_shop, caplog):
    shop = make_shop("sqlite")
    shop.put(*numbers(10))
    tm = shop.open()

    def bill(order):
        handle(tm, order.body, shop.invoices)
        tm.current().commit()

    with consuming(shop, tm, handler=bill):
        wait_for(lambda: len(shop.rows()) == 10)
    assert shop.settled() == done(numbers(10)) and "failed in a row" not in caplog.text


def test_a_verdict_that_is_returned_counts_as_raised_and_no_password_is_logged(make_shop, caplog):
    shop = make_shop("sqlite")
    shop.put("returned", "raised")
    tm = shop.open()

    def bill(order):
        handle(tm, order.body, shop.invoices)
        if order.body == "raised":
            raise OSError("cannot reach postgresql://shop:hunter2@db")
        return pyxams.Reject("no")

    with consuming(shop, tm, handler=bill, redelivery=policy(shop, 0)):
        assert gather_dead(shop, 2) == {"returned": "pyxams.Reject", "raised": "OSError"}
    assert shop.rows() == [] and "OSError: cannot reach" in caplog.text and "hunter2" not in caplog.text
