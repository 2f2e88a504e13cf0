"""A worker with a backlog gets ready for the next message while PostgreSQL commits. Its handler cannot tell."""

import collections
import gc
import time
import weakref

import psycopg
import pytest

import pyxams
from pyxams.manager.inbox import rows
from pyxams.manager.transactions.transaction import level_of
from pyxams.manager.workers.inbox_worker import InboxWorker
from tests.inbox.kit import TRANSPORTS, consuming, count, numbers
from tests.manager import working
from tests.manager.shop import handle
from tests.manager.working import done, policy
from tests.support import outside
from tests.support.waiting import wait_for


@pytest.fixture
def readied(monkeypatch):
    """Has an item for each time that a worker got ready."""
    times, get_ready = [], InboxWorker._get_ready
    monkeypatch.setattr(InboxWorker, "_get_ready", lambda worker: times.append(get_ready(worker)))
    return times


@TRANSPORTS
def test_a_handler_sees_all_earlier_rows_by_any_connection(make_shop, transport, readied):
    shop, orders, seen = make_shop("postgresql", transport=transport), numbers(30), []
    shop.at_the_vote("perform pg_sleep(0.01)")
    shop.put(*orders)
    with psycopg.connect(shop.db.url, autocommit=True) as other:

        def look(order):
            seen.append(other.execute("select count(*) from invoices").fetchone()[0])

        with consuming(shop, shop.open(), look):
            wait_for(lambda: len(shop.rows()) == 30)
    assert readied and seen == list(range(30))


@TRANSPORTS
def test_a_refused_commit_keeps_its_place_before_the_message_that_was_made_ready(make_shop, transport, readied):
    shop, orders, runs = make_shop("postgresql", transport=transport), numbers(30), collections.Counter()
    shop.db.query("create sequence commits")
    shop.at_the_vote("if nextval('commits') % 3 = 0 then raise 'no'; end if")
    with pyxams.connect(shop.target.url) as connection:
        session = connection.session()
        for body in orders:
            session.send(shop.orders, body, group_id="one")
        session.commit()
    with consuming(shop, shop.open(), lambda order: runs.update([order.body]), redelivery=policy(shop, 2)):
        wait_for(lambda: len(shop.rows()) == 30)
    assert readied and runs.total() == 44
    assert (shop.rows(), outside.bodies(shop.target.broker, shop.invoices)) == (sorted(orders), orders)


def test_the_previous_commit_takes_nothing_from_a_transactions_time(make_shop, readied):
    shop, orders, left = make_shop("postgresql"), numbers(6), []
    shop.at_the_vote("if new.body = '3' then perform pg_sleep(1); end if")
    shop.put(*orders)
    tm = shop.open()

    def look(order):
        left.append(level_of(tm.current()).managed.deadline - time.monotonic())
        time.sleep(0.02)

    with consuming(shop, tm, look, timeout=60):
        wait_for(lambda: len(shop.rows()) == 6)
    assert len(readied) > 1 and min(left) > 59


def test_an_unfit_id_of_the_next_message_does_not_spoil_the_commit(make_shop, readied, monkeypatch):
    shop, identify, names = make_shop("postgresql"), rows.identify, {}

    def unfit_at_the_fifth(source, broker_id):
        return identify(source, "chosen" if names.setdefault(broker_id, len(names)) == 4 else broker_id)

    monkeypatch.setattr(rows, "identify", unfit_at_the_fifth)
    shop.put(*numbers(5))
    with (
        pytest.raises(pyxams.UsageError, match="cannot know message 'chosen'"),
        consuming(shop, shop.open(), lambda order: time.sleep(0.02)) as worker,
    ):
        wait_for(worker.done)
    assert readied and shop.outcome() == done(numbers(4)) | {"orders": ["4"]}
    assert count(shop, "found = 0") == 4


@pytest.mark.parametrize("inbox", ["db", None])
def test_transactions_need_no_collector_and_one_that_is_kept_tells_its_outcome(make_shop, inbox):
    shop, orders, kept, others = make_shop("postgresql"), numbers(30), [], weakref.WeakSet()
    shop.put(*orders)
    tm = shop.open()

    def bill(order):
        handle(tm, order.body, shop.invoices)
        if order.body == "10":
            kept.extend([tm.current(), tm.current().connection("db")])
        else:
            others.add(level_of(tm.current()).managed)

    gc.disable()
    try:
        with working.consuming(shop, tm, handler=bill, inbox=inbox):
            wait_for(lambda: len(shop.rows()) == 30)
        assert len(others) < 5
    finally:
        gc.enable()
    transaction, connection = kept
    assert transaction.status == "committed"
    with pytest.raises(pyxams.CannotRollBackError):
        transaction.rollback()
    with pytest.raises(pyxams.TransactionStateError, match="it is committed"):
        connection.execute("delete from invoices")
    assert shop.outcome() == done(orders)
