"""What a dead letter says, and the verdicts outside a worker: in a listener and in a plain block."""

import json
import os
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxams
from pyxams import secrecy
from pyxams.client.dead_letters import cause_of
from pyxams.testing import Broker
from pyxams.testing import java as runtime
from pyxams.testing.files import shipped
from pyxams.testing.ports import HOST, Reservation
from tests.support import java, outside
from tests.support.clients import take
from tests.support.waiting import wait_for


def fail_once(connection, queue, error, **policy):
    session = connection.session()
    consumer = session.consumer(queue, redelivery=pyxams.RedeliveryPolicy(**policy))
    with consumer, pytest.raises(type(error)), session.transaction():
        take(consumer)
        raise error


def test_it_says_why_when_where_and_from_whom(target, connect, queue):
    outside.put(target.broker, queue, ["bad"], colour="red")
    began = datetime.now(UTC).replace(microsecond=0)
    fail_once(
        connect(target), queue, LookupError("no customer 17"), max_redeliveries=0, dead_letter_queue="DLQ.{queue}"
    )
    [letter] = take(connect(target).session().consumer(f"DLQ.{queue}"))
    said = dict(letter.properties)
    assert began <= datetime.fromisoformat(said.pop("dlqTime")) <= datetime.now(UTC)
    assert said.pop("dlqWorker").endswith(f" {os.getpid()}")
    assert said.pop("dlqTraceback").endswith("in fail_once\nLookupError: no customer 17")
    assert said == {
        "colour": "red",
        "dlqDeliveryFailureCause": "rolled back 1 times: LookupError: no customer 17",
        "dlqOriginalDestination": f"queue://{queue}",
        "dlqErrorType": "LookupError",
        "dlqErrorText": "no customer 17",
        "dlqVersion": "1",
    }


def test_a_huge_and_unruly_text_is_cut_to_what_any_reader_takes(target, connect, queue):
    outside.put(target.broker, queue, ["bad"])
    fail_once(connect(target), queue, pyxams.Reject("\0\ud800é:\n" * 100_000), dead_letter_queue=f"{queue}_dead")
    [letter] = outside.drain(target.broker, f"{queue}_dead")
    assert letter.headers["dlqErrorType"] == "pyxams.Reject"
    assert 900 < len(letter.headers["dlqErrorText"].encode()) <= 1000


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text(st.characters(exclude_categories=()), max_size=40), st.integers(1, 400))
def test_any_text_makes_a_cause_of_the_stated_size(text, times):
    cause = cause_of("rejected", ValueError(text * times))
    assert len(cause.text.encode()) <= 1000 and len(cause.traceback.encode()) <= 4000 and "\0" not in "".join(cause)


@pytest.mark.parametrize(
    "text",
    [
        "cannot reach postgresql://shop:{}@db/shop",
        "cannot reach amqp://shop:a@{}/x@mq",
        "host=db password={} user=shop",
        "password='with a space {}'",
        "{{'api_key': '{}'}}",
        "GET /rates?access_token={}&x=1",
        "Authorization: Bearer {}",
        "authorization: bearer {}",
        "postgresql://shop@example.com:{}@db/shop",
        "https://{}@tax/rates",
        "https://{}:@tax/rates",
        "password=a&{}",
        '{{"password": "a\\" {}"}}',
        "x" * 985 + " mysql://shop:{}@db",
    ],
)
def test_no_password_is_kept_that_its_place_gives_away(text):
    try:
        raise RuntimeError("while billing") from OSError(text.format("hunter2hunter2"))
    except RuntimeError as error:
        causes = [cause_of("failed", error), cause_of("failed", error.__cause__)]
    assert "hunter" not in repr(causes) and "while billing" in causes[0].traceback


def test_nor_one_that_pyxams_or_the_environment_was_given(monkeypatch, tmp_path):
    monkeypatch.setattr(secrecy, "_known", set())
    monkeypatch.setenv("TAX_API_TOKEN", "from-the-environment")
    resources = {"db": "postgresql://shop:s%40fe@db/shop", "mq": {"url": "tcp://mq", "password": "bill"}}
    pyxams.TransactionManager("shop", resources, log=tmp_path / "log")
    assert secrecy.scrub("billing: s@fe s%40fe bill from-the-environment") == "billing: *** *** *** ***"
    secrecy.remember(odd := "hun't\"\u00e9r22")
    assert "r22" not in secrecy.scrub(f"{odd!r} {odd.encode()!r} {json.dumps(odd)}")


@pytest.mark.parametrize("kind", ["classic", "artemis"])
def test_the_consoles_retry_sends_it_back(kind, connect, tmp_path):
    config = tmp_path / "broker.xml"
    text = shipped("activemq.xml" if kind == "classic" else "artemis.xml").read_text()
    config.write_text(text.replace('useJmx="false"', "").replace(">false</jmx-management", ">true</jmx-management"))
    port = Reservation()
    jmx = {"port": port.port, "rmi.port": port.port, "host": HOST, "authenticate": "false", "ssl": "false"}
    options = [f"-Dcom.sun.management.jmxremote.{name}={value}" for name, value in jmx.items()]
    options += [f"-Djava.rmi.server.hostname={HOST}", *runtime.QUICK_START]
    with Broker(kind=kind, config=config, java_options=options) as broker:
        port.release()
        outside.put(broker, "orders", ["bad"])
        fail_once(connect(broker.openwire_url), "orders", pyxams.Reject("not yet"))
        console = Path(java.__file__).with_name("Console.java")
        assert java.run(console, port.port, kind, "ActiveMQ.DLQ").split() == ["true"]
        assert (outside.bodies(broker, "orders"), outside.bodies(broker, "ActiveMQ.DLQ")) == (["bad"], [])


def test_a_block_that_received_several_messages_rejects_none_of_them(classic6, connect, queue):
    outside.put(classic6, queue, ["a", "b"])
    session = connect(classic6).session()
    consumer = session.consumer(queue)
    with pytest.raises(pyxams.Reject), session.transaction():
        take(consumer, 2)
        raise pyxams.Reject("which?")
    assert [each.body for each in take(consumer, 2)] == ["a", "b"]


SESSIONS = [{}, {"transacted": False}, {"transacted": False, "acknowledge": "client"}]


@pytest.mark.parametrize("kind", SESSIONS, ids=["transacted", "auto", "client"])
def test_a_listener_rejects_postpones_and_counts_as_a_worker_does(classic6, connect, queue, kind):
    outside.put(classic6, queue, ["reject", "never", "later", "bad", "good"])
    session, runs = connect(classic6).session(**kind), []

    def listen(message):
        runs.append((message.body, time.monotonic()))
        errors = {"reject": pyxams.Reject("no"), "never": KeyError("no"), "bad": OSError("no")}
        if message.body in errors:
            raise errors[message.body]
        if message.body == "later" and message.delivery_count < 4:
            raise pyxams.Retry(after=0.2)
        if kind.get("acknowledge"):
            session.acknowledge(message)

    policy = {"max_redeliveries": 1, "never_retry": (KeyError,), "dead_letter_queue": f"{queue}_dead"}
    with session.consumer(queue, listener=listen, redelivery=pyxams.RedeliveryPolicy(**policy)):
        wait_for(lambda: len(runs) == 9)
    later = [moment for body, moment in runs if body == "later"]
    assert len(later) == 4 and later[-1] - later[0] >= 0.6
    assert outside.bodies(classic6, f"{queue}_dead") == ["reject", "never", "bad"]
    assert outside.bodies(classic6, queue) == []


def test_a_listener_that_rolls_back_by_itself_is_counted_too(classic6, connect, queue):
    outside.put(classic6, queue, ["bad"])
    session = connect(classic6).session()
    policy = pyxams.RedeliveryPolicy(max_redeliveries=1, dead_letter_queue=f"{queue}_dead")
    with session.consumer(queue, listener=lambda _: session.rollback(), redelivery=policy):
        assert wait_for(lambda: outside.bodies(classic6, f"{queue}_dead")) == ["bad"]


def test_a_listener_slows_down_while_every_message_fails(classic6, connect, queue):
    outside.put(classic6, queue, [str(number) for number in range(30)])
    back, tries, billed = threading.Event(), [], []

    def listen(message):
        tries.append(message)
        if not back.is_set():
            raise ConnectionRefusedError
        billed.append(message.body)

    policy = pyxams.RedeliveryPolicy(max_redeliveries=2, delay=0.3, dead_letter_queue=f"{queue}_dead")
    with connect(classic6).session().consumer(queue, listener=listen, redelivery=policy):
        wait_for(lambda: len(tries) > 22)
        back.set()
        wait_for(lambda: len(billed) == 30)
    assert outside.bodies(classic6, f"{queue}_dead") == []


KILLED = """
import os, threading
def listen(message):
    if message.body == "huge":
        os._exit(9)
    print(message.body)
    done.set()
done = threading.Event()
print("up")
connection = pyxams.connect(url)
connection.session().consumer(queue, listener=listen, redelivery=pyxams.RedeliveryPolicy(dead_letter_queue=dead))
done.wait(20)
connection.close()
"""


def test_a_message_that_kills_a_listener_is_dead_lettered(classic6, spawn, queue, state_home):
    outside.put(classic6, queue, ["huge", "good"])
    dead = f"{queue}_dead"
    assert [spawn(KILLED, url=classic6.url, queue=queue, dead=dead).wait(30) for _ in range(7)] == [9] * 6 + [0]
    assert [each.headers["dlqErrorType"] for each in outside.drain(classic6, dead)] == ["ProcessDied"]
    assert (outside.bodies(classic6, queue), list(state_home.glob("pyxams/*.attempts/*"))) == ([], [])
