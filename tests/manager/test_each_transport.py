"""Failures that the other files try over one transport, here over the other."""

import functools
import os
import signal

import pytest

import pyxams
from pyxams.manager.log import xids
from tests.manager import test_consume, test_fencing, test_log, test_manager, test_needing_a_person, test_recovery
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, actions
from tests.support import outside
from tests.support.brokers import wipe
from tests.support.clients import branch
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

# Each with its parameters, and the fixtures that it takes besides `make_shop`.
WRITTEN_FOR_STOMP = [
    (test_log.test_a_full_disk_under_the_log_is_a_rollback_with_the_cause, {}, ["monkeypatch"]),
    (test_fencing.test_a_worker_between_prepare_and_decision_is_left_alone, {"log": "sqlite"}, []),
    (
        test_fencing.test_a_paused_holder_of_a_record_finishes_it_as_the_log_says_when_it_wakes,
        {"trap": "after log.decide", "says": "done"},
        [],
    ),
    (
        test_needing_a_person.test_the_branches_of_a_deleted_log_are_reported_and_not_rolled_back,
        {"log": "sqlite"},
        ["tmp_path", "caplog"],
    ),
    (test_manager.test_a_swallowed_sql_error_rolls_everything_back, {"db": "postgresql"}, []),
    (
        test_manager.test_a_deferred_constraint_rolls_everything_back_and_the_next_transaction_works,
        {"db": "postgresql"},
        [],
    ),
    (test_recovery.test_the_connections_of_recovery_and_of_the_log_are_opened_again, {}, []),
    (test_consume.test_a_signal_lets_the_running_transaction_finish, {"number": signal.SIGTERM}, []),
]


@pytest.mark.parametrize(
    ("test", "parameters", "fixtures"), WRITTEN_FOR_STOMP, ids=[test.__name__[5:] for test, *_ in WRITTEN_FOR_STOMP]
)
def test_over_openwire(make_shop, request, test, parameters, fixtures):
    values = {name: request.getfixturevalue(name) for name in fixtures}
    test(make_shop=functools.partial(make_shop, transport="openwire"), **parameters, **values)


def test_an_openwire_broker_that_is_down_in_phase_two_is_finished_in_the_background(make_shop):
    shop = make_shop(transport="openwire")
    shop.put()
    with Proxy(shop.target.broker.openwire_port) as proxy, shop.open({"mq": proxy.url_for(shop.target.url)}) as tm:
        with tm.transaction() as transaction:
            shop.work(tm)
            transaction.enlist(Scripted(prepare=lambda: (wait_for(shop.branches), proxy.refuse(), proxy.cut_all())))
        assert (shop.rows(), len(shop.branches()), shop.records()) == (["one"], 1, ["commit"])
        proxy.accept()
        assert shop.settled() == COMMITTED


def test_a_wiped_openwire_store_is_not_taken_for_a_finished_branch(make_shop, new_broker):
    shop = make_shop(transport="openwire", broker=new_broker())
    shop.put()
    shop.crash("after log.decide")
    wipe(shop.target.broker)
    assert actions(shop.manager().recover()) == [("db", "commit"), ("mq", "person")]
    assert "commit" in shop.records()


def test_a_stomp_worker_that_is_paused_before_its_marker_is_fenced(make_shop):
    shop = make_shop("postgresql_stock")
    shop.put()
    worker = shop.pause("before db.commit_with", options={"lease": 1})
    with shop.open({"mq": None}):
        wait_for(lambda: not shop.db.query("select * from pyxams_incarnations"))
    worker.send_signal(signal.SIGCONT)
    refusal = worker.stdout.read()
    assert refusal.startswith("CannotCommitError") and "fenced" in refusal
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_of_a_thousand_branches_in_doubt_ours_are_finished_and_the_rest_untouched(make_shop, transport):
    shop = make_shop("sqlite", transport=transport)
    with shop.open() as tm:
        log = tm._runtime.log.incarnation().log
    dead, digest = xids.new_id(), xids.digest(shop.name)
    ours = {xids.branch_xid(xids.transaction_id(log, dead, serial), digest, 1, "") for serial in range(950)}
    others = {pyxams.Xid(7, os.urandom(16)) for _ in range(50)}
    with pyxams.connect(shop.target.url, name=shop.name) as connection:
        session = connection.xa_session()
        for xid in ours | others:
            with branch(session, xid):
                session.send(shop.invoices, "ours" if xid in ours else "other")
            session.xa_resource.prepare(xid)
    with pyxams.connect(shop.target.url, name=shop.name) as connection:
        assert set(connection.xa_session().xa_resource.recover()) >= ours | others
    assert {each.xid for each in shop.manager().recover() if each.done} == ours
    with pyxams.connect(shop.target.url, name=shop.name) as connection:
        xa = connection.xa_session().xa_resource
        assert set(xa.recover()) & (ours | others) == others
        for xid in others:
            xa.commit(xid)
    assert outside.bodies(shop.target.broker, shop.invoices) == ["other"] * 50
