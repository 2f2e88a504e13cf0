"""A close from another thread, at each step of a receive."""

import itertools
import threading

import pytest

import pyxams.client.consumer
from tests.support import outside
from tests.support.steps import cutting_in

MODES = {"transacted": {}, "auto": {"transacted": False}, "client": {"transacted": False, "acknowledge": "client"}}
pytestmark = [
    pytest.mark.targets("classic6-stomp", "classic6-openwire"),
    pytest.mark.parametrize("closing", ["consumer", "session", "connection"]),
]


def opened(connection, queue, mode, closing):
    consumer = (session := connection.session(**MODES[mode])).consumer(queue)
    return session, consumer, {"consumer": consumer, "session": session, "connection": connection}[closing].close


@pytest.mark.parametrize("mode", MODES)
def test_a_loop_that_is_taking_a_message_ends_quietly_and_keeps_none_back(target, connect, queue, mode, closing):
    for step in itertools.count(1):
        outside.put(target.broker, queue, ["order"])
        with connect(target) as connection:
            session, consumer, close = opened(connection, queue, mode, closing)
            assert consumer.wait(30)
            with cutting_in(pyxams.client.consumer, step, close) as closed:
                message = next(iter(consumer), None)
            session.close()
            assert outside.bodies(target.broker, queue) == ([] if message and mode == "auto" else ["order"]), step
        if not closed:
            break
    assert step > 10 and message.body == "order"


def test_a_loop_that_is_starting_to_wait_ends_quietly(target, connect, queue, closing):
    for step in range(1, 20):
        with connect(target) as connection:
            _, consumer, close = opened(connection, queue, "transacted", closing)
            # For the steps that come after the wait.
            (later := threading.Timer(0.1, close)).start()
            with cutting_in(pyxams.client.consumer, step, close):
                assert list(consumer) == []
            later.cancel()
            later.join()
