"""Each example runs as a user would run it, and is checked from outside."""

import contextlib
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import outside
from tests.support.waiting import wait_for

EXAMPLES = Path(__file__).parents[1] / "examples"
ORDERS = ["order-1", "order-2", "order-3"]
INVOICES = [f"invoice for {order}" for order in ORDERS]


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(example, *arguments, status=0):
    done = subprocess.run([sys.executable, EXAMPLES / example, *arguments], capture_output=True, text=True, timeout=60)
    assert done.returncode == status, done.stderr
    return done.stdout


def run_until_arrived(example, *arguments, broker, queue, count):
    """Gives the bodies that the example sent to the queue before it was stopped."""
    arrived = []
    with subprocess.Popen([sys.executable, EXAMPLES / example, *arguments]) as process:
        try:
            wait_for(lambda: arrived.extend(outside.bodies(broker, queue)) or len(arrived) >= count)
            process.terminate()
            assert process.wait(30) == 0
        finally:
            process.kill()
    return sorted(arrived + outside.bodies(broker, queue))


def test_the_consumer_prints_and_consumes_what_the_producer_sent(classic6, queue):
    run("producer.py", classic6.openwire_url, "--orders", queue)
    printed = run("consumer.py", classic6.openwire_url, "--queue", queue)
    assert printed.splitlines() == [f"'{order}' {{'region': 'EU'}}" for order in ORDERS]
    assert outside.bodies(classic6, queue) == []


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_the_recovery_scan_finishes_what_the_crashed_worker_prepared(target, name, queue, unique):
    invoices = unique("invoices")
    outside.put(target.broker, queue, ORDERS[:2])
    worker = ["xa_worker.py", target.url, "--name", name, "--orders", queue, "--invoices", invoices]
    assert "committed" in run(*worker)
    xid = run(*worker, "--crash", status=1).split()[-1]
    assert outside.bodies(target.broker, invoices) == INVOICES[:1]
    assert run("recovery_scan.py", target.url, "--name", name, "--finish", "commit") == f"{xid} prepared\ncommitted\n"
    assert outside.bodies(target.broker, invoices) == INVOICES[1:2]
    assert outside.bodies(target.broker, queue) == []


def test_the_sqlite_worker_makes_a_row_and_an_invoice_of_each_order(classic6, name, queue, unique):
    invoices = unique("invoices")
    outside.put(classic6, queue, ORDERS)
    arguments = [classic6.openwire_url, "sqlite:///shop.db", "--name", name, "--orders", queue, "--invoices", invoices]
    assert run_until_arrived("sqlite_worker.py", *arguments, broker=classic6, queue=invoices, count=3) == INVOICES
    with contextlib.closing(sqlite3.connect("shop.db")) as database:
        assert [body for (body,) in database.execute("select body from invoices")] == ORDERS


def test_the_postgresql_worker_does_the_same_on_postgresql_as_installed(
    classic6, postgresql_stock, name, queue, unique
):
    invoices = unique("invoices")
    outside.put(classic6, queue, ORDERS)
    arguments = [classic6.openwire_url, postgresql_stock.url, "--name", name, "--orders", queue, "--invoices", invoices]
    assert run_until_arrived("postgresql_worker.py", *arguments, broker=classic6, queue=invoices, count=3) == INVOICES
    assert [body for (body,) in postgresql_stock.query("select body from invoices order by body")] == ORDERS


def test_the_bridge_takes_a_queue_from_classic_to_artemis(classic6, artemis, name, queue):
    outside.put(classic6, queue, ORDERS)
    arguments = [classic6.openwire_url, artemis.url, "--name", name, "--queue", queue]
    assert run_until_arrived("two_brokers.py", *arguments, broker=artemis, queue=queue, count=3) == ORDERS
    assert outside.bodies(classic6, queue) == []


def test_two_processes_commit_together_or_not_at_all(classic6, postgresql, name, queue):
    arguments = ["two_processes.py", classic6.openwire_url, postgresql.url, "--name", name, "--shipments", queue]
    run(*arguments)
    # This time the second process breaks the primary key.
    run(*arguments, status=1)
    assert outside.bodies(classic6, queue) == ["order-1"]
    assert postgresql.query("select name from shipped") == [("order-1",)]
    assert postgresql.prepared() == []
