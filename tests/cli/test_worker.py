"""`pyxams worker`, as a process of its own."""

import contextlib
import json
import random
import re
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.cli.conftest import COMMAND
from tests.manager.shop import ROOT, SqliteFile
from tests.support import outside
from tests.support.databases import has_ended
from tests.support.endpoints import metrics, status
from tests.support.waiting import wait_for

APPLICATION = """
import os, time, pyxams
tm = pyxams.TransactionManager("shop", {{"mq": {url!r}}}, log="sqlite:///log")

@tm.handler("mq", {queue!r})
def bill(order):
    open(order.body, "w").close()
    time.sleep({seconds})
    tm.session("mq").send({queue!r} + "_out", "version 1")

tm.run()
"""
TOPIC = APPLICATION.format(url="tcp://127.0.0.1:1", queue="topic://prices", seconds=0)


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            said = stack.enter_context((tmp_path / "said").open("w"))
            process = stack.enter_context(subprocess.Popen([*COMMAND, "worker", *arguments], stderr=said))
            process.children = psutil.Process(process.pid).children
            process.said = (tmp_path / "said").read_text
            stack.callback(end, process)
            if "--http" in arguments:
                process.port = int(wait_for(lambda: re.search(r"port (\d+)", process.said()))[1])
            return process

        def end(process):
            for each in (*(process.children() if process.poll() is None else ()), process):
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()

        yield start


def write(broker, queue, seconds=0):
    Path("shop.py").write_text(APPLICATION.format(url=broker.url, queue=queue, seconds=seconds))


@pytest.mark.parametrize("flavour", ["classic6", "artemis"])
def test_the_example_books_each_order_once_through_kills_a_restart_and_poison(start, new_broker, monkeypatch, flavour):
    broker, dice, db = new_broker(flavour), random.Random(16), SqliteFile(Path("shop.db"))
    shutil.copy(ROOT / "examples" / "billing.py", ".")
    monkeypatch.setenv("BROKER_URL", broker.url)
    worker = start("billing:tm", "--processes", "2", "--http", "127.0.0.1:0")
    wait_for(lambda: status(worker.port, "/ready") == 200)
    poison, counted = ["not JSON", '{"id": -1, "total": -1}', "{}"], [0]

    def booked():
        return db.query("select count(*) from bookings")[0][0]

    for turn in range(8):
        ids, before = range(100 * turn, 100 * turn + 100), booked()
        orders = [json.dumps({"id": each, "total": 5}) for each in ids]
        outside.put(broker, "refunds", [json.dumps({"id": each, "amount": 1}) for each in ids[:20]])
        outside.put(broker, "orders", [*orders[:50], *poison * (turn == 2), *orders[50:]])
        goal = min(before + dice.randrange(1, 60), 120 * turn + 60)
        wait_for(lambda goal=goal: booked() >= goal, 90)
        counted.append(metrics(worker.port).get(("pyxams_messages_total", "committed", "orders"), 0))
        if turn == 4:
            broker.kill()
            wait_for(lambda: status(worker.port, "/ready") == 503)
            assert status(worker.port, "/live") == 200
            broker.start()
        else:
            dice.choice(wait_for(lambda: len(worker.children()) == 2 and worker.children())).kill()
    wait_for(lambda: booked() >= 960 and metrics(worker.port).get(("pyxams_branches_in_doubt", "mq")) == 0, 120)
    wait_for(lambda: metrics(worker.port)["pyxams_restarts_total",] == 7)
    worker.terminate()
    assert worker.wait(40) == 0 and counted == sorted(counted) and counted[-1] > 0
    refunds = [(each, -1) for each in range(800) if each % 100 < 20]
    assert sorted(db.query("select * from bookings")) == sorted([*((each, 5) for each in range(800)), *refunds])
    assert sorted(json.loads(each)["order"] for each in outside.bodies(broker, "invoices")) == list(range(800))
    assert sorted(outside.bodies(broker, "ActiveMQ.DLQ")) == sorted(poison)
    assert outside.bodies(broker, "orders") == outside.bodies(broker, "refunds") == []


def test_the_metrics_are_the_sum_of_the_children_also_of_dead_ones(start, classic6, queue):
    write(classic6, queue, 0.05)
    worker, key = start("shop:tm", "--processes", "3", "--http", "127.0.0.1:0"), ("pyxams_messages_total", "committed")
    wait_for(lambda: status(worker.port, "/ready") == 200)
    outside.put(classic6, queue, map(str, range(30)))
    wait_for(lambda: metrics(worker.port).get((*key, queue)) == 30)
    for child in worker.children():
        child.kill()
    wait_for(lambda: metrics(worker.port)["pyxams_restarts_total",] == 3)
    assert metrics(worker.port)[*key, queue] == 30


@pytest.mark.parametrize("options", [[], ["--processes", "2"]], ids=["alone", "supervised"])
@pytest.mark.parametrize(("seconds", "number"), [(0.5, signal.SIGTERM), (0.5, signal.SIGINT), (100, signal.SIGTERM)])
def test_a_signal_lets_a_transaction_finish_within_the_grace_time(start, classic6, queue, options, seconds, number):
    write(classic6, queue, seconds)
    outside.put(classic6, queue, ["began"])
    worker = start("shop:tm", "--grace", "2s", *options)
    wait_for(Path("began").exists)
    worker.send_signal(number)
    assert worker.wait(20) == 0
    left = outside.bodies(classic6, queue), outside.bodies(classic6, f"{queue}_out")
    assert left == ((["began"], []) if seconds == 100 else ([], ["version 1"]))


def test_children_stop_when_their_supervisor_is_killed(start, classic6, queue):
    write(classic6, queue)
    worker = start("shop:tm", "--processes", "2")
    children = wait_for(lambda: len(worker.children()) == 2 and worker.children())
    worker.kill()
    wait_for(lambda: all(map(has_ended, children)))


def test_a_child_that_keeps_dying_is_replaced_ever_more_slowly(start):
    Path("shop.py").write_text("import os; os._exit(9)")
    worker = start("shop:tm", "--processes", "1", "--http", "127.0.0.1:0")
    wait_for(lambda: "0.8 s" in worker.said())
    assert re.findall(r"status 9; another starts in (\S+) s", worker.said())[:4] == ["0.1", "0.2", "0.4", "0.8"]
    assert (status(worker.port, "/ready"), status(worker.port, "/live")) == (503, 200)


@pytest.mark.parametrize(
    ("act", "said"),
    [("raise SystemExit(2)", "called sys.exit"), ("os._exit(2)", "status 2"), ("time.sleep(100)", "at its timeout")],
)
def test_a_child_whose_handler_exits_or_hangs_is_replaced(start, classic6, queue, act, said):
    write(classic6, queue)
    source = Path("shop.py").read_text().replace(f"{queue!r})\n", f"{queue!r}, timeout=1)\n", 1)
    Path("shop.py").write_text(source.replace("time.sleep(0)", f"if not order.redelivered: {act}"))
    outside.put(classic6, queue, ["one"])
    worker = start("shop:tm", "--processes", "1", "--grace", "100s")
    assert wait_for(lambda: outside.bodies(classic6, f"{queue}_out")) == ["version 1"]
    assert said in worker.said() and "another starts" in worker.said() and worker.poll() is None


def test_a_handler_that_exits_never_looks_like_a_clean_stop(start, classic6, queue):
    write(classic6, queue, "exit(0)")
    outside.put(classic6, queue, ["one"])
    assert (start("shop:tm").wait(30), outside.bodies(classic6, queue)) == (1, ["one"])


@pytest.mark.parametrize("options", [[], ["--processes", "1"]], ids=["alone", "supervised"])
def test_a_second_ctrl_c_does_not_wait(start, classic6, queue, options):
    write(classic6, queue, 100)
    outside.put(classic6, queue, ["began"])
    worker = start("shop:tm", "--grace", "100s", *options)
    wait_for(Path("began").exists)
    worker.send_signal(signal.SIGINT)
    wait_for(lambda: "a second Ctrl-C" in worker.said())
    worker.send_signal(signal.SIGINT)
    assert (worker.wait(20), outside.bodies(classic6, queue)) == (130, ["began"])


def test_reload_runs_the_new_code_and_outlasts_a_syntax_error(start, classic6, queue):
    write(classic6, queue)
    worker, source = start("shop:tm", "--reload"), Path("shop.py").read_text()
    outside.put(classic6, queue, ["one"])
    assert wait_for(lambda: outside.bodies(classic6, f"{queue}_out")) == ["version 1"]
    Path("shop.py").write_text("def (")
    wait_for(lambda: "waiting for a file to change" in worker.said())
    outside.put(classic6, queue, ["two"])
    Path("shop.py").write_text(source.replace("version 1", "version 2"))
    assert wait_for(lambda: outside.bodies(classic6, f"{queue}_out")) == ["version 2"]
    assert "SyntaxError" in worker.said()


def test_its_log_shows_no_control_code_and_no_password(start, classic6, queue):
    write(classic6, queue)
    outside.put(classic6, queue, ["\x1b[2Jno/such postgresql://shop:hunter2@db"])
    source = Path("shop.py").read_text()
    Path("shop.py").write_text(source.replace('open(order.body, "w").close()', "raise OSError(order.body)"))
    worker = start("shop:tm")
    wait_for(lambda: "OSError: \\x1b[2Jno/such" in worker.said())
    assert "\x1b" not in worker.said() and "hunter2" not in worker.said()


@pytest.mark.parametrize(
    ("source", "arguments", "said"),
    [
        ("", ["shop.py"], "billing:tm"),
        ("", ["absent:tm", "--processes", "2"], "No module named 'absent'"),
        ("1 / 0", ["shop:tm", "--processes", "2"], "ZeroDivisionError"),
        ("exit(3)", ["shop:tm", "--processes", "2"], "sys.exit(3)"),
        ("import pyxams\npyxams.Retry(after=-1)", ["shop:tm"], "shop.py, line 2): after is"),
        (TOPIC, ["shop:tm", "--processes", "2"], "repeat its effects"),
        ("", ["shop:tm"], "has no tm"),
        ("tm = 3", ["shop:tm"], "not a TransactionManager"),
        ("import pyxams; tm = pyxams.TransactionManager('shop', {})", ["shop:tm"], "has no handler"),
        ("", ["shop:tm", "--http", "8080"], "HOST:PORT"),
        ("", ["shop:tm", "--http", ":8080"], "HOST:PORT"),
        ("", ["shop:tm", "--processes", "0"], "from 1 up"),
    ],
)
def test_wrong_usage_ends_it_at_once(start, source, arguments, said):
    Path("shop.py").write_text(source)
    ran = subprocess.run([*COMMAND, "worker", *arguments], capture_output=True, text=True, timeout=30)
    assert ran.returncode == 2 and said in ran.stderr
