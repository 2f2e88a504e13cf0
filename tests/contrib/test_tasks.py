"""What each delivery of an exactly-once task does, whichever way the task ends."""

import concurrent.futures
import contextlib
import datetime
import decimal
import signal
import sqlite3
import threading
import time
import unittest.mock

import pytest
from celery import Task, chord, group
from celery.exceptions import Reject, SoftTimeLimitExceeded
from sqlalchemy import text
from sqlalchemy.orm import Session

import pyxams
from pyxams.contrib.celery import ExactlyOnceTask, _run
from pyxams.contrib.celery._home import Home
from pyxams.contrib.celery._table import KINDS
from pyxams.contrib.sqlalchemy import create_engine
from tests.contrib.celery_kit import close_app
from tests.contrib.deliveries import Office, once
from tests.manager.shop import insert
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

NOTHING = ([], [], [])
on_each = pytest.mark.parametrize(
    "office", ["sqlite", "postgresql", "postgresql_stock", "mysql", "mariadb"], indirect=True
)
on_postgresql = pytest.mark.parametrize("office", ["postgresql_stock"], indirect=True)


@pytest.fixture
def office(request, make_shop):
    db = getattr(request, "param", "sqlite")
    shop = make_shop(db, transport="stomp" if db in ("postgresql", "mariadb") else "openwire")
    office = Office(shop, shop.manager())
    yield office
    close_app(office.app)
    _run._outage.end()


def is_requeued(delivery):
    return delivery[0] == "REJECTED" and delivery[1].requeue


@on_each
def test_a_second_delivery_does_nothing_and_gives_the_first_result(office):
    result = {"total": decimal.Decimal("1.10"), "text": "é'\\?%s\0", "at": datetime.datetime(2020, 1, 2)}

    @office.task
    def bill(self, body):
        office.bill(body)
        return result if body == "a" else None

    odd = "é'\\?%s\0" * 99
    for _ in range(2):
        assert office.deliver(bill, "a", id=odd) == ("SUCCESS", result)
        assert office.deliver(bill, "b") == ("SUCCESS", None)
    assert (office.runs, office.effects(), office.outcomes()) == (["a", "b"], once("a", "b"), ["done", "done"])


@on_each
def test_a_delivery_beside_a_running_one_never_runs(office):
    inside, release = threading.Event(), threading.Event()

    @office.task
    def bill(self):
        office.bill("a")
        inside.set()
        assert release.wait(30)
        return "first"

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        first = threads.submit(office.deliver, bill)
        assert inside.wait(30)
        second = threads.submit(office.deliver, bill)
        concurrent.futures.wait([second], 0.3)
        release.set()
        assert first.result() == ("SUCCESS", "first")
        assert second.result() == first.result() or is_requeued(second.result())
    assert office.deliver(bill) == ("SUCCESS", "first")
    assert (office.runs, office.effects()) == (["a"], once("a"))


@on_each
def test_a_failure_has_no_effects_and_is_final(office):
    @office.task
    def bill(self):
        office.bill("a")
        if len(office.runs) == 1:
            raise KeyError({"at": ["postgresql://ann:hunter22@db", object()]}, {"total": [7.5]})

    first, again = office.deliver(bill), office.deliver(bill, again=True)
    assert (first[0], again[0], type(again[1]), again[1].args[1]) == ("FAILURE", "FAILURE", KeyError, {"total": [7.5]})
    assert (office.runs, office.effects(), office.outcomes()) == (["a"], NOTHING, ["failed"])
    assert "hunter22" not in str(office.shop.db.query("select * from pyxams_tasks"))


@pytest.mark.parametrize("how", ["raised", "automatic", "quiet"])
def test_a_retry_is_sent_once_with_its_countdown(office, how):
    @office.task(autoretry_for=(KeyError,), default_retry_delay=60)
    def bill(self):
        office.bill(f"try {self.request.retries}")
        if not self.request.retries:
            if how == "automatic":
                raise KeyError
            self.retry(countdown=60, throw=how == "raised")

    assert [office.deliver(bill)[0] for _ in range(2)] == (["SUCCESS"] * 2 if how == "quiet" else ["RETRY", "IGNORED"])
    [headers] = [headers for name, _, headers, _ in office.sent() if name == bill.name]
    assert (headers["id"], headers["retries"]) == (f"{office.shop.name}-one", 1)
    assert 30 < datetime.datetime.fromisoformat(headers["eta"]).timestamp() - time.time() <= 60
    assert [office.deliver(bill, retries=1)[0] for _ in range(2)] == ["SUCCESS", "SUCCESS"]
    assert office.shop.rows() == ["try 0"] * (how == "quiet") + ["try 1"]


def test_the_last_retry_and_one_that_cannot_be_sent_are_failures(office):
    @office.task(max_retries=1)
    def bill(self, arguments):
        office.bill("a")
        self.retry(arguments, exc=KeyError("late"))

    assert repr(office.deliver(bill, [1], retries=1)) == "('FAILURE', KeyError('late'))"
    assert "EncodeError" in repr(office.deliver(bill, [object()]))
    assert (office.effects(), office.outcomes()) == (NOTHING, ["failed", "failed"])


def test_links_and_the_rest_of_a_chain_are_sent_once_and_only_on_success(office):
    @office.task
    def bill(self, number):
        if number == 2:
            self.request.chain = None
        return 10 // number

    step = office.follow_up.s
    for number in (1, 1, 0, 2):
        office.deliver(bill, number, id=str(number), callbacks=[step("link")], chain=[step("third"), step("second")])
    link, second, stopped = office.sent()
    assert (link[1], second[1], stopped[1]) == ([10, "link"], [10, "second"], [5, "link"])
    assert [each["args"] for each in second[3]["chain"]] == [["third"]]
    assert second[2]["parent_id"] == f"{office.shop.name}-1"


def test_a_group_or_a_chord_that_a_task_sends_goes_with_its_transaction(office):
    step = office.follow_up.s

    @office.task
    def spread(self, fail):
        group(step("a"), step("b")).delay()
        chord([step("c"), step("d")])(step())
        return 1 / (not fail)

    assert [office.deliver(spread, fail, id=str(fail))[0] for fail in (1, 0, 0)] == ["FAILURE", "SUCCESS", "SUCCESS"]
    assert [arguments for _, arguments, *_ in office.sent()] == [["a"], ["b"], ["c"], ["d"]]


def test_a_replacement_is_sent_once_with_the_rows_and_is_not_taken_for_its_original(office):
    @office.task
    def bill(self, body):
        insert(office.tm.connection("db"), body)
        if body == "a":
            self.replace(self.s("b"))

    assert [office.deliver(bill, "a")[0] for _ in range(2)] == ["IGNORED", "IGNORED"]
    [(_, arguments, headers, _)] = office.sent()
    assert headers["id"] == f"{office.shop.name}-one"
    assert office.deliver(bill, *arguments, replaced_task_nesting=headers["replaced_task_nesting"])[0] == "SUCCESS"
    assert office.shop.rows() == ["a", "b"]


def test_a_reject_leaves_no_row_so_the_task_can_come_again(office):
    @office.task
    def bill(self):
        office.bill("a")
        if len(office.runs) == 1:
            raise Reject("not yet", requeue=True)

    assert is_requeued(office.deliver(bill))
    assert (office.deliver(bill, again=True)[0], office.effects()) == ("SUCCESS", once("a"))


def swallow_an_error(tm):
    with contextlib.suppress(Exception):
        tm.connection("db").execute("select * from missing")


async def never_runs():
    pass


@pytest.mark.parametrize(
    ("misdeed", "said"),
    [
        (pyxams.TransactionManager.commit, "commits by returning"),
        (pyxams.TransactionManager.rollback, "ended before its task"),
        (pyxams.TransactionManager.set_rollback_only, "rollback-only"),
        (lambda tm: tm.begin(nested=True) and None, "left a child open"),
        (swallow_an_error, "missing"),
        (lambda tm: never_runs(), "awaitable"),
        (lambda tm: object(), "not JSON serializable"),
    ],
)
def test_success_is_reported_only_with_a_commit(office, misdeed, said):
    @office.task
    def bill(self):
        office.bill("a")
        return misdeed(office.tm)

    state, error = office.deliver(bill)
    assert (state, said in str(error)) == ("FAILURE", True)
    assert (office.effects(), office.outcomes(), office.tm.current()) == (NOTHING, ["failed"], None)


def test_a_result_that_nobody_wants_need_not_be_storable(office):
    bill = office.task(lambda self: office.bill("a") or object(), ignore_result=True)
    assert (office.deliver(bill)[0], office.deliver(bill), office.effects()) == (
        "SUCCESS",
        ("SUCCESS", None),
        once("a"),
    )


def test_pickled_results_come_back_as_they_were(office):
    office.app.conf.update(result_serializer="pickle", result_accept_content=["pickle"])
    bill = office.task(lambda self: office.bill("a") or {(1, b"\xff")})
    assert office.deliver(bill) == office.deliver(bill) == ("SUCCESS", {(1, b"\xff")})


@pytest.mark.parametrize("office", ["sqlite", "postgresql_stock", "mariadb"], indirect=True)
def test_a_soft_time_limit_is_a_failure_even_in_a_statement(office):
    wait = {"postgresql": "select pg_sleep(100)", "mysql": "select sleep(1)"}.get(office.shop.db.url.partition(":")[0])

    def strike(*_):
        raise SoftTimeLimitExceeded

    @office.task
    def bill(self):
        office.bill("a")
        threading.Timer(0.1, signal.pthread_kill, [threading.get_ident(), signal.SIGUSR1]).start()
        office.tm.connection("db").cursor().execute(wait) if wait else time.sleep(30)

    before = signal.signal(signal.SIGUSR1, strike)
    try:
        state, error = office.deliver(bill)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert (state, type(error), office.effects()) == ("FAILURE", SoftTimeLimitExceeded, NOTHING)


@pytest.mark.parametrize("before", [0, 0.95])
def test_nothing_commits_in_the_last_tenth_of_a_hard_time_limit(office, before):
    slow_start = {"before_start": lambda *_: time.sleep(before), "time_limit": 100}
    bill = office.task(lambda self: office.bill("a") or time.sleep(0.95 - before), **slow_start)
    state, error = office.deliver(bill, timelimit=[1, None])
    assert (state, "time limit" in str(error), office.effects()) == ("FAILURE", True, NOTHING)


def test_the_pause_before_a_task_goes_back_ends_before_its_time_limit(office, monkeypatch):
    monkeypatch.setattr(_run._outage, "_first", 3600)
    monkeypatch.setattr(_run._outage, "_longest", 3600)
    office.tm.open().begin()
    assert is_requeued(office.deliver(office.task(lambda self: None, time_limit=0.2)))


def test_the_trouble_of_a_server_outside_the_transaction_is_the_tasks_own(office):
    @office.task
    def bill(self, mode):
        office.bill("a")
        with contextlib.closing(sqlite3.connect(f"file:{office.shop.db.path}?mode={mode}", 0, uri=True)) as other:
            insert(other, "b")

    for mode, said in (("ro", "readonly"), ("rw", "locked")):
        state, error = office.deliver(bill, mode, id=mode)
        assert (state, said in str(error)) == ("FAILURE", True)
    assert office.effects() == NOTHING


def test_a_result_backend_that_is_down_makes_no_failure_of_a_commit(office, monkeypatch):
    bill, backend = office.task(lambda self: office.bill("a") or "done"), office.app.backend
    counted = []
    monkeypatch.setattr(backend, "on_chord_part_return", lambda request, *outcome: counted.append(outcome))
    with monkeypatch.context() as patch:
        patch.setattr(backend, "set", unittest.mock.Mock(side_effect=ConnectionResetError))
        assert is_requeued(office.deliver(bill, chord={"task": "body"}))
    assert office.deliver(bill, chord={"task": "body"}) == ("SUCCESS", "done")
    assert (bill.AsyncResult(f"{office.shop.name}-one").result, counted) == ("done", [("SUCCESS", "done")])
    assert office.effects() == once("a")


def test_a_stored_result_that_cannot_be_read_does_not_bring_its_task_back(office, caplog):
    bill = office.task(lambda self: office.bill("a") or {"__type__": "Gone", "__value__": 1}, ignore_result=True)
    assert [office.deliver(bill)[0] for _ in range(2)] == ["SUCCESS", "IGNORED"]
    assert ("cannot be read" in caplog.text, office.effects()) == (True, once("a"))


def test_an_exactly_once_errback_takes_effect_once(office):
    @office.task(bind=False)
    def refund(request, error, traceback, body):
        insert(office.tm.connection("db"), body)

    @office.app.task(shared=False, lazy=False)
    def queued(id):
        pass

    bill = office.task(lambda self: 1 / 0)
    for id in ("one", "one", "two"):
        assert office.deliver(bill, id=id, errbacks=[refund.s("a"), refund.s("b"), queued.s()])[0] == "FAILURE"
    first, again, other = (headers["id"] for _, _, headers, _ in office.sent())
    assert (office.shop.rows(), first == again != other) == (["a", "a", "b", "b"], True)


@on_postgresql
@pytest.mark.parametrize("trouble", ["deadlock", "cut before", "cut after", "down"])
def test_a_servers_trouble_is_no_failure(office, trouble):
    with Proxy(office.shop.db.server.port) as proxy:
        office.tm = office.shop.open({"db": f"{proxy.url_for(office.shop.db.url)}?sslmode=disable"})

        @office.task
        def bill(self):
            insert(office.tm.connection("db"), "a")
            office.runs.append("a")
            if trouble == "deadlock" and len(office.runs) == 1:
                office.tm.connection("db").execute("do $$ begin raise deadlock_detected; end $$")
            return "done"

        if trouble == "down":
            proxy.refuse()
            proxy.cut_all()
        elif trouble != "deadlock":
            proxy.cut(lambda chunk: office.runs and b"COMMIT" in chunk, "before" if "before" in trouble else "answered")
        assert is_requeued(office.deliver(bill))
        proxy.accept()
        assert wait_for(lambda: office.deliver(bill, again=True) == ("SUCCESS", "done"))
        assert (office.shop.rows(), len(office.runs)) == (["a"], 1 if trouble in ("down", "cut after") else 2)
        office.tm.close()


@on_postgresql
@pytest.mark.parametrize("deed", ["exit", "hang up"])
def test_a_task_that_takes_its_process_or_connection_with_it_goes_to_the_dead_letters(office, deed, monkeypatch):
    monkeypatch.setattr(_run._outage, "ride_out", lambda _: None)

    @office.task
    def bill(self):
        office.bill("a")
        if len(office.runs) > 6:
            return
        if deed == "exit":
            raise SystemExit
        office.tm.connection("db").execute("select pg_terminate_backend(pg_backend_pid())")

    while len(office.runs) < 6:
        with contextlib.suppress(SystemExit):
            assert is_requeued(office.deliver(bill, again=bool(office.runs)))
    state, reject = office.deliver(bill, again=True)
    assert (state, reject.requeue, "5 times" in reject.reason, office.outcomes()) == ("REJECTED", False, True, [])
    # As after `pyxams dead retry`.
    assert wait_for(lambda: office.deliver(bill, again=True)[0] == "SUCCESS")
    assert office.effects() == once("a")


@pytest.mark.parametrize("office", ["sqlite", "postgresql"], indirect=True)
def test_sqlalchemy_works_in_the_tasks_transaction(office):
    engine = create_engine(office.tm, "db")

    @office.task
    def bill(self, body):
        with Session(engine) as session, session.begin():
            session.execute(text("insert into invoices values (:body)"), {"body": body})
        office.follow_up.delay(body)
        return 1 / (body == "a")

    assert [office.deliver(bill, body, id=body)[0] for body in "aab"] == ["SUCCESS", "SUCCESS", "FAILURE"]
    assert office.effects() == (["a"], [], [("follow_up", ["a"])])


def test_a_call_of_ones_own_does_not_get_round_the_transaction(office):
    class InContext(Task):
        def __call__(self, *arguments):
            return self.run(*arguments)

    class Passing(ExactlyOnceTask):
        def __call__(self, *arguments):
            return super().__call__(*arguments)

    bases = {"a": (InContext, ExactlyOnceTask), "b": (ExactlyOnceTask, InContext), "c": (Passing,)}
    for body, each in bases.items():
        bill = office.task(lambda self, body: office.bill(body), name=body, base=type("Base", each, {}))
        assert office.deliver(bill, body) == office.deliver(bill, body) == ("SUCCESS", None)
    assert office.effects() == once("a", "b", "c")


def test_a_plain_call_is_a_transaction_or_a_child_and_an_eager_one_has_its_row(office):
    @office.task
    def bill(self, body):
        office.bill(body)
        if body == "retried" and not self.request.retries:
            self.retry(["c"])
        return 1 / (body != "bad")

    bill("a")
    with office.tm.transaction():
        with pytest.raises(ZeroDivisionError):
            bill("bad")
        assert bill.apply(["b"]).get() == 1
    assert [bill.apply(["retried"], task_id="same").get() for _ in range(2)] == [1, 1]
    assert (office.effects(), office.outcomes()) == (once("a", "b", "c"), ["done"])


def test_a_transaction_that_earlier_code_left_open_is_not_joined(office):
    bill = office.task(lambda self: office.bill("a"))
    office.tm.open().begin()
    assert (is_requeued(office.deliver(bill)), office.runs) == (True, [])


@on_each
def test_rows_are_pruned_after_their_time_and_no_sooner(office, monkeypatch):
    monkeypatch.setattr("pyxams.contrib.celery._table._BATCH", 2)
    bill = office.task(lambda self: None, keep=100)
    for _ in range(6):
        office.deliver(bill, id=None)
    left = [expires - time.time() for (expires,) in office.shop.db.query("select expires from pyxams_tasks") if expires]
    assert len(left) == 6 and all(70 < each <= 101 for each in left)
    [(spared,)] = office.shop.db.query("select max(id) from pyxams_tasks where expires is not null")
    office.shop.db.query(f"update pyxams_tasks set expires = expires - 101 where id <> '{spared}'")
    Home(bill).table().prune()
    assert sorted(each for (each,) in office.shop.db.query("select id from pyxams_tasks")) == sorted([spared, "format"])


@pytest.mark.parametrize(
    "wrong", [{"acks_late": False}, {"reject_on_worker_lost": False}, {"retry_on_worker_lost": True}, {"keep": "7d"}]
)
def test_an_option_that_would_break_it_is_refused_by_name(office, wrong):
    office.app.conf.update(task_acks_late=False, task_reject_on_worker_lost=False)
    assert office.task(lambda self: None, name="right").acks_late
    with pytest.raises(pyxams.UsageError, match=f"task wrong: .*{next(iter(wrong))}"):
        office.task(lambda self: None, name="wrong", **wrong)


def test_the_database_must_be_clear(office, tmp_path):
    two = office.shop.manager({"other": f"sqlite:///{tmp_path}/other"})
    for number, wrong in enumerate(({"manager": two}, {"database": "mq"}, {"manager": lambda: two})):
        with pytest.raises(pyxams.UsageError, match="database=|blocking TransactionManager"):
            office.task(lambda self: None, name=str(number), **wrong)()
    assert office.deliver(office.task(lambda self: 1, manager=two, database="db")) == ("SUCCESS", 1)
    assert office.outcomes() == ["done"]


def test_behind_a_pooler_and_at_the_strictest_level(make_shop, new_pgbouncer):
    shop = make_shop("postgresql_stock", transport="openwire")
    shop.db.query(f"alter database {shop.db.name} set default_transaction_isolation = serializable")
    office = Office(shop, shop.manager({"db": new_pgbouncer(shop.db).url}))
    bill = office.task(lambda self, body: office.bill(body) or body)

    def deliver(body):
        return wait_for(lambda: office.deliver(bill, body, id=body) == ("SUCCESS", body))

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        list(threads.map(deliver, "aaaabbbb"))
    rows, invoices, tasks = office.effects()
    close_app(office.app)
    assert (rows, invoices, sorted(tasks)) == once("a", "b")


@on_postgresql
def test_a_user_who_may_not_make_the_table_is_told_and_can_use_one_that_is_there(office, unique):
    db, user = office.shop.db, unique("user")
    db.query(f"create role {user} login; revoke create on schema public from public")
    db.query(f"grant all on invoices to {user}")
    tm = office.shop.manager({"db": db.url.replace("postgres@", f"{user}@"), "mq": None})
    bill = office.task(lambda self: insert(tm.connection("db"), "a"), manager=tm)
    for sql in (";".join(KINDS["postgresql"].definition), f"grant all on pyxams_tasks to {user}"):
        assert "cannot keep the table pyxams_tasks" in office.deliver(bill)[1].reason
        db.query(sql)
    with office.tm, office.tm.transaction():
        office.bill("first")
    db.query(f"grant all on all tables in schema public to {user}")
    assert (office.deliver(bill)[0], office.shop.rows()) == ("SUCCESS", ["a", "first"])
