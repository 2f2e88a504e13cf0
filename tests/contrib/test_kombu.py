# ruff: noqa: F811
import datetime
import os
import queue as queues
import warnings

import kombu
import pytest

import pyxams
from tests.contrib.kombu_kit import CLASSIC, SUPPORTED, Inbox, dial, payloads, publish  # noqa: F401
from tests.support import outside
from tests.support.clients import kill
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

pytestmark = pytest.mark.targets(*SUPPORTED)


def dead_letters(broker, queue):
    frames = outside.drain(broker, "ActiveMQ.DLQ")
    return [each for each in frames if each.headers.get("dlqOriginalDestination") == f"queue://{queue}"]


def test_a_message_keeps_its_payload_headers_and_properties(target, dial, queue):
    headers = {"nested": {"list": [1, None]}, "long": "é\n:" * 20_000, "when": datetime.datetime(2030, 1, 2)}
    sender = dial(target)
    publish(sender, queue, {"a": "😀"}, headers=headers, correlation_id="c", reply_to=kombu.Queue("r"), priority=3)
    publish(sender, queue, b"\0\xff\n", "", priority=3)
    publish(sender, queue, ["packed"], compression="zlib", priority=3)
    inbox = Inbox(dial(target), queue)
    inbox.fill(4)
    assert [inbox[0].payload, inbox[1].body, inbox[2].body, inbox[3].payload] == [
        {"a": "😀"},
        b"\0\xff\n",
        b"",
        ["packed"],
    ]
    assert inbox[0].headers == headers
    assert inbox[0].properties.items() >= {"correlation_id": "c", "reply_to": "r", "priority": 3}.items()
    assert inbox[0].delivery_info.items() >= {"exchange": "", "routing_key": queue, "redelivered": False}.items()


@pytest.mark.targets(CLASSIC[0])
def test_only_a_property_that_amqp_lacks_is_left_behind_if_json_cannot_hold_it(target, dial, queue):
    connection = dial(target)
    for unfit in ({"headers": {"h": object()}}, {"correlation_id": object()}):
        with pytest.raises(pyxams.UsageError, match="fit for JSON"):
            publish(connection, queue, 1, **unfit)
    publish(connection, queue, 2, stray=object(), region="EU")
    inbox = Inbox(connection, queue)
    assert inbox.fill(1) == [2]
    assert inbox[0].properties["region"] == "EU" and "stray" not in inbox[0].properties


def test_only_acknowledged_messages_are_gone_after_a_close(target, dial, queue):
    connection = dial(target)
    publish(connection, queue, *range(6))
    inbox = Inbox(connection, queue)
    inbox.fill(6)
    inbox[4].ack()
    inbox[1].ack(multiple=True)
    connection.close()
    assert sorted(payloads(target.broker, queue)) == [2, 3, 5]


def test_a_killed_consumers_messages_come_back_at_once(target, dial, queue, spawn):
    publish(dial(target), queue, 1)
    script = """
        import kombu, pyxams.contrib.kombu
        print(kombu.Connection("pyxams+" + url).SimpleQueue(queue).get(timeout=20).payload)
        sys.stdin.read()
    """
    holder = spawn(script, url=target.url, queue=queue)
    inbox = Inbox(dial(target), queue)
    assert (holder.first_line, inbox.is_quiet()) == ("1", True)
    kill(holder)
    assert inbox.fill(1) == [1]
    assert inbox[0].delivery_info["redelivered"]


def test_prefetch_leaves_the_rest_to_a_rival_and_can_grow(target, dial, queue):
    publish(dial(target), queue, *range(8))
    inbox = Inbox(dial(target), queue, prefetch_count=2)
    assert (inbox.fill(2), inbox.is_quiet()) == ([0, 1], True)
    with dial(target) as other:
        assert Inbox(other, queue).fill(6) == [2, 3, 4, 5, 6, 7]
    inbox[1].ack()
    inbox.fill(3)
    assert inbox.is_quiet()
    inbox.consumer.qos(prefetch_count=6)
    inbox.fill(7)
    assert inbox.is_quiet()


def test_hundreds_of_held_messages_do_not_block_those_behind_them(target, dial, queue):
    outside.put(target.broker, queue, map(str, range(450)))
    connection = dial(target)
    inbox = Inbox(connection, queue, prefetch_count=4)
    for count in range(1, 451):
        inbox.consumer.qos(prefetch_count=count + 3)
        inbox.fill(count)
    for message in inbox[::-50]:
        message.ack()
    connection.close()
    assert sorted(map(int, outside.bodies(target.broker, queue))) == [n for n in range(450) if n % 50 != 49]


def test_a_requeued_message_reaches_another_consumer_once(target, dial, queue):
    publish(dial(target), queue, 1, headers={"h": 2})
    first = Inbox(dial(target), queue)
    first.fill(1)
    first.consumer.cancel()
    first[0].requeue()
    with dial(target) as other:
        second = Inbox(other, queue)
        assert second.fill(1) == [1]
        assert (second[0].delivery_info["redelivered"], second[0].headers) == (True, {"h": 2})
        second[0].ack()
    assert payloads(target.broker, queue) == []


def test_recover_delivers_the_unacknowledged_again(target, dial, queue):
    publish(dial(target), queue, 1, 2)
    inbox = Inbox(dial(target), queue)
    inbox.fill(2)
    inbox[0].ack()
    inbox.consumer.recover(requeue=True)
    assert (inbox.fill(3), inbox.is_quiet()) == ([1, 2, 2], True)


def test_rejected_and_unreadable_messages_are_dead_lettered(target, dial, queue):
    with pyxams.connect(target.url) as connection:
        for body in (b"junk", b'{"version": 2}\n', b'{"version": 1, "headers": 3}\n'):
            connection.session(transacted=False).send(queue, body, type="kombu")
    publish(dial(target), queue, 1)
    inbox = Inbox(dial(target), queue)
    assert inbox.fill(1) == [1]
    inbox[0].reject()
    assert [each.headers["dlqDeliveryFailureCause"] for each in dead_letters(target.broker, queue)] == [
        "its kombu envelope is damaged",
        "its kombu envelope is not of version 1, the only one that this release reads",
        "its kombu envelope is damaged",
        "rejected by its consumer",
    ]


def test_a_message_from_another_client_arrives_as_it_is(target, dial, queue):
    outside.put(target.broker, queue, ["text", b"\xff"], region="EU")
    inbox = Inbox(dial(target), queue)
    assert inbox.fill(2) == ["text", b"\xff"]
    assert inbox[0].headers["region"] == "EU"


def test_get_size_and_purge(target, dial, queue):
    simple = dial(target).SimpleQueue(queue)
    with pytest.raises(queues.Empty):
        simple.get_nowait()
    outside.put(target.broker, queue, map(str, range(300)))
    assert simple.qsize() == 300
    message = simple.get_nowait()
    assert message.payload == "0"
    message.ack()
    assert simple.clear() == 299
    assert outside.bodies(target.broker, queue) == []


def test_holding_a_got_message_keeps_no_other_from_a_rival(target, dial, queue):
    simple = dial(target).SimpleQueue(queue)
    simple.put([1])
    held = simple.get_nowait()
    with pytest.raises(queues.Empty):
        simple.get_nowait()
    for number in (2, 3):
        simple.put([number])
    with dial(target) as other:
        assert Inbox(other, queue).fill(2) == [[2], [3]]
    held.ack()
    simple.get_nowait()
    simple.channel.close()
    assert sorted(payloads(target.broker, queue)) == [[2], [3]]


def test_no_ack_consumes_on_delivery(target, dial, queue):
    connection = dial(target)
    publish(connection, queue, 1, 2)
    inbox = Inbox(connection, queue, no_ack=True, prefetch_count=1)
    assert inbox.fill(2) == [1, 2]
    inbox[0].ack()
    connection.close()
    assert payloads(target.broker, queue) == []


def test_an_expired_message_is_not_delivered(target, dial, queue):
    connection = dial(target)
    publish(connection, queue, 1, expiration=0.001)
    publish(connection, queue, 2, expiration=600)
    assert Inbox(dial(target), queue).fill(1) == [2]


def test_a_busy_queue_does_not_starve_another(target, dial, queue, unique):
    connection, other, seen = dial(target), unique(), []
    publish(connection, queue, *range(20))
    publish(connection, other, -1)
    with connection.Consumer([kombu.Queue(queue), kombu.Queue(other)], on_message=seen.append):
        wait_for(lambda: connection.default_channel._shared[other]._arrived)
        connection.drain_events(timeout=20)
        connection.drain_events(timeout=20)
    assert -1 in [message.payload for message in seen]


@pytest.mark.targets(*CLASSIC)
def test_a_publish_with_retry_outlives_a_lost_link_and_a_consumer_is_told(target, dial, queue):
    with Proxy(int(target.url.rpartition(":")[2])) as proxy:
        sender, reader = dial(proxy.url_for(target.url)), dial(proxy.url_for(target.url))
        producer = sender.Producer()
        producer.publish(1, routing_key=queue)
        inbox = Inbox(reader, queue)
        inbox.fill(1)
        proxy.cut_all()
        producer.publish(2, routing_key=queue, retry=True, retry_policy={"max_retries": 3, "interval_start": 0})
        with pytest.raises(reader.connection_errors):
            reader.drain_events(timeout=20)
        with pytest.raises(reader.connection_errors):
            inbox[0].ack()
        assert sorted(Inbox(reader, queue).fill(2)) == [1, 2]


@pytest.mark.targets(*CLASSIC)
def test_a_forked_child_connects_again_and_leaves_its_parent_alone(target, dial, queue):
    connection = dial(target)
    inbox = Inbox(connection, queue)
    producer = connection.Producer()
    producer.publish(1, routing_key=queue)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child == 0:
        try:
            producer.publish(2, routing_key=queue, retry=True)
            connection.close()
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert inbox.fill(2) == [1, 2]
    inbox[1].ack()


@pytest.mark.targets(CLASSIC[0])
@pytest.mark.parametrize("bad", ["", "a,b", "a.>", "a?x=1", "pyxams.default.0"])
def test_a_name_that_means_more_than_one_queue_is_refused(target, dial, bad):
    connection = dial(target)
    with pytest.raises(pyxams.UsageError):
        publish(connection, bad, 1, retry=True)
    with pytest.raises(pyxams.UsageError):
        connection.default_channel.queue_purge(bad)
