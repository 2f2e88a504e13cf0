"""`pyxams dead`."""

import contextlib
import json
import os
import random
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

import pyxams
from pyxams.client.connection import transport_of
from pyxams.transports.interface import Interest
from tests.cli.conftest import COMMAND
from tests.manager.shop import ROOT
from tests.support import outside
from tests.support.clients import take
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.fixture
def dlq(queue):
    return f"{queue}_dead"


@pytest.fixture
def bury(connect, dlq):
    """Makes real dead letters."""

    def bury(target, source, error, *bodies):
        policy = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=dlq)
        with connect(target).session() as session:
            consumer = session.consumer(source, redelivery=policy)
            outside.put(target.broker, source, bodies, colour="red")
            for _ in bodies:
                with contextlib.suppress(type(error)), session.transaction():
                    take(consumer)
                    raise error

    return bury


def plant(broker, dlq, origin, bodies, cause="ValueError", age=0, **more):
    when = (datetime.now(UTC) - timedelta(seconds=age)).isoformat()
    said = {"dlqOriginalDestination": f"queue://{origin}", "dlqErrorType": cause, "dlqTime": when}
    outside.put(broker, dlq, bodies, **said, **more)


def test_list_show_retry_and_drop_each_take_what_is_chosen(cli, target, bury, queue, dlq):
    other, where = f"{queue}_other", [target.url, "--dlq", dlq]
    bury(target, queue, ValueError("no total"), "a", "b")
    bury(target, other, ValueError("no customer"), "c")
    bury(target, queue, json.JSONDecodeError("ValueError", "", 0), "d")
    listed = [(each["queue"], each["cause"], each["count"]) for each in cli("dead", "list", *where, "--json").json]
    assert listed == [(queue, "ValueError", 2), (queue, "json.decoder.JSONDecodeError", 1), (other, "ValueError", 1)]
    assert cli("dead", "list", *where).out.splitlines()[1].startswith(f"{queue}\tValueError\t2\t")
    shown = cli("dead", "show", *where, "--text", "customer", "--json").json
    assert (shown["body"], shown["queue"], shown["properties"]) == ("c", other, {"colour": "red"})
    assert "| ValueError: no customer" in cli("dead", "show", *where, "--id", shown["id"]).out
    assert "--yes" in cli("dead", "retry", *where, status=2).err
    assert "nothing was done" in cli("dead", "drop", *where, stdin=b"n\n", terminal=True, status=1).err
    assert cli("dead", "retry", *where, "--cause", "ValueError", "--yes").out == "retried 3 dead letters\n"
    again = outside.drain(target.broker, queue)
    assert [(each.body, each.headers["colour"]) for each in again] == [("a", "red"), ("b", "red")]
    assert not [name for name in again[0].headers if name.startswith("dlq")]
    assert outside.bodies(target.broker, other) == ["c"]
    assert "dropped 0" in cli("dead", "drop", *where, "--queue", other, "--yes").out
    assert "dropped 1" in cli("dead", "drop", *where, "--cause", "JSONDecodeError", stdin=b"y\n", terminal=True).out
    assert outside.bodies(target.broker, dlq) == []


def test_it_finds_old_ones_deep_in_the_queue_and_leaves_the_rest_as_they_were(cli, target, connect, queue, dlq):
    young = [str(number) for number in range(1500)]
    plant(target.broker, dlq, queue, young)
    plant(target.broker, dlq, queue, ["old 1", "old 2", "old 3"], age=7200)
    cli("dead", "retry", target.url, "--dlq", dlq, "--older-than", "1h", "--limit", "2", "--yes")
    assert outside.bodies(target.broker, queue) == ["old 1", "old 2"]
    assert cli("dead", "list", target.url, "--dlq", dlq, "--newer-than", "1h", "--json").json[0]["count"] == 1500
    left = list(connect(target).session().browse(dlq))
    assert [each.body for each in left] == [*young, "old 3"]
    assert target.url.startswith("stomp") or not any(each.redelivered for each in left)


@pytest.mark.targets("classic6-stomp", "classic6-openwire", "classic5-openwire")
def test_the_brokers_own_dead_letters_go_back_too(cli, target, connect, queue):
    outside.put(target.broker, queue, ["expired"])
    transport, arrived = transport_of(connect(target)), []
    subscription = transport.subscribe(Interest(destination=pyxams.Queue(queue)), arrived.append, transacted=False)
    transport.link.expect(lambda: arrived, "the message")
    transport.discard(arrived[0], expired=False)
    subscription.close()
    wait_for(lambda: cli("dead", "list", target.url, "--queue", queue, "--json").json)
    cli("dead", "retry", target.url, "--queue", queue, "--yes")
    assert outside.bodies(target.broker, queue) == ["expired"]


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_a_wildcard_takes_the_queues_that_are_named_after_their_sources(cli, target, queue, dlq):
    for origin in ("a", "b"):
        plant(target.broker, f"{dlq}.{origin}", f"{queue}{origin}", [origin])
    cli("dead", "retry", target.url, "--dlq", f"{dlq}.>", "--yes")
    assert [outside.bodies(target.broker, f"{queue}{origin}") for origin in "ab"] == [["a"], ["b"]]


def test_what_cannot_safely_go_back_stays_and_is_named(cli, classic6, queue, dlq):
    outside.put(classic6, dlq, ["from nowhere"])
    outside.put(classic6, dlq, ["from a topic"], dlqOriginalDestination="topic://prices")
    plant(classic6, dlq, "pyxams.roster", ["from a private queue"])
    plant(classic6, dlq, queue, ["from the future"], dlqVersion=2)
    plant(classic6, dlq, queue, ["fine"])
    said = cli("dead", "retry", classic6.url, "--dlq", dlq, "--yes", status=1).err
    assert all(words in said for words in ("do not say", "every subscriber", "prepared branches", "upgrade"))
    assert outside.bodies(classic6, queue) == ["fine"]
    cli("dead", "retry", classic6.url, "--dlq", dlq, "--to", queue, "--yes", status=1)
    assert (len(outside.bodies(classic6, queue)), outside.bodies(classic6, dlq)) == (3, ["from the future"])


def test_it_fetches_little_more_than_it_takes(cli, classic6, connect, queue, dlq):
    plant(classic6, dlq, queue, map(str, range(4000)))
    cli("dead", "drop", classic6.stomp_url, "--dlq", dlq, "--limit", "2000", "--yes")
    # Over STOMP, whatever was fetched goes back with this mark.
    marks = [each.redelivered for each in connect(classic6).session().browse(dlq)]
    assert len(marks) == 2000 and sum(marks) <= 600


def test_a_slip_neither_drops_live_messages_nor_takes_the_causes_off(cli, classic6, queue, dlq):
    outside.put(classic6, queue, ["waiting"])
    plant(classic6, f"{dlq}.a", queue, ["dead"])
    assert "left 1: nothing marks" in cli("dead", "drop", classic6.url, "--dlq", queue, "--yes", status=1).err
    assert "dropped 1" in cli("dead", "drop", classic6.url, "--dlq", queue, "--cause", "Unknown", "--yes").out
    for source in (f"{dlq}.a", f"{dlq}.>"):
        assert "move" in cli("dead", "retry", classic6.url, "--dlq", source, "--to", f"{dlq}.a", "--yes", status=2).err
    assert "--dlq" in cli("dead", "drop", classic6.url, "--dlq", f"{dlq}.a", "--id", "no", "--yes", status=1).err
    assert cli("dead", "show", classic6.url, "--dlq", f"{dlq}.a", "--json").json["cause"] == "ValueError"


def test_one_that_fails_again_at_once_is_retried_only_once(cli, classic6, connect, queue, dlq):
    plant(classic6, dlq, queue, map(str, range(300)))
    runs = []

    def reject(message):
        runs.append(message.body)
        raise pyxams.Reject("again")

    policy = pyxams.RedeliveryPolicy(dead_letter_queue=dlq)
    with connect(classic6).session().consumer(queue, listener=reject, redelivery=policy):
        assert "retried 300" in cli("dead", "retry", classic6.url, "--dlq", dlq, "--yes").out
        wait_for(lambda: len(runs) >= 300)
    assert len(runs) == 300


@pytest.mark.parametrize("action", ["list", "show"])
def test_a_messages_text_stays_text_in_the_terminal(cli, classic6, dlq, action):
    evil = "\x1b[2J\x9b\u202e"
    plant(classic6, dlq, evil, [evil], cause=evil, dlqErrorText=evil, dlqTraceback=evil, dlqWorker=evil)
    for options in ([], ["--json"]):
        said = cli("dead", action, classic6.url, "--dlq", dlq, *options, terminal=True).out
        assert "[2J" in said and not any(each in said for each in ("\x1b[2J", "\x9b", "\u202e"))


@pytest.mark.parametrize(
    "arguments",
    [
        ["list", "--yes"],
        ["drop", "--to", "q"],
        ["drop", "--text", ""],
        ["retry", "--dlq", "topic://t"],
        ["list", "--dlq", "DLQ.{queue}"],
    ],
)
def test_a_senseless_choice_is_refused_before_it_connects(cli, arguments):
    cli("dead", arguments[0], "stomp://127.0.0.1:1", *arguments[1:], status=2)


@pytest.mark.targets("classic6-stomp", "classic6-openwire", "artemis-openwire")
def test_each_is_retried_once_through_kills(target, queue, dlq):
    bodies, dice = [str(number) for number in range(1500)], random.Random(16)
    plant(target.broker, dlq, queue, ["kept"], cause="KeyError")
    plant(target.broker, dlq, queue, bodies)
    sends = re.compile(queue.encode() + b"[^_]")
    with Proxy(int(target.url.rpartition(":")[2])) as proxy:
        command = [*COMMAND, "dead", "retry", proxy.url_for(target.url), "--dlq", dlq, "--cause", "ValueError", "--yes"]
        for when in ("before", "forwarded", "answered", "replied"):
            rule = proxy.cut(sends, when, skip=dice.randrange(150))
            with subprocess.Popen(command) as process:
                rule.wait()
                process.kill()
        wait_for(lambda: subprocess.run(command, timeout=60).returncode == 0)
    assert (sorted(outside.bodies(target.broker, queue)), outside.bodies(target.broker, dlq)) == (
        sorted(bodies),
        ["kept"],
    )


# Read here, since a fixture clears such variables.
LONG = int(os.environ.get("PYXAMS_DEAD_LETTERS", 10_000))
PEAK = """
import sys
from benchmarks.growth.probes import peak_mib
from pyxams.cli import main
main(sys.argv[1:])
print(peak_mib(), file=sys.stderr)
"""


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_a_long_queue_is_never_held_in_memory(new_broker, transport):
    broker = new_broker()
    url, peaks = getattr(broker, f"{transport}_url"), []
    for total, more in ((1000, 1000), (LONG, LONG - 1000)):
        plant(broker, "ActiveMQ.DLQ", "orders", ["x" * 3000] * more)
        for action in ("list", "show"):
            command = [sys.executable, "-c", PEAK, "dead", action, url, "--json"]
            with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
                if action == "list":
                    assert json.load(process.stdout)[0]["count"] == total
                else:
                    # A reader that is slow at first, as a pager is.
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        process.wait(2 * (total == LONG))
                    assert sum(1 for _ in process.stdout) == total
                peaks.append(float(process.stderr.read().split()[-1]))
    assert max(peaks) - min(peaks) < 10, peaks
