"""XA branches that have inputs, through crashes of the client and the broker."""

import pytest

import pyxams
from pyxams import TMJOIN, TMSTARTRSCAN, TMSUCCESS
from tests.support import outside
from tests.support.clients import branch, kill, relay, take, take_bodies
from tests.xa.conformance import code_of, new_xid

WORKER = """
    session = pyxams.connect(url, name=name).xa_session()
    xa, xid, consumer = session.xa_resource, pyxams.Xid.parse(xid), session.consumer(queue)
    xa.start(xid, pyxams.TMNOFLAGS)
    for _ in range(count):
        session.send(out, consumer.receive(timeout=20).body)
    xa.end(xid, pyxams.TMSUCCESS)
    print(xa.prepare(xid))
    sys.stdin.read()
"""


@pytest.fixture
def out(unique):
    return unique("out")


@pytest.fixture
def prepare_elsewhere(spawn, name, queue, out):
    def start(url, count=1):
        xid = new_xid()
        worker = spawn(WORKER, url=url, name=name, queue=queue, out=out, count=count, xid=str(xid))
        assert worker.first_line == "0"
        return worker, xid

    return start


@pytest.mark.parametrize("commit", [True, False], ids=["commit", "rollback"])
@pytest.mark.parametrize("victims", ["client", "client, broker and journal"])
def test_a_prepared_branch_survives_kill_9(target, connect, prepare_elsewhere, queue, out, state_home, victims, commit):
    bodies = [str(number) for number in range(10)]
    outside.put(target.broker, queue, bodies)
    worker, xid = prepare_elsewhere(target.url, count=5)
    kill(worker)
    if "broker" in victims:
        target.broker.restart()
        for file in state_home.rglob("*.journal*"):
            file.unlink()
    with connect(target) as rival:
        consumer = rival.session(transacted=False).consumer(queue)
        assert sorted(take_bodies(consumer, 5)) == bodies[5:]
    assert outside.bodies(target.broker, queue) == outside.bodies(target.broker, out) == []
    xa = connect(target).xa_session().xa_resource
    assert xid in xa.recover(TMSTARTRSCAN)
    xa.commit(xid) if commit else xa.rollback(xid)
    assert code_of(xa.commit, xid) == pyxams.XAER_NOTA
    assert outside.bodies(target.broker, out) == (bodies[:5] if commit else [])
    # Twice, since Classic 5 can put recovered inputs behind the first reading's end mark.
    left = outside.bodies(target.broker, queue) + outside.bodies(target.broker, queue)
    assert sorted(left) == ([] if commit else bodies[:5])


@pytest.mark.parametrize("commit", [True, False], ids=["commit", "rollback"])
def test_another_process_finishes_a_branch_whose_holder_lives(target, connect, prepare_elsewhere, queue, out, commit):
    outside.put(target.broker, queue, ["order"])
    worker, xid = prepare_elsewhere(target.url)
    xa = connect(target).xa_session().xa_resource
    xa.commit(xid) if commit else xa.rollback(xid)
    assert xid not in xa.recover(TMSTARTRSCAN)
    kill(worker)
    assert take_bodies(connect(target).session().consumer(out if commit else queue)) == ["order"]
    assert outside.bodies(target.broker, queue if commit else out) == []


def test_a_prepared_branch_waits_through_two_restarts_while_traffic_flows(target, connect, queue, out):
    outside.put(target.broker, queue, ["held"])
    connection = connect(target)
    session = connection.xa_session()
    with session.consumer(queue) as consumer:
        xid = relay(session, consumer, out)
    for word in ("first", "second"):
        target.broker.restart()
        for each in (queue, out):
            outside.put(target.broker, each, [word])
            assert outside.bodies(target.broker, each) == [word]
    session.xa_resource.commit(xid)
    assert (outside.bodies(target.broker, queue), outside.bodies(target.broker, out)) == ([], ["held"])


@pytest.mark.parametrize("closing", ["consumer", "session"])
@pytest.mark.parametrize("one_phase", [True, False])
def test_a_branch_commits_after_its_consumer_or_session_closed(target, connect, queue, out, closing, one_phase):
    outside.put(target.broker, queue, ["a", "b"])
    session = connect(target).xa_session()
    consumer, xa = session.consumer(queue), session.xa_resource
    with branch(session) as xid:
        session.send(out, take_bodies(consumer)[0])
    {"consumer": consumer, "session": session}[closing].close()
    if not one_phase:
        xa.prepare(xid)
    xa.commit(xid, one_phase=one_phase)
    assert (outside.bodies(target.broker, queue), outside.bodies(target.broker, out)) == (["b"], ["a"])


@pytest.mark.parametrize("prepare", [True, False])
def test_of_two_branches_on_one_consumer_only_the_rolled_back_one_comes_back(target, connect, queue, prepare):
    outside.put(target.broker, queue, list("abcd"))
    with connect(target) as connection:
        session = connection.xa_session()
        consumer, xa = session.consumer(queue), session.xa_resource
        with branch(session) as loser:
            take(consumer, 2)
        with branch(session) as winner:
            take(consumer, 2)
        for xid in (loser, winner) if prepare else ():
            xa.prepare(xid)
        xa.commit(winner, one_phase=not prepare)
        xa.rollback(loser)
        with branch(session):
            assert [(each.body, each.redelivered) for each in take(consumer, 2)] == [("a", True), ("b", True)]
    assert sorted(outside.bodies(target.broker, queue)) == ["a", "b"]


def test_a_timeout_gives_the_inputs_to_a_rival_with_no_further_call(target, connect, queue, out):
    outside.put(target.broker, queue, ["order"])
    session, xid = connect(target).xa_session(), new_xid()
    xa, consumer = session.xa_resource, session.consumer(queue)
    assert consumer.wait(20)
    xa.set_transaction_timeout(0.5)
    xa.start(xid)
    session.send(out, take_bodies(consumer)[0])
    assert take_bodies(connect(target).session(transacted=False).consumer(queue)) == ["order"]
    assert code_of(session.send, out, "late") == pyxams.XA_RBTIMEOUT
    assert code_of(xa.end, xid, TMSUCCESS) == code_of(xa.prepare, xid) == pyxams.XA_RBTIMEOUT
    outside.put(target.broker, out, ["next"])
    assert outside.bodies(target.broker, out) == ["next"]


def test_a_joined_connection_may_receive_if_it_is_the_only_one_that_does(target, connect, queue, out):
    outside.put(target.broker, queue, ["a"])
    outside.put(target.broker, queue + "_2", ["b"])
    first, second = connect(target).xa_session(), connect(target.url.replace("127.0.0.1", "localhost")).xa_session()
    refused = first.consumer(queue + "_2")
    with branch(first) as xid:
        first.send(out, "from the first")
        second.xa_resource.start(xid, TMJOIN)
        second.send(out, take_bodies(second.consumer(queue))[0])
        second.xa_resource.end(xid, TMSUCCESS)
        with pytest.raises(pyxams.TransactionStateError, match="one connection"):
            take(refused)
    first.xa_resource.prepare(xid)
    first.xa_resource.commit(xid)
    assert outside.bodies(target.broker, out) == ["from the first", "a"]
    with branch(first):
        assert [(each.body, each.redelivered) for each in take(refused)] == [("b", False)]


def test_closing_a_connection_rolls_back_what_is_not_prepared(target, connect, queue):
    outside.put(target.broker, queue, ["a"])
    with connect(target) as connection:
        session = connection.xa_session()
        with branch(session) as xid:
            take(session.consumer(queue))
    assert code_of(session.xa_resource.prepare, xid) == pyxams.XAER_RMFAIL
    session = connect(target).xa_session()
    with branch(session, xid):
        assert take_bodies(session.consumer(queue)) == ["a"]


def test_a_forced_outcome_outlives_a_restart(target, connect, queue, out):
    outside.put(target.broker, queue, ["a"])
    with connect(target) as connection:
        session = connection.xa_session()
        xid = relay(session, session.consumer(queue), out)
    connect(target)._transport().force(xid, commit=True)
    target.broker.restart()
    xa = connect(target).xa_session().xa_resource
    assert code_of(xa.rollback, xid) == pyxams.XA_HEURCOM
    xa.forget(xid)
    assert xid not in xa.recover(TMSTARTRSCAN)
    assert outside.bodies(target.broker, out) == ["a"]


def test_different_stores_are_different_resource_managers(classic6, classic5, connect):
    for url in ("stomp_url", "openwire_url"):
        here, there = (connect(getattr(broker, url)).xa_session().xa_resource for broker in (classic6, classic5))
        assert not here.is_same_rm(there)
    stomp, other_name, openwire = (
        connection.xa_session().xa_resource
        for connection in (connect(classic6), connect(classic6, name="other"), connect(classic6.openwire_url))
    )
    assert not stomp.is_same_rm(other_name)
    assert not stomp.is_same_rm(openwire)
