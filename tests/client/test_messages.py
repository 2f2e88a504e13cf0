"""What is sent is what arrives, and bad input is refused before anything happens."""

import dataclasses
import enum
import time

import pytest

import pyxams
from tests.support import outside
from tests.support.clients import take, take_bodies
from tests.support.java import JavaError

AWKWARD = "a:b\\c\\n\nd\r\n é 漢 😀 "
HEADER_NAMES = (
    *("transaction", "receipt", "destination", "content-length", "persistent", "expires", "priority", "type", "ack"),
    *("message-id", "subscription", "reply-to", "correlation-id", "amq-msg-type", "transformation", "browser"),
    *("redelivered", "JMSXGroupID", "JMSPriority", "JMSExpiration", "pyxams-id", "pyxams-p-x", "a:b", "a\nb", " c\\"),
)


def test_bodies_come_back_exactly(target, connect, queue):
    bodies = [
        "",
        b"",
        "plain",
        AWKWARD,
        "nul\0\nMESSAGE\n\n\0",
        b"\0" * 70_000,
        bytes(range(256)),
        "\n\n",
        "é" * 70_000,
    ]
    session = connect(target).session()
    with session.transaction():
        for body in bodies:
            session.send(queue, body)
    assert take_bodies(session.consumer(queue), len(bodies)) == bodies


def test_an_enums_member_goes_as_its_value(target, connect, queue):
    word = enum.Enum("Word", {"ONE": queue}, type=str).ONE
    session = connect(target).session()
    with session.transaction():
        headers = dict.fromkeys(("correlation_id", "type", "group_id", "reply_to"), word)
        session.send(pyxams.Queue(word), word, properties={word: word}, **headers)
    [message] = take(session.consumer(word), 1)
    assert (message.body, message.correlation_id, message.type, message.group_id) == (queue,) * 4
    assert (message.properties, message.reply_to) == ({queue: queue}, pyxams.Queue(queue))


def test_headers_and_properties_come_back_exactly(target, connect, queue):
    properties = {"text": AWKWARD, "empty": "", "名前": "\0", "n": -(2**63), "x": 1.5, "yes": True, "raw": b"\0\xff"}
    headers = {"correlation_id": AWKWARD, "type": "t:1", "priority": 7, "persistent": False, "group_id": "g 1"}
    session = connect(target).session()
    before = time.time()
    with session.transaction():
        session.send(queue, "x", properties=properties, reply_to="topic://replies", ttl=600, **headers)
        session.send(queue, "defaults")
    full, plain = sorted(take(session.consumer(queue), 2), key=lambda message: -message.priority)
    assert full.properties == properties
    assert full.properties["yes"] is True
    assert {name: getattr(full, name) for name in headers} == headers
    assert (full.destination, full.reply_to) == (pyxams.Queue(queue), pyxams.Topic("replies"))
    assert before - 0.01 <= full.timestamp <= time.time() + 0.01
    assert full.expires == pytest.approx(full.timestamp + 600, abs=0.01)
    assert (plain.persistent, plain.priority, plain.expires, plain.properties) == (True, 4, None, {})
    assert (plain.redelivered, plain.delivery_count) == (False, 1)
    assert "" != plain.id != full.id
    with pytest.raises(dataclasses.FrozenInstanceError):
        plain.body = "changed"
    with pytest.raises(TypeError):
        plain.properties["new"] = 1


def test_a_property_named_like_a_header_never_acts_as_one(target, connect, queue):
    properties = dict.fromkeys(HEADER_NAMES, "1")
    session = connect(target).session()
    session.send(queue, "rolled back", properties=properties)
    session.rollback()
    with session.transaction():
        session.send(queue, "kept", properties=properties)
    with session.transaction(), session.consumer(queue) as consumer:
        [message] = take(consumer)
    assert (message.body, message.properties) == ("kept", properties)
    assert (message.priority, message.expires, message.group_id, message.type) == (4, None, None, None)
    assert outside.bodies(target.broker, queue) == []


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_bad_arguments_are_refused_and_the_transaction_goes_on(target, connect, queue):
    session = connect(target).session()
    session.send(queue, "first")
    for destination in ("", "a,b", "a?consumer.exclusive=true", "a\nb", "a.>", "pyxams.app.0", "/temp-queue/x", None):
        with pytest.raises(pyxams.UsageError):
            session.send(destination, "x")
    for body in (5, object(), "\ud800"):
        with pytest.raises(pyxams.UsageError):
            session.send(queue, body)
    for options in (
        *({"priority": "9"}, {"priority": 10}, {"ttl": -1}, {"ttl": float("nan")}, {"persistent": "yes"}),
        *({"correlation_id": 5}, {"properties": {"": 1}}, {"properties": {"a": object()}}, {"properties": [1]}),
        *({"properties": {"AMQ_SCHEDULED_DELAY": 5}}, {"properties": {"big": 2**63}}, {"delay": 5}),
    ):
        with pytest.raises(pyxams.UsageError):
            session.send(queue, "x", **options)
    for source in ("pyxams.app.0", ">", "*.app.0"):
        with pytest.raises(pyxams.UsageError, match="prepared branches"):
            session.consumer(source)
    session.commit()
    assert outside.bodies(target.broker, queue) == ["first"]


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
@pytest.mark.parametrize("excess", ["body", "properties", "messages", "bytes"])
def test_a_send_past_a_limit_fails_the_whole_transaction(target, connect, queue, excess, monkeypatch):
    monkeypatch.setattr("pyxams.client.work.MAX_TRANSACTION_MESSAGES", 1 if excess == "messages" else 10)
    monkeypatch.setattr("pyxams.client.work.MAX_TRANSACTION_BYTES", 2000 if excess == "bytes" else 2**30)
    body = bytes(100 * 2**20 + 1 if excess == "body" else 2000)
    properties = dict.fromkeys(map(str, range(901)), "") if excess == "properties" else None
    session = connect(target).session()
    session.send(queue, "first")
    with pytest.raises(pyxams.LimitError, match="at most"):
        session.send(queue, body, properties=properties)
    with pytest.raises(pyxams.CannotCommitError):
        session.commit()
    assert outside.bodies(target.broker, queue) == []


def test_messages_cross_to_and_from_plain_stomp(target, connect, queue, unique):
    back = unique("back")
    outside.put(target.broker, queue, ["text é 😀", b"\0\xffbytes"], colour="r:ed", type="kind", priority=4)
    session = connect(target).session()
    with session.transaction():
        text, binary = take(session.consumer(queue), 2)
        session.send(back, "é 😀", properties={"colour": "b:lue", "n": 5}, correlation_id="c")
        session.send(back, b"\0\xff")
    assert (text.body, text.properties["colour"], text.type, binary.body) == (
        "text é 😀",
        "r:ed",
        "kind",
        b"\0\xffbytes",
    )
    text, binary = outside.drain(target.broker, back)
    assert (text.body, binary.body) == ("é 😀", b"\0\xff")
    assert [text.headers[name] for name in ("colour", "n", "correlation-id")] == ["b:lue", "5", "c"]


def test_messages_cross_to_and_from_java_over_stomp(stomp_target, connect, queue, unique, java_peer):
    url, back = stomp_target.broker.openwire_url, unique("back")
    properties = {"colour": "r:e\nd", "destination": "/queue/elsewhere"}
    java_peer.send(url, queue, "é\0漢 😀", properties=properties, correlation_id="c", priority=4)
    java_peer.send(url, queue, b"\0\xff")
    session = connect(stomp_target).session()
    with session.transaction():
        text, binary = take(session.consumer(queue), 2)
        session.send(back, "é\0漢", properties={"colour": "b:lue"}, reply_to=queue, type="kind")
        session.send(back, b"\0\xff")
    assert (text.body, text.correlation_id, binary.body) == ("é\0漢 😀", "c", b"\0\xff")
    assert (text.destination, text.properties["colour"]) == (pyxams.Queue(queue), "r:e\nd")
    text, binary = java_peer.receive(url, back), java_peer.receive(url, back)
    assert (text.kind, text.body, text.properties["colour"].value) == ("text", "é\0漢", "b:lue")
    assert (text.type, text.persistent, binary.kind, binary.body) == ("kind", True, "bytes", b"\0\xff")


def test_text_outside_the_bmp_reaches_java_over_stomp_only_on_newer_brokers(stomp_target, connect, queue, java_peer):
    connect(stomp_target).session(transacted=False).send(queue, "😀")
    url = stomp_target.broker.openwire_url
    if stomp_target.flavour == "classic6":
        assert java_peer.receive(url, queue).body == "😀"
    else:
        # 5.17 stores the frame's standard UTF-8 where Java expects its own.
        with pytest.raises(JavaError, match="UTFDataFormat"):
            java_peer.receive(url, queue)


def test_a_forwarded_message_keeps_its_id_and_headers(target, connect, queue, unique):
    onward = unique("onward")
    session = connect(target).session()
    with session.transaction():
        session.send(queue, "x", properties={"n": 1}, correlation_id="c", priority=2, group_id="g", ttl=600)
    with session.transaction():
        [original] = take(session.consumer(queue))
        session.forward(original, onward, properties={"hop": "1"})
    [copy] = take(session.consumer(onward))
    assert copy == dataclasses.replace(original, destination=pyxams.Queue(onward), properties={"n": 1, "hop": "1"})


@pytest.mark.targets("classic6-stomp")
def test_a_producer_binds_its_options(target, connect, queue):
    session = connect(target).session()
    producer = session.producer(queue, priority=4, type="default", properties={"a": "1"})
    with session.transaction():
        producer.send("x", type="own", properties={"b": "2"})
    [message] = take(session.consumer(queue))
    assert (message.type, message.properties) == ("own", {"a": "1", "b": "2"})
    with pytest.raises(pyxams.UsageError, match="prority"):
        session.producer(queue, prority=1)
