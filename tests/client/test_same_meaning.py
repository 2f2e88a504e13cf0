"""A message means the same on both transports, whoever sent it and however it is sent on."""

import time

import pytest

import pyxams
from pyxams.client import gaps
from pyxams.transports.stomp.translation import Parcel, open_parcel, to_parcel
from tests.support import outside
from tests.support.clients import branch, take, take_bodies
from tests.support.waiting import wait_for

NAMES = [
    *("ack", "browser", "receipt", "transaction", "destination", "transformation", "destination-type", "receipt-id"),
    *("redelivered", "persistent", "reply-to", "original-destination", "urn:acme:tenant", "urn:acme:region", "a\\cb"),
]
FOREIGN = {**{name: f"value: {number}" for number, name in enumerate(NAMES)}, "long": "é:" * 6000}
on_classic = pytest.mark.targets("classic6-stomp", "classic5-stomp", "classic6-openwire")
in_branches = pytest.mark.targets("classic6-stomp", "classic5-stomp", "classic6-openwire", "artemis-openwire")
EVENTS = ["created", "paid", "shipped"]


def undo_after_prepare(session, consumer, count=1):
    with branch(session) as xid:
        messages = take(consumer, count)
    session.xa_resource.prepare(xid)
    session.xa_resource.rollback(xid)
    return messages


def commit_each(session, consumer, count):
    bodies = []
    for _ in range(count):
        with branch(session) as xid:
            bodies += take_bodies(consumer)
        session.xa_resource.commit(xid, True)
    return bodies


@on_classic
def test_javas_properties_arrive_and_survive_a_rollback_after_prepare(target, connect, java_peer, queue):
    java_peer.send(target.broker.openwire_url, queue, "x", properties=FOREIGN)
    session = connect(target).xa_session()
    with session.consumer(queue) as consumer:
        seen = [*undo_after_prepare(session, consumer), *undo_after_prepare(session, consumer)]
    seen += take(connect(target.broker.openwire_url).session().consumer(queue))
    assert [(each.properties, each.persistent, each.reply_to) for each in seen] == [(FOREIGN, True, None)] * 3


@on_classic
def test_they_survive_being_sent_on_and_dead_lettered(target, connect, java_peer, queue, unique):
    short, dead = {name: FOREIGN[name] for name in NAMES} | {"destination": "/queue/elsewhere"}, unique("dead")
    java_peer.send(target.broker.openwire_url, queue, "x", properties=short)
    session = connect(target, redelivery=pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=dead)).session()
    consumer = session.consumer(queue)
    with session.transaction():
        session.send(queue, "again", properties=take(consumer)[0].properties)
    assert take(consumer)[0].properties == short
    session.rollback()
    [letter] = take(connect(target.broker.openwire_url).session().consumer(dead))
    assert letter.properties.items() > short.items()


def test_on_artemis_neither_transport_shows_a_frames_headers_or_hides_a_name(artemis, connect, java_peer, queue):
    properties = {"urn:acme:tenant": "a", "receipt": "b", "ack": "c"}
    for url in (artemis.stomp_url, artemis.openwire_url):
        with connect(url).session(transacted=False).consumer(queue) as consumer:
            java_peer.send(artemis.openwire_url, queue, "x", properties={**properties, "JMSXGroupID": "g"})
            connect(artemis.stomp_url).session(transacted=False).send(queue, "x", properties=properties, group_id="g")
            assert [(each.properties, each.group_id) for each in take(consumer, 2)] == [(properties, "g")] * 2


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_the_schedulers_own_property_does_not_cancel_a_new_delay(target, connect, queue):
    session = connect(target).session(transacted=False)
    consumer = session.consumer(queue)
    session.send(queue, "first", delay=0.01)
    [first] = take(consumer)
    session.send(queue, "much later", properties=first.properties, delay=3600)
    session.send(queue, "now")
    assert "scheduledJobId" in first.properties and take_bodies(consumer) == ["now"]


@in_branches
@pytest.mark.parametrize("count", [1, 2])
def test_a_group_keeps_its_order_through_rollbacks_after_prepare(target, connect, queue, count):
    sender = connect(target.broker.openwire_url).session(transacted=False)
    for body in EVENTS:
        sender.send(queue, body, group_id="order-17")
    session = connect(target, redelivery=pyxams.RedeliveryPolicy(delay=0.05)).xa_session()
    consumer = session.consumer(queue)
    for _ in range(3):
        assert [each.body for each in undo_after_prepare(session, consumer, count)] == EVENTS[:count]
    assert commit_each(session, consumer, 3) == EVENTS


@pytest.mark.targets("classic6-stomp")
def test_other_groups_flow_meanwhile_and_a_long_group_waits_whole(target, connect, queue):
    bodies = [str(number) for number in range(700)]
    with connect(target.broker.openwire_url).session() as sender, sender.transaction():
        for body in bodies:
            sender.send(queue, body, group_id="long")
        sender.send(queue, "other", group_id="other")
    session = connect(target).xa_session()
    consumer = session.consumer(queue)
    undo_after_prepare(session, consumer)
    assert commit_each(session, consumer, 701) == ["other", *bodies]


@on_classic
@pytest.mark.parametrize("after_prepare", [False, True])
def test_another_clients_group_keeps_its_order_too(target, connect, queue, after_prepare, caplog):
    outside.put(target.broker, queue, EVENTS, JMSXGroupID="order-17")
    session = connect(target, redelivery=pyxams.RedeliveryPolicy(delay=0.1)).xa_session()
    consumer = session.consumer(queue)
    for _ in range(3):
        with branch(session) as xid:
            assert take_bodies(consumer) == EVENTS[:1]
        if after_prepare:
            session.xa_resource.prepare(xid)
        session.xa_resource.rollback(xid)
    assert commit_each(session, consumer, 3) == EVENTS
    assert caplog.text.count("STOMP does not show") == target.url.startswith("stomp")


@pytest.mark.targets("classic6-stomp")
def test_a_group_goes_on_loudly_if_its_message_never_comes_back(target, connect, queue, monkeypatch, caplog):
    monkeypatch.setattr(gaps, "_PATIENCE", 0.3)
    sender = connect(target).session(transacted=False)
    session = connect(target).xa_session()
    consumer = session.consumer(queue)
    with branch(session) as xid:
        sender.send(queue, "fleeting", group_id="g", ttl=2)
        sender.send(queue, "next", group_id="g")
        [fleeting] = take(consumer)
    session.xa_resource.prepare(xid)
    wait_for(lambda: time.time() > fleeting.expires)
    session.xa_resource.rollback(xid)
    # Only polling, so that the consumer itself never waits.
    wait_for(lambda: consumer.wait(0))
    assert commit_each(session, consumer, 1) == ["next"] and "out of order" in caplog.text


@in_branches
@pytest.mark.parametrize("xa", [False, True])
def test_a_reply_to_a_requester_that_has_left_fails_nothing(target, connect, queue, unique, xa):
    with connect(target.broker.openwire_url) as requester:
        asking = requester.session(transacted=False)
        for reply_to in (asking.temporary_queue(), asking.temporary_topic()):
            asking.send(queue, "request", reply_to=reply_to)
    out, connection = unique("out"), connect(target)
    session = connection.xa_session() if xa else connection.session()
    with session.consumer(queue) as consumer, branch(session) if xa else session.transaction() as xid:
        for request in take(consumer, 2):
            session.send(request.reply_to, "reply")
            session.send(out, "kept")
    if xa:
        assert session.xa_resource.prepare(xid) == pyxams.XA_OK
        session.xa_resource.commit(xid)
    assert (outside.bodies(target.broker, queue), outside.bodies(target.broker, out)) == ([], ["kept", "kept"])


@on_classic
def test_another_clients_group_is_noticed_when_its_second_message_comes_late(target, connect, queue):
    outside.put(target.broker, queue, EVENTS[:1], JMSXGroupID="order-17")
    session = connect(target, redelivery=pyxams.RedeliveryPolicy(delay=2)).xa_session()
    consumer = session.consumer(queue)
    for _ in range(2):
        undo_after_prepare(session, consumer)
    assert not consumer.wait(0.2)
    outside.put(target.broker, queue, EVENTS[1:], JMSXGroupID="order-17")
    assert commit_each(session, consumer, 3) == EVENTS


@pytest.mark.targets("classic6-stomp")
def test_two_branches_of_a_group_come_back_in_order_whichever_rolls_back_first(target, connect, queue):
    for body in EVENTS:
        connect(target).session(transacted=False).send(queue, body, group_id="order-17")
    session, xids = connect(target).xa_session(), []
    consumer = session.consumer(queue)
    for _ in range(2):
        with branch(session) as xid:
            take(consumer)
        session.xa_resource.prepare(xid)
        xids.append(xid)
    for xid in reversed(xids):
        session.xa_resource.rollback(xid)
    assert commit_each(session, consumer, 3) == EVENTS


def test_a_copy_that_the_broker_stamps_anew_still_names_its_first_sender():
    first = pyxams.Message(body="x", destination=pyxams.Queue("q"), id="ID:1", properties={"JMSXUserID": "alice"})
    for _ in range(2):
        head, body = to_parcel(first)
        first = open_parcel(Parcel(b"JMSXUserID:worker\n" + head, body))
        assert first.properties == {"JMSXUserID": "worker", "originalUserID": "alice"}
