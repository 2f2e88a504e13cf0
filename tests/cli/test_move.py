import pytest

import pyxams
from tests.support import outside
from tests.support.proxy import Proxy

QUICK = ["--wait", "0.2"]


@pytest.fixture
def other(unique):
    return unique("other")


@pytest.mark.targets("classic6-stomp", "classic5-openwire", "artemis-openwire")
def test_it_moves_a_backlog_in_order_with_its_headers(cli, target, connect, queue, other):
    bodies = [f"m{number}" for number in range(450)]
    outside.put(target.broker, queue, bodies, region="EU", priority=6, type="order", **{"correlation-id": "c"})
    first = next(connect(target).session().browse(queue))
    move = ["move", target.url, queue, target.url, other, *QUICK]
    assert cli(*move, "--limit", "7").out.startswith("moved 7 messages")
    ran = cli(*move, terminal=True)
    assert ran.out.startswith("moved 443 messages")
    assert ran.err.startswith("\rmoved ")
    assert next(connect(target).session().browse(other)).id == first.id
    frames = outside.drain(target.broker, other)
    assert [frame.body for frame in frames] == bodies
    assert {"region": "EU", "priority": "6", "type": "order", "correlation-id": "c"}.items() <= frames[
        -1
    ].headers.items()
    assert outside.bodies(target.broker, queue) == []


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_a_selector_says_when_it_could_not_reach_every_match(cli, target, queue, other):
    move = ["move", target.url, queue, target.url, other, "--selector", "region = 'EU'", *QUICK]
    outside.put(target.broker, queue, ["stays"], region="US")
    outside.put(target.broker, queue, ["near"], region="EU")
    assert cli(*move).err == ""
    outside.put(target.broker, queue, ["stays"] * 1000, region="US")
    outside.put(target.broker, queue, ["far"], region="EU")
    assert "stopped early" in cli(*move, status=None).err
    assert outside.bodies(target.broker, other) == ["near"]
    assert outside.bodies(target.broker, queue) == ["stays"] * 1001 + ["far"]


def test_one_queue_is_refused_however_its_broker_is_spelled(cli, classic6, queue):
    outside.put(classic6, queue, ["one"])
    with Proxy(classic6.stomp_port) as proxy:
        for url in (classic6.url, proxy.url_for(classic6.url), classic6.openwire_url):
            assert "same queue" in cli("move", classic6.url, queue, url, f"/queue/{queue}", status=2).err
    assert outside.bodies(classic6, queue) == ["one"]


def test_two_brokers_may_have_queues_of_one_name(cli, classic6, classic5, queue, name):
    outside.put(classic6, queue, ["one", "two"])
    cli("move", classic6.stomp_url, queue, classic5.openwire_url, queue, "--name", name, *QUICK)
    assert (outside.bodies(classic6, queue), outside.bodies(classic5, queue)) == ([], ["one", "two"])


def test_a_message_that_comes_back_is_not_moved_for_ever(cli, classic6, connect, queue, other):
    outside.put(classic6, queue, ["poison"])
    bounces = []
    with connect(classic6).session() as session:
        session.consumer(other, listener=lambda message: bounces.append(session.forward(message, queue)))
        assert "loop" in cli("move", classic6.url, queue, classic6.url, other, "--wait", "20", status=1).err
    assert len(bounces) == 1
    assert outside.bodies(classic6, queue) == ["poison"]


def test_a_refusing_target_stops_the_move_with_nothing_lost_or_dead_lettered(
    cli, classic6, new_variant, queue, name, monkeypatch
):
    everything = {right: ["ann"] for right in ("read", "write", "admin")}
    rights = {"pyxams.>": everything, "open": everything, "/topic/ActiveMQ.Advisory.>": everything}
    strict = new_variant(users={"ann": "pw"}, rights=rights, max_frame_size=20_000)
    bodies = ["one", "two", "x" * 50_000, "four"]
    outside.put(classic6, queue, bodies)
    outside.drain(classic6, "ActiveMQ.DLQ")
    move = ["move", classic6.url, queue, strict.openwire_url]
    monkeypatch.setenv("PYXAMS_USER", "ann")
    monkeypatch.setenv("PYXAMS_PASSWORD", "pw")
    assert "password" in cli(*move, "open", "--name", name, "--timeout", "0.5", status=1).err
    monkeypatch.setenv("PYXAMS_TO_PASSWORD", "pw")
    login = ["--to-user", "ann", "--name", name]

    assert "not authorized" in cli(*move, "closed", *login, status=1).err
    ran = cli(*move, "open", *login, status=1)
    assert ran.out.startswith("moved 2 messages")
    assert "stopped at message" in ran.err
    assert outside.bodies(strict, "open") == bodies[:2]
    assert outside.bodies(classic6, queue) == bodies[2:]
    assert outside.bodies(classic6, "ActiveMQ.DLQ") == []


def test_a_map_message_stays_when_stomp_cannot_carry_it(cli, classic6, connect, queue, other):
    session = connect(classic6.openwire_url).session()
    with session.transaction():
        session.send(queue, "text")
        session.send(queue, {"total": 1})
    assert "tcp://" in cli("move", classic6.stomp_url, queue, classic6.stomp_url, other, status=1).err
    cli("move", classic6.openwire_url, queue, classic6.openwire_url, other, *QUICK)
    assert [message.body for message in session.browse(other)] == ["text", {"total": 1}]


def test_two_subscribers_dead_letters_of_one_message_are_no_loop(cli, classic6, connect, queue, other, unique):
    policy, topic = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=queue), unique("VirtualTopic.t")
    with connect(classic6.openwire_url, redelivery=policy).session() as session:
        consumers = [session.consumer(f"Consumer.{each}.{topic}") for each in "ab"]
        with session.transaction():
            session.send(f"topic://{topic}", "order")
        for consumer in consumers:
            assert consumer.receive(timeout=20)
            session.rollback()
    cli("move", classic6.url, queue, classic6.url, other, "--batch-size", "1", *QUICK)
    assert outside.bodies(classic6, other) == ["order", "order"]
