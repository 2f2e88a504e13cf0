import time

import pytest

import pyxams
from pyxams.client.redelivery import back_off
from tests.support import outside
from tests.support.clients import branch, kill, take, take_bodies
from tests.support.waiting import wait_for


def test_the_back_off_grows_to_its_limit():
    policy = pyxams.RedeliveryPolicy(delay=1, multiplier=3, max_delay=10)
    assert [back_off(policy, failures) for failures in (1, 2, 3, 4, 5, 10**6)] == [0, 1, 3, 9, 10, 10]


@pytest.mark.parametrize(
    "options", [{"max_redeliveries": -1}, {"delay": -1}, {"multiplier": 0.5}, {"dead_letter_queue": "topic://t"}]
)
def test_a_senseless_policy_is_refused(options):
    with pytest.raises(pyxams.UsageError):
        pyxams.RedeliveryPolicy(**options)


@pytest.mark.parametrize("kind", ["local", "xa", "prepared"])
def test_a_message_that_always_fails_backs_off_and_is_dead_lettered_once(target, connect, queue, unique, kind):
    dead = unique("dead")
    outside.put(target.broker, queue, ["poison"], colour="red")
    policy = pyxams.RedeliveryPolicy(max_redeliveries=2, delay=0.4, dead_letter_queue=dead)
    connection = connect(target, redelivery=policy)
    session, watcher = connection.session(), connection.session().consumer(dead)
    consumer, xa, seen = session.consumer(queue, prefetch=1), session.xa_resource, []
    for turn in range(4):
        if turn == 2:
            outside.put(target.broker, queue, ["healthy"])
        if kind == "local":
            [message] = take(consumer)
            ended = time.monotonic()
            session.commit() if message.body == "healthy" else session.rollback()
        else:
            with branch(session) as xid:
                [message] = take(consumer)
            if kind == "prepared":
                xa.prepare(xid)
            ended = time.monotonic()
            xa.commit(xid, one_phase=kind == "xa") if message.body == "healthy" else xa.rollback(xid)
        seen.append((message, ended))
    poison = [(message, moment) for message, moment in seen if message.body == "poison"]
    assert [message.delivery_count for message, _ in poison] == [1, 2, 3]
    assert len({message.id for message, _ in poison}) == 1
    assert poison[2][1] - poison[1][1] >= 0.4
    wait_for(lambda: not consumer.wait(0.02) and watcher.wait(0))
    connection.close()
    [buried] = outside.drain(target.broker, dead)
    assert (buried.body, buried.headers["colour"]) == ("poison", "red")
    assert queue in buried.headers["dlqOriginalDestination"]
    assert outside.bodies(target.broker, queue) == []


def test_others_flow_during_a_back_off_but_not_the_same_group(target, connect, queue):
    session = connect(target, redelivery=pyxams.RedeliveryPolicy(delay=2)).session()
    with session.transaction():
        for body, group in (("a1", "a"), ("a2", "a"), ("b1", "b")):
            session.send(queue, body, group_id=group)
    consumer = session.consumer(queue, prefetch=1)
    for _ in range(2):
        assert take_bodies(consumer) == ["a1"]
        session.rollback()
    assert take_bodies(consumer, 3) == ["b1", "a1", "a2"]


def roll_back_after_prepare(session, consumer, xid, *, excused=False):
    xa = session.xa_resource
    xa.start(xid)
    [body] = take_bodies(consumer)
    xa.end(xid)
    xa.prepare(xid)
    if excused:
        xa.excuse(xid)
    xa.rollback(xid)
    return body


@pytest.mark.targets("classic6-openwire")
def test_an_excused_rollback_after_prepare_starts_no_back_off(target, connect, name, queue):
    outside.put(target.broker, queue, ["a"])
    session = connect(target, redelivery=pyxams.RedeliveryPolicy(delay=0.3)).xa_session()
    consumer, xid = session.consumer(queue), pyxams.Xid(1, name.encode())
    for excused in (False, False, True):
        assert roll_back_after_prepare(session, consumer, xid, excused=excused) == "a"
    assert consumer.wait(0)


@pytest.mark.targets("classic6-openwire")
def test_a_last_failure_after_prepare_outlives_its_consumer(target, connect, name, queue):
    outside.put(target.broker, queue, ["poison", "good"])
    policy = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=f"{queue}_dead")
    session, xid = connect(target, redelivery=policy).xa_session(), pyxams.Xid(1, name.encode())
    for expected in ("poison", "good"):
        with session.consumer(queue) as consumer:
            assert roll_back_after_prepare(session, consumer, xid) == expected
    assert outside.bodies(target.broker, f"{queue}_dead") == ["poison"]


def test_a_message_that_is_not_persistent_is_dead_lettered_too(target, connect, queue, unique):
    dead = unique("dead")
    session = connect(target, redelivery=pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=dead)).session()
    with session.transaction():
        session.send(queue, "x", persistent=False)
    take(session.consumer(queue))
    session.rollback()
    assert outside.bodies(target.broker, dead) == ["x"]


def test_a_message_that_dying_workers_only_prefetched_keeps_its_chances(target, connect, spawn, queue, unique):
    outside.put(target.broker, queue, ["innocent"])
    script = "print(pyxams.connect(url).session().consumer(queue).wait(20)); sys.stdin.read()"
    for _ in range(3):
        worker = spawn(script, url=target.url, queue=queue)
        assert worker.first_line == "True"
        kill(worker)
    policy = pyxams.RedeliveryPolicy(max_redeliveries=1, dead_letter_queue=unique("dead"))
    session = connect(target, redelivery=policy).session()
    consumer = session.consumer(queue)
    take(consumer)
    session.rollback()
    assert take_bodies(consumer) == ["innocent"]
