# ruff: noqa: F811
"""The order of delivery, in the process and on the broker that pyxams starts."""

import random
import select

import kombu
import pytest

import pyxams
from pyxams.contrib.kombu import queues
from tests.contrib.kombu_kit import CLASSIC, SUPPORTED, Inbox, dial, publish  # noqa: F401
from tests.support.waiting import wait_for

pytestmark = pytest.mark.targets(*SUPPORTED)


@pytest.fixture
def private(unique):
    return kombu.Queue(unique("q"), kombu.Exchange(unique("x"), "fanout"), exclusive=True)


def emit(connection, queue, *priorities):
    for number, priority in enumerate(priorities):
        publish(connection, "", [priority, number], exchange=queue.exchange.name, priority=priority)


def await_depth(queue, count):
    link = queue.channel.connection.link
    wait_for(lambda: link.wait(lambda: False, 0) or queue.queue_declare(passive=True).message_count == count)


def test_a_private_queue_goes_by_priority_and_a_requeue_keeps_its_place(target, dial, private):
    connection = dial(target)
    bound = private(connection.default_channel)
    bound.declare()
    emit(connection, private, 1, 8, None, 8, 200)
    await_depth(bound, 5)
    expected = [[200, 4], [8, 1], [8, 3], [1, 0], [None, 2]]
    assert [bound.get().payload for _ in range(3)] == expected[:3]
    bound.channel.basic_recover(requeue=True)
    assert Inbox(connection, private).fill(5) == expected


@pytest.mark.parametrize("exclusive", [True, False])
def test_an_urgent_message_in_the_socket_overtakes_those_in_the_process(target, dial, private, exclusive):
    private.exclusive = exclusive
    sender, reader = dial(target), dial(target)
    inbox = Inbox(reader, private)
    emit(sender, private, 1, 1)
    source, link = reader.default_channel._open_sources(private.name)[0], reader.connection.link
    assert link.wait(lambda: len(source._arrived) == 2, 20)
    inbox.fill(1)
    emit(sender, private, 9)
    wait_for(lambda: source._arrived or select.select([link._socket], [], [], 0)[0])
    assert inbox.fill(3) == [[1, 0], [9, 0], [1, 1]]


def test_a_private_queue_orders_what_is_sent_to_its_name_with_the_rest(target, dial, private):
    connection = dial(target)
    inbox = Inbox(connection, private)
    emit(connection, private, 2, 7)
    publish(connection, private.name, "direct", priority=5)
    sources = connection.default_channel._open_sources(private.name)
    assert connection.connection.link.wait(lambda: [len(each._arrived) for each in sources] == [2, 1], 20)
    assert inbox.fill(3) == [[7, 1], "direct", [2, 0]]


@pytest.mark.targets(*CLASSIC)
def test_a_slow_reader_of_a_private_queue_leaves_the_backlog_on_the_broker(target, dial, private, monkeypatch):
    monkeypatch.setattr(queues, "_TOPIC_WINDOW", 4)
    connection = dial(target)
    inbox = Inbox(connection, private, no_ack=True)
    source = connection.connection.exchanges.private[private.name]
    for count in range(1, 9):
        emit(connection, private, *[0] * 5)
        inbox.fill(count)
        assert len(source._ready) + len(source._arrived) <= 16
    inbox.fill(40)


def send_backlog(url, queue, priorities):
    with pyxams.connect(url) as connection, connection.session().transaction() as session:
        for number, priority in enumerate(priorities):
            session.send(queue, str(number), priority=priority)


def take_backlog(connection, queue, count):
    inbox = Inbox(connection, queue, prefetch_count=1)
    for taken in range(1, count + 1):
        inbox.fill(taken)
        inbox[-1].ack()
    return [int(message.payload) for message in inbox]


@pytest.mark.targets(CLASSIC[0])
def test_a_backlog_goes_by_priority_before_and_after_a_restart(target, dial, unique):
    broker, mixed = target.broker, random.Random(3).choices(range(10), k=120)
    # Beyond a page of 200, the store tells apart only what is above, at and below 4.
    deep = [0] * 230 + [4, 9]
    live, stored, paged = unique("q"), unique("q"), unique("q")
    for queue, priorities in ((live, mixed), (stored, mixed), (paged, deep)):
        send_backlog(broker.url, queue, priorities)
    expected = sorted(range(120), key=lambda number: -mixed[number])
    with dial(broker.stomp_url) as connection:
        assert take_backlog(connection, live, 120) == expected
    broker.restart()
    assert take_backlog(dial(broker.openwire_url), stored, 120) == expected
    assert take_backlog(dial(broker.stomp_url), paged, 3) == [231, 230, 0]


@pytest.mark.targets(CLASSIC[1])
def test_the_policy_does_not_cut_a_count_short(target, dial, queue):
    send_backlog(target.url, queue, [0] * 450)
    assert dial(target).SimpleQueue(queue).qsize() == 450
