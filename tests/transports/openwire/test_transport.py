import pytest

import pyxams
from pyxams import Topic
from pyxams.transports.interface import Interest
from tests.support import outside

PROPERTIES = {"n": 2**40, "f": 0.5, "yes": True, "raw": b"\0\xff", "none": None, "destination": "x", "a:b\n": "é\n"}


def test_the_broker_is_recognised(openwire_target, connect):
    expected = "ActiveMQ-Artemis" if openwire_target.kind == "artemis" else f"ActiveMQ/{openwire_target.broker.version}"
    assert connect(openwire_target.url)._transport().server == expected


def test_a_stomp_port_is_named_before_the_timeout(openwire_target):
    with pytest.raises(pyxams.Error, match="OpenWire.*STOMP") as raised:
        pyxams.connect(f"tcp://127.0.0.1:{openwire_target.broker.stomp_port}", timeout=20)
    assert "20 s" not in str(raised.value)


def test_messaging_needs_the_right_password_and_no_rights_to_our_queues(new_variant, connect, queue, xid):
    rights = {queue: {"read": ["app"], "write": ["app"], "admin": ["app"]}}
    broker = new_variant(users={"app": "secret"}, rights=rights, max_frame_size=100_000)
    with pytest.raises(pyxams.BrokerError, match="password is invalid") as raised:
        pyxams.connect(broker.openwire_url, user="app", password="misspelt")
    assert "misspelt" not in str(raised.value)
    connection = connect(broker.openwire_url, user="app", password="secret")
    session = connection.session()
    session.send(queue, "plain")
    session.commit()
    assert session.consumer(queue).receive(10).body == "plain"
    with pytest.raises(pyxams.LimitError, match="maxFrameSize is 100,000"):
        session.send(queue, bytes(100_000))
    with pytest.raises(pyxams.XAError, match="not authorized.*pyxams.store"):
        connection.xa_session().xa_resource.start(xid)


def test_an_idle_link_lives_and_a_silent_one_is_noticed(proxy, connect):
    link = connect(proxy.url, heartbeat=0.4)._transport().link
    assert not link.wait(lambda: False, 2)
    proxy.silence()
    with pytest.raises(pyxams.ConnectionLostError, match="heart-beat"):
        link.wait(lambda: False, 10)


@pytest.mark.parametrize("kind", ["queue", "topic", "durable"])
def test_a_transaction_receives_far_more_than_the_prefetch(openwire_target, connect, queue, kind):
    session = connect(openwire_target.url, client_id=queue).session()
    destination = queue if kind == "queue" else Topic(queue)
    consumer = session.consumer(destination, prefetch=3, durable=queue if kind == "durable" else None)
    for number in range(120):
        session.send(destination, str(number))
    session.commit()
    for start in (0, 40, 80):
        assert [consumer.receive(10).body for _ in range(40)] == [str(number) for number in range(start, start + 40)]
        session.commit()


def test_a_window_that_was_widened_narrows_again(openwire_target, connect, queue):
    outside.put(openwire_target.broker, queue, ["x"] * 100)
    connection = connect(openwire_target.url)
    session, rival = connection.session(), connection.session()
    consumer = session.consumer(queue, prefetch=2)
    assert all(consumer.receive(10) for _ in range(50))
    session.commit()
    rest = rival.consumer(queue)
    assert all(rest.receive(10) for _ in range(45))


def test_a_browse_goes_past_its_window_and_may_be_left(openwire_target, connect, queue):
    bodies = [str(number) for number in range(900)]
    outside.put(openwire_target.broker, queue, bodies)
    session = connect(openwire_target.url).session()
    assert next(iter(session.browse(queue))).body == "0"
    assert [message.body for message in session.browse(queue)] == bodies


@pytest.mark.parametrize("sender", ["stomp", "openwire"])
def test_a_message_crosses_between_the_protocols_unchanged(classic, connect, queue, sender):
    urls = [classic.stomp_url, classic.openwire_url]
    source, sink = (connect(url).session(transacted=False) for url in (urls if sender == "stomp" else urls[::-1]))
    consumer = sink.consumer(queue)
    for body in ("é😀\0", "", b"\0\xff", b""):
        source.send(queue, body, properties=PROPERTIES, group_id="g", reply_to="/topic/r", priority=9)
        message = consumer.receive(10)
        assert (message.body, message.properties) == (body, PROPERTIES)
        assert (message.group_id, message.reply_to, message.priority) == ("g", Topic("r"), 9)


def test_text_from_a_plain_stomp_client_is_read(openwire_target, connect, queue):
    outside.put(openwire_target.broker, queue, ["é😀"], note="é😀")
    message = connect(openwire_target.url).session().consumer(queue).receive(10)
    assert (message.body, message.properties["note"]) == ("é😀", "é😀")


def test_an_exclusive_consumer_is_refused_by_the_broker_that_would_ignore_it(artemis, connect, queue):
    with pytest.raises(pyxams.UsageError, match="broker.xml"):
        connect(artemis.openwire_url).session().consumer(queue, exclusive=True)


@pytest.mark.parametrize(("tail", "is_rewritten"), [("a\\b", True), ("a\\.b", True), ("a>b", True), ("a:b", False)])
def test_a_consumer_is_warned_if_the_broker_rewrites_its_queues_name(
    openwire_target, connect, queue, caplog, tail, is_rewritten
):
    session = connect(openwire_target.url).session()
    session.send(queue + tail, "x")
    session.commit()
    goes_astray = is_rewritten and openwire_target.kind == "artemis"
    assert (session.consumer(queue + tail).receive(0.3 if goes_astray else 10) is None) == goes_astray
    session.consumer(f"{queue}.>")
    assert caplog.text.count("Artemis rewrites") == goes_astray


def test_a_browse_may_be_finalised_by_the_thread_that_reads_the_link(openwire_target, connect, queue):
    outside.put(openwire_target.broker, queue, ["a", "b"])
    transport = connect(openwire_target.url, timeout=5)._transport()
    browse = transport.browse(pyxams.Queue(queue), None)
    next(browse)
    seen = []
    interest = Interest(destination=pyxams.Queue(queue))
    transport.subscribe(interest, lambda delivery: (browse.close(), seen.append(delivery)), transacted=False)
    assert transport.link.wait(lambda: len(seen) == 2, 10)
    transport.acknowledge(seen, wait=True)
    assert list(transport.browse(pyxams.Queue(queue), None)) == []
