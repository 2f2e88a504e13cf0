"""A primary with a synchronous standby, which is promoted."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, Shop, SqliteFile, actions
from tests.manager.working import consuming, policy
from tests.support.brokers import Target
from tests.support.databases import Database
from tests.support.waiting import wait_for

modes = pytest.mark.parametrize("last", [None, "db"], ids=["two-phase", "last-resource"])
WAITING = "select pid from pg_stat_activity where wait_event = 'SyncRep' and query ~ '{}'"


@pytest.fixture
def pair(new_postgresql, classic6, unique, tmp_path):
    with contextlib.ExitStack() as stack:

        def make(slots=50, level="on"):
            primary = new_postgresql(slots)
            log, target = SqliteFile(tmp_path / "log"), Target("classic6-openwire", classic6)
            shop = Shop(unique("shop"), target, Database(primary, "postgres"), log, stack)
            primary.query(f"alter role postgres set synchronous_commit = {level}")
            shop.primary, shop.standby = primary, new_postgresql(slots, copy_of=primary, standby=True)
            shop.replica = Database(shop.standby, "postgres")
            primary.wait_for_standbys()
            shop.put()
            return shop

        yield make


def fail_over(shop):
    shop.primary.kill()
    shop.standby.start()
    shop.standby.promote()
    shop.db, shop.resources["db"] = shop.replica, shop.replica.url


def warm(tm):
    """Have the tables made while the standby is there."""
    with tm.transaction():
        tm.connection("db").execute("select 1")


def bill(shop, tm, *resources):
    with tm.transaction() as transaction:
        shop.work(tm)
        for each in resources:
            transaction.enlist(each)


@pytest.mark.parametrize("slots", [50, 0])
def test_a_connection_made_to_the_standby_votes_properly_after_the_promotion(pair, slots):
    shop, seen = pair(slots), []
    tm = shop.open({"db": shop.replica.url})
    with tm.transaction():
        tm.connection("db").execute("select * from invoices")
        tm.session("mq").send(f"{shop.name}_read", "a standby can be read")
    assert actions(tm.recover()) == [("db", "leave")]
    fail_over(shop)
    if not slots:
        with pytest.raises(pyxams.CannotCommitError, match="prepared transactions are disabled"):
            bill(shop, tm)
    bill(shop, tm, Scripted(prepare=lambda: seen.append(shop.rows())))
    assert (seen, shop.settled()) == ([[]], COMMITTED)


def test_a_worker_waits_for_the_promotion_and_blames_no_message(pair, caplog):
    shop = pair()
    with consuming(shop, shop.open({"db": shop.replica.url}), redelivery=policy(shop, 0)):
        wait_for(lambda: "waiting for a resource" in caplog.text)
        fail_over(shop)
        wait_for(shop.rows)
    assert shop.settled() == COMMITTED


@modes
@pytest.mark.parametrize("level", ["off", "local"])
def test_nothing_is_sent_for_a_row_that_the_standby_lacks(pair, last, level):
    shop = pair(level=level)
    tm = shop.open({"db": {"url": shop.db.url, "timeout": 1}}, last_resource=last)
    warm(tm)
    shop.standby.kill()
    with pytest.raises((pyxams.CannotCommitError, pyxams.OutcomeUnknownError)):
        bill(shop, tm)
    shop.primary.kill()
    tm.close()
    fail_over(shop)
    shop.manager().recover()
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize("settings", ["synchronous_commit=off", "client_min_messages=error -cstatement_timeout=500"])
def test_a_decision_is_kept_until_the_standby_has_phase_two(pair, settings):
    shop = pair()
    tm = shop.open({"db": {"url": f"{shop.db.url}?options=-c{settings}", "timeout": 1}})
    bill(shop, tm, Scripted(prepare=shop.standby.shut_down))
    assert shop.rows() == ["one"]
    tm.close()
    shop.manager({"db": {"url": shop.db.url, "timeout": 1}}).recover()
    fail_over(shop)
    assert [each.resource for each in shop.manager().recover() if each.done] == ["db"]
    assert shop.outcome() == COMMITTED


@modes
def test_a_cancelled_wait_for_the_standby_is_no_yes(pair, last):
    shop = pair()
    tm = shop.open({"db": {"url": shop.db.url, "timeout": 2}}, last_resource=last)
    warm(tm)
    shop.standby.kill()
    with ThreadPoolExecutor() as pool:
        billing = pool.submit(bill, shop, tm)
        [(backend,)] = wait_for(lambda: shop.primary.query(WAITING.format("SET CONSTRAINTS")))
        shop.primary.query(f"select pg_cancel_backend({backend})")
        assert isinstance(billing.exception(60), pyxams.CannotCommitError | pyxams.OutcomeUnknownError)
    shop.primary.kill()
    tm.close()
    fail_over(shop)
    shop.manager().recover()
    assert shop.settled() == UNTOUCHED


def test_recovery_does_not_act_on_a_marker_that_the_standby_lacks(pair):
    shop = pair()
    worker = shop.pause("before db.commit_with", options={"last_resource": "db"})
    shop.standby.kill()
    worker.send_signal(signal.SIGCONT)
    wait_for(lambda: shop.primary.query(WAITING.format("SET CONSTRAINTS")))
    worker.kill()
    worker.wait()
    # After a restart the commit is visible. A fence that gave up waiting has gone through too.
    shop.primary.restart()
    shop.primary.query("set synchronous_commit = local; delete from pyxams_incarnations")
    assert shop.rows() == ["one"]
    findings = shop.manager({"db": {"url": shop.db.url, "timeout": 0.3}}, last_resource="db").recover()
    assert actions(findings) == [("mq", "wait")]
    fail_over(shop)
    shop.manager().recover()
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize(
    ("trap", "expected"),
    [("before log.decide", UNTOUCHED), ("after log.decide", COMMITTED), ("after db.commit", COMMITTED)],
)
def test_a_log_is_not_read_on_the_standby_and_serves_as_soon_as_that_is_promoted(pair, trap, expected):
    shop = pair()
    shop.crash(trap, log=shop.db.url)
    findings = shop.manager({"db": shop.replica.url}, log=shop.replica.url).recover()
    assert {each.action for each in findings} == {"wait"} and all("standby" in each.reason for each in findings)
    with pytest.raises(pyxams.StorageError, match="standby"):
        shop.open(log=shop.replica.url)
    fail_over(shop)
    assert all(each.done for each in shop.manager(log=shop.db.url).recover())
    assert (shop.in_doubt(), shop.outcome()) == (0, expected)


def test_a_standby_that_lists_no_branch_has_not_committed_it(pair):
    shop = pair()
    shop.crash("after log.decide")
    assert actions(shop.manager({"db": shop.replica.url}).recover()) == [("db", "wait"), ("mq", "commit")]
    assert actions(shop.manager().recover()) == [("db", "commit")]


@modes
def test_a_read_only_transaction_can_send(make_shop, last):
    shop = make_shop()
    tm = shop.open(last_resource=last)
    for body, sql in (
        ("a", "set transaction read only"),
        ("b", "select set_config('transaction_read_only', 'on', true)"),
    ):
        with tm.transaction() as transaction:
            tm.connection("db").execute(sql)
            tm.session("mq").send(shop.invoices, body)
            transaction.enlist(Scripted())
    assert shop.settled()["invoices"] == ["a", "b"]


def test_a_read_only_last_resource_notifies_only_if_all_commits(make_shop):
    shop = make_shop("postgresql_stock")
    tm = shop.open()
    with shop.db.connect() as listener:
        listener.execute("listen news")
        for word, other in (("dropped", Scripted(prepare=pyxams.XA_RBROLLBACK)), ("kept", Scripted())):
            with contextlib.suppress(pyxams.CannotCommitError), tm.transaction() as transaction:
                tm.connection("db").execute(f"set transaction read only; notify news, '{word}'")
                transaction.enlist(other)
        assert next(listener.notifies(timeout=20)).payload == "kept"
