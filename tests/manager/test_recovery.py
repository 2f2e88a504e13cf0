"""Workers are killed at each step of a commit, and others finish what they left."""

import pytest

from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, actions
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

CRASHES = [
    ("postgresql", "sqlite", "stomp", "before log.decide", UNTOUCHED),
    ("postgresql", "postgresql", "stomp", "after db.commit", COMMITTED),
    ("postgresql", "postgresql", "stomp", "after mq.commit", COMMITTED),
    ("postgresql", "postgresql", "openwire", "before log.decide", UNTOUCHED),
    ("postgresql", "sqlite", "openwire", "after log.decide", COMMITTED),
    ("mariadb", "sqlite", "stomp", "before log.decide", UNTOUCHED),
    ("mariadb", "sqlite", "stomp", "after log.decide", COMMITTED),
    ("mysql", "sqlite", "openwire", "before log.decide", UNTOUCHED),
    ("mysql", "sqlite", "openwire", "after log.decide", COMMITTED),
    ("mysql", "sqlite", "openwire", "after db.commit", COMMITTED),
    ("sqlite", "sqlite", "stomp", "before db.commit_with", UNTOUCHED),
    ("sqlite", "sqlite", "stomp", "after db.commit_with", COMMITTED),
    ("sqlite", "sqlite", "openwire", "after db.commit_with", COMMITTED),
    ("postgresql_stock", "sqlite", "stomp", "before db.commit_with", UNTOUCHED),
    ("postgresql_stock", "postgresql", "stomp", "after db.commit_with", COMMITTED),
]


@pytest.mark.parametrize(("db", "log", "transport", "trap", "expected"), CRASHES)
def test_opening_finishes_what_a_killed_worker_left(make_shop, db, log, transport, trap, expected):
    shop = make_shop(db, log, transport)
    shop.put()
    shop.crash(trap)
    shop.open()
    assert shop.settled() == expected
    wait_for(lambda: not shop.records() and not shop.log.query("select * from pyxams_deciders"))


@pytest.mark.parametrize("log", ["sqlite", "postgresql"])
def test_a_survivor_finishes_a_killed_workers_branches_long_before_its_lease_ends(make_shop, log):
    shop = make_shop(log=log)
    shop.put()
    shop.open()
    shop.crash("after log.decide")
    wait_for(lambda: not shop.in_doubt(), timeout=5)
    assert shop.outcome() == COMMITTED


@pytest.mark.parametrize(("db", "trap"), [("postgresql", "after log.decide"), ("sqlite", "after db.commit_with")])
def test_a_recovery_that_is_killed_is_finished_by_the_next(make_shop, db, trap):
    shop = make_shop(db)
    shop.put()
    shop.crash(trap)
    shop.crash("before mq.commit", role="recover")
    shop.crash("after mq.commit", role="recover")
    shop.open()
    assert shop.settled() == COMMITTED
    wait_for(lambda: not shop.records())


def test_a_resource_that_is_down_in_phase_two_is_finished_in_the_background(make_shop):
    shop = make_shop()
    shop.put()
    with Proxy(shop.target.broker.stomp_port) as proxy:
        tm = shop.open({"mq": proxy.url_for(shop.target.url)})
        with tm.transaction() as transaction:
            shop.work(tm)
            transaction.enlist(Scripted(prepare=lambda: (proxy.refuse(), proxy.cut_all())))
        assert (shop.rows(), len(shop.branches()), shop.records()) == (["one"], 1, ["commit"])
        proxy.accept()
        assert shop.settled() == COMMITTED
        wait_for(lambda: not shop.records())
        tm.close()


def test_a_resource_that_is_down_delays_only_its_own_branches(make_shop):
    shop = make_shop()
    shop.put()
    shop.crash("after log.decide")
    with Proxy(shop.db.server.port) as proxy:
        proxy.refuse()
        tm = shop.open({"db": proxy.url_for(shop.db.url)})
        assert (shop.branches(), len(shop.db.prepared())) == ([], 1)
        assert actions(tm.recover()) == [("db", "wait")]
        proxy.accept()
        assert shop.settled() == COMMITTED
        tm.close()


def test_the_connections_of_recovery_and_of_the_log_are_opened_again(make_shop):
    shop = make_shop(log="postgresql")
    shop.put()
    tm = shop.open()
    shop.db.server.restart()
    shop.crash("after log.decide")
    assert shop.settled() == COMMITTED
    shop.put("two")
    with tm.transaction():
        shop.work(tm)
    assert shop.settled()["invoices"] == ["two"]
