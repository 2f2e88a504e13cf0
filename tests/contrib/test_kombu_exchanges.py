# ruff: noqa: F811
import random
import re

import kombu
import kombu.pidbox
import pytest

import pyxams
from pyxams.contrib.kombu import bindings
from tests.contrib.kombu_kit import CLASSIC, SUPPORTED, Inbox, dial, payloads, publish  # noqa: F401
from tests.support import outside
from tests.support.brokers import queue_names
from tests.support.clients import kill

pytestmark = pytest.mark.targets(*SUPPORTED)


def emit(connection, exchange, *keys):
    """Knows the exchange by name only, as a publisher in another application would."""
    for key in keys:
        publish(connection, key, [key], exchange=exchange.name)


def keys_on(broker, queue):
    return [key for [key] in payloads(broker, queue.name)]


def test_bindings_outlive_the_process_that_declared_them(target, dial, unique, spawn):
    direct, topic, fanout = (kombu.Exchange(unique("x"), kind) for kind in ("direct", "topic", "fanout"))
    plan = [(direct, "a"), (direct, "b"), (topic, "a.#"), (topic, "*.b"), (fanout, "ignored"), (fanout, "")]
    queues = [kombu.Queue(unique("q"), exchange, key) for exchange, key in plan]
    script = """
        import kombu, pyxams.contrib.kombu
        channel = kombu.Connection("pyxams+" + url).channel()
        for name, exchange, kind, key in plan:
            kombu.Queue(name, kombu.Exchange(exchange, kind), key)(channel).declare()
        print("declared")
        sys.stdin.read()
    """
    plan = [(each.name, each.exchange.name, each.exchange.type, each.routing_key) for each in queues]
    kill(spawn(script, url=target.url, plan=plan))
    sender = dial(target)
    for exchange in (direct, topic, fanout):
        emit(sender, exchange, "a", "a.b", "c.b")
    everything = ["a", "a.b", "c.b"]
    expected = [["a"], [], ["a", "a.b"], ["a.b", "c.b"], everything, everything]
    assert [keys_on(target.broker, each) for each in queues] == expected


def test_a_binding_holds_from_its_declaration_to_its_removal(target, dial, unique):
    exchange = kombu.Exchange(unique("x, *.>?é"), "topic")
    bound = [kombu.binding(exchange, "a.*"), kombu.binding(exchange, "*.b")]
    queue = kombu.Queue(unique("q"), bindings=bound)
    sender = dial(target)
    emit(sender, exchange, "a.early")
    for _ in range(2):
        queue(dial(target).channel()).declare()
    emit(sender, exchange, "a.b")
    queue(dial(target).channel()).unbind_from(exchange, "a.*")
    emit(sender, exchange, "a.late", "c.b")
    assert keys_on(target.broker, queue) == ["a.b", "c.b"]
    assert len(outside.drain(target.broker, bindings._shelf(exchange.name).name)) == 1


@pytest.mark.parametrize("deleted", ["queue", "exchange"])
def test_deleting_removes_the_bindings(target, dial, unique, deleted):
    queue = kombu.Queue(unique("q"), kombu.Exchange(unique("x"), "fanout"))(dial(target).channel())
    queue.declare()
    sender = dial(target)
    emit(sender, queue.exchange, "before")
    (queue if deleted == "queue" else queue.exchange).delete()
    emit(sender, queue.exchange, "after")
    assert keys_on(target.broker, queue) == ([] if deleted == "queue" else ["before"])


def test_private_queues_each_get_what_matches_from_their_declaration_on(target, dial, unique):
    exchange = kombu.Exchange(unique("x"), "topic")
    readers = [dial(target), dial(target)]
    queues = [kombu.Queue("", exchange, key, exclusive=True)(readers[n].channel()) for n, key in enumerate("#a")]
    for queue in queues:
        queue.declare()
    sender = dial(target)
    emit(sender, exchange, "b", "a")
    assert Inbox(readers[0], queues[0]).fill(2) == [["b"], ["a"]]
    inbox = Inbox(readers[1], queues[1])
    assert inbox.fill(1) == [["a"]]
    publish(sender, queues[1].name, ["reply"])
    assert inbox.fill(2) == [["a"], ["reply"]]
    inbox[0].requeue()
    assert inbox.fill(3)[2] == ["a"]


@pytest.mark.targets(*CLASSIC)
def test_a_broadcast_goes_on_past_the_window_and_leaves_no_queue(target, dial, unique):
    broadcast = kombu.common.Broadcast(unique("news"))
    inbox = Inbox(dial(target), broadcast, no_ack=True)
    with pyxams.connect(target.url) as connection, connection.session().transaction() as session:
        head = '{"version":1,"content_type":"text/plain","content_encoding":"utf-8","headers":{},"properties":{},'
        body = f'{head}"exchange":"{broadcast.exchange.name}","routing_key":""}}\nhi'.encode()
        for _ in range(800):
            session.send(bindings.topic_of(broadcast.exchange.name), body, type="kombu", persistent=False)
    assert inbox.fill(800) == ["hi"] * 800
    assert broadcast.name not in queue_names(target.broker)


@pytest.mark.targets(CLASSIC[0])
def test_a_durable_reply_queue_leaves_no_binding(target, dial, unique):
    mailbox = kombu.pidbox.Mailbox(unique("app"), "fanout", queue_durable=True, queue_exclusive=False)(dial(target))
    assert mailbox.multi_call("ping", timeout=0.01) == []
    assert outside.bodies(target.broker, f"kombu.bindings.{mailbox.reply_exchange.name}") == []


@pytest.mark.targets(CLASSIC[0])
def test_what_cannot_be_routed_rightly_is_refused(target, dial, unique, monkeypatch):
    connection, exchange = dial(target), kombu.Exchange(unique("x"))
    channel = connection.channel()
    with pytest.raises(pyxams.UsageError, match="direct, topic or fanout"):
        kombu.Exchange("x", "headers")(channel).declare()
    with pytest.raises(pyxams.UsageError, match="declare the exchange"):
        channel.queue_bind("q", unique("x"))
    monkeypatch.setattr(bindings, "MAX_BINDINGS", 1)
    kombu.Queue(unique("q"), exchange, "a")(channel).declare()
    with pytest.raises(pyxams.UsageError, match="limit"):
        kombu.Queue(unique("q"), exchange, "b")(channel).declare()
    outside.put(target.broker, f"kombu.bindings.{exchange.name}", ['{"version": 2}'])
    with pytest.raises(pyxams.Error, match="not a binding of version 1"):
        emit(connection, exchange, "a")


def test_topic_patterns_match_as_a_regular_expression_would():
    chance = random.Random(7)
    for _ in range(3000):
        pattern = chance.choices("ab*#", k=chance.randrange(5))
        words = chance.choices("ab", k=chance.randrange(5))
        expected = re.fullmatch("".join({"*": ".", "#": ".*"}.get(part, part) for part in pattern), "".join(words))
        assert bindings.QueueBinding("x", "topic", ".".join(pattern), "q").matches(".".join(words)) == bool(expected)
