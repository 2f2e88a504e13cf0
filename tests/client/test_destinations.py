"""Queues, topics and the ways of reading them."""

import time

import pytest

import pyxams
from tests.support import outside
from tests.support.clients import PATIENCE, branch, take, take_bodies
from tests.support.variants import element
from tests.support.waiting import wait_for

CLASSIC = ("classic6-stomp", "classic5-stomp", "classic6-openwire", "classic5-openwire")


def test_a_topic_reaches_every_subscriber_at_the_commit(target, connect, unique):
    topic = pyxams.Topic(unique("topic"))
    first, second = connect(target).session(), connect(target).session(transacted=False)
    consumers = [first.consumer(topic), second.consumer(f"/topic/{topic.name}")]
    first.send(topic, "never")
    first.rollback()
    with first.transaction():
        first.send(f"topic://{topic.name}", "news")
    assert [take_bodies(consumer) for consumer in consumers] == [["news"], ["news"]]
    first.rollback()
    assert take_bodies(consumers[0]) == ["news"]
    assert consumers[1].receive(timeout=0.1) is None


def test_no_local_leaves_out_the_connections_own_messages(target, connect, unique):
    topic = pyxams.Topic(unique("topic"))
    own, other = connect(target).session(transacted=False), connect(target).session(transacted=False)
    consumer = own.consumer(topic, no_local=True)
    own.send(topic, "mine")
    other.send(topic, "theirs")
    assert take_bodies(consumer) == ["theirs"]


def test_a_durable_subscription_keeps_messages_until_it_is_deleted(target, connect, unique):
    topic, client_id = pyxams.Topic(unique("topic")), unique("client: é")
    publisher = connect(target).session(transacted=False)
    with connect(target, client_id=client_id) as connection:
        connection.session().consumer(topic, durable="news")
    publisher.send(topic, "while away")
    with connect(target, client_id=client_id) as connection:
        session = connection.session()
        with session.consumer(topic, durable="news") as consumer, session.transaction():
            assert take_bodies(consumer) == ["while away"]
        publisher.send(topic, "deleted with it")
        session.unsubscribe("news")
        consumer = session.consumer(topic, durable="news")
        publisher.send(topic, "fresh")
        assert take_bodies(consumer) == ["fresh"]
    with pytest.raises(pyxams.UsageError, match="client_id"):
        publisher.consumer(topic, durable="news")


@pytest.mark.targets(*CLASSIC)
def test_a_rollback_on_a_virtual_topic_reaches_that_subscriber_alone(target, connect, unique):
    topic = f"VirtualTopic.{unique('orders')}"
    session, bystander = connect(target).xa_session(), connect(target).session(transacted=False)
    mine, theirs = session.consumer(f"Consumer.A.{topic}"), bystander.consumer(f"Consumer.B.{topic}")
    bystander.send(pyxams.Topic(topic), "order")
    with branch(session) as xid:
        take(mine)
    session.xa_resource.prepare(xid)
    session.xa_resource.rollback(xid)
    with branch(session):
        assert take_bodies(mine) == ["order"]
    bystander.send(pyxams.Topic(topic), "next")
    assert take_bodies(theirs, 2) == ["order", "next"]


@pytest.mark.targets(*CLASSIC)
def test_a_wildcard_browses_several_queues_and_over_openwire_consumes_them(target, connect, queue):
    for suffix in "ab":
        outside.put(target.broker, f"{queue}.{suffix}", [suffix])
    session = connect(target).session()
    expected = {(f"{queue}.a", "a"), (f"{queue}.b", "b")}
    assert {(each.destination.name, each.body) for each in session.browse(f"{queue}.>")} == expected
    if target.transport == "stomp":
        with pytest.raises(pyxams.BrokerError, match="tcp://"):
            session.consumer(f"{queue}.*")
        return
    assert {(each.destination.name, each.body) for each in take(session.consumer(f"{queue}.*"), 2)} == expected


def test_request_gets_its_own_reply(target, connect, queue):
    server = connect(target).session()

    def answer(request):
        server.send(request.reply_to, "stale", correlation_id="other")
        server.send(request.reply_to, request.body.upper(), correlation_id=request.correlation_id)

    server.consumer(queue, listener=answer)
    client = connect(target).session(transacted=False)
    assert [client.request(queue, word, timeout=PATIENCE).body for word in ("one", "two")] == ["ONE", "TWO"]
    assert client.request(queue + "_nobody", "x", timeout=0.1) is None


def test_temporary_destinations_are_reached_from_other_connections(target, connect):
    owner, other = connect(target).session(transacted=False), connect(target).session(transacted=False)
    for temporary in (owner.temporary_queue(), owner.temporary_topic(), owner.temporary_queue()):
        consumer = owner.consumer(temporary)
        other.send(str(temporary), "hello", reply_to=temporary)
        [message] = take(consumer)
        assert (message.body, message.destination, message.reply_to) == ("hello", temporary, temporary)


def test_a_selector_picks_by_text_and_by_number(target, connect, queue):
    session = connect(target).session()
    with session.transaction():
        for region, size in (("US", 50), ("EU", 5), ("EU", 50), ("a:b'", 1)):
            session.send(queue, f"{region} {size}", properties={"region": region, "size": size})
    with session.transaction(), session.consumer(queue, selector="region = 'EU' AND size > 10") as consumer:
        assert take_bodies(consumer) == ["EU 50"]
    assert [message.body for message in session.browse(queue, selector="region = 'a:b'''")] == ["a:b' 1"]
    with pytest.raises(pyxams.BrokerError):
        session.consumer(queue, selector="region = = 1")
    assert take_bodies(session.consumer(queue), 3) == ["US 50", "EU 5", "a:b' 1"]


def test_browsing_consumes_nothing(target, connect, queue):
    bodies = [str(number) for number in range(700)]
    session = connect(target).session()
    assert list(session.browse(queue)) == []
    outside.put(target.broker, queue, bodies)
    assert next(session.browse(queue)).body == "0"
    assert [message.body for message in session.browse(queue)] == bodies
    assert outside.bodies(target.broker, queue) == bodies


def test_priority_orders_a_queue_that_is_set_up_for_it(new_variant, connect, unique):
    policy = element('<policyEntry queue=">" prioritizedMessages="true"/>')
    broker = new_variant(edit=lambda root: root.find(".//{*}policyEntries").append(policy))
    for url in (broker.stomp_url, broker.openwire_url):
        session, queue = connect(url).session(), unique("queue")
        with session.transaction():
            for priority in (1, 9, 5):
                session.send(queue, str(priority), priority=priority)
        assert take_bodies(session.consumer(queue), 3) == ["9", "5", "1"]


def test_a_message_that_expires_in_the_prefetch_is_not_delivered(target, connect, queue):
    session = connect(target).session(transacted=False)
    consumer = session.consumer(queue)
    session.send(queue, "stale", ttl=0.5)
    expired_by = time.time() + 0.5
    session.send(queue, "fresh")
    wait_for(lambda: time.time() > expired_by)
    assert take_bodies(consumer) == ["fresh"]


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_an_input_that_expires_in_its_transaction_has_no_effects(target, connect, queue, unique):
    session, out = connect(target).session(), unique("out")
    consumer = session.consumer(queue)
    with session.transaction():
        session.send(queue, "x", ttl=1)
    [message] = take(consumer)
    session.send(out, "effect")
    wait_for(lambda: time.time() > message.expires)
    with pytest.raises(pyxams.CannotCommitError, match="expired"):
        session.commit()
    assert outside.bodies(target.broker, out) == []


def test_a_group_stays_with_one_consumer(target, connect, queue):
    sessions = [connect(target).session(transacted=False) for _ in range(2)]
    consumers = [session.consumer(queue) for session in sessions]
    for number in range(12):
        sessions[0].send(queue, str(number), group_id=f"g{number // 2 % 2}")
    got = [[], []]

    def all_came():
        for consumer, messages in zip(consumers, got, strict=True):
            while message := consumer.receive(timeout=0):
                messages.append(message)
        return len(got[0]) + len(got[1]) == 12

    wait_for(all_came)
    assert not {message.group_id for message in got[0]} & {message.group_id for message in got[1]}


def test_prefetch_bounds_what_a_consumer_keeps_from_its_rivals(target, connect, queue):
    outside.put(target.broker, queue, [str(number) for number in range(10)])
    assert connect(target).session().consumer(queue, prefetch=2).wait(PATIENCE)
    assert sorted(take_bodies(connect(target).session().consumer(queue), 8)) == [str(n) for n in range(2, 10)]


@pytest.mark.targets(*CLASSIC)
def test_an_exclusive_consumer_gets_everything(target, connect, queue):
    connect(target).session().consumer(queue)
    exclusive = connect(target).session().consumer(queue, exclusive=True)
    outside.put(target.broker, queue, list("abcd"))
    assert take_bodies(exclusive, 4) == list("abcd")


def test_a_delay_holds_a_message_back_and_needs_consent_in_a_transaction(target, connect, queue):
    connection = connect(target)
    with pytest.raises(pyxams.UsageError, match="allow_delay"):
        connection.session().send(queue, "refused", delay=0.5)
    session = connection.xa_session(allow_delay=True)
    with branch(session) as xid:
        session.send(queue, "late", delay=1)
        session.send(queue, "early")
    session.xa_resource.prepare(xid)
    session.xa_resource.commit(xid)
    assert take_bodies(connection.session().consumer(queue), 2) == ["early", "late"]


@pytest.mark.parametrize(
    "spelling", ["topic:prices", "Topic:prices", "jms:topic:prices", "/Topic/prices", "topic:/prices"]
)
def test_another_stacks_spelling_of_a_topic_does_not_become_a_queue(classic6, connect, spelling):
    session = connect(classic6).session(transacted=False)
    for attempt in (lambda: session.send(spelling, "x"), lambda: session.consumer(spelling)):
        with pytest.raises(pyxams.UsageError, match="topic://NAME"):
            attempt()


def test_a_queue_with_such_a_name_can_still_be_had(classic6, connect, queue):
    session = connect(classic6).session(transacted=False)
    with pytest.warns(UserWarning, match="prefix and all"):
        session.send(f"queue:{queue}", "warned")
    session.send(pyxams.Queue(f"topic:{queue}"), "meant")
    session.send(f"topic/{queue}", "plain")
    names = (f"queue:{queue}", f"topic:{queue}", f"topic/{queue}")
    assert [session.consumer(pyxams.Queue(name)).receive(20).body for name in names] == ["warned", "meant", "plain"]
