"""A message that takes its process with it."""

import json
import logging
import os
import subprocess
import sys

import pytest

import pyxams
from pyxams.client.failures import Docket, FailureLedger
from pyxams.client.notes import FileNotes, Note
from pyxams.client.trial import Court
from tests.manager.shop import ROOT
from tests.manager.working import consuming, dead, done, policy
from tests.support.waiting import wait_for

WORKER = """
import json, os, sys, threading, time, pyxams
from tests.manager.shop import handle
plan = json.loads(sys.argv[1])
tm = pyxams.TransactionManager(plan["name"], plan["resources"], log=plan["log"])
policy = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=plan["name"] + "_dead")

def bill(order):
    if order.body.startswith("killer"):
        time.sleep(0.05)
        exec(plan["death"])
    time.sleep(plan["seconds"])
    handle(tm, order.body, plan["invoices"])

for queue in (plan["orders"], plan["orders"] + "_too"):
    tm.handler("mq", queue, redelivery=policy, **plan["options"])(bill)
tm.run(grace=1)
"""


def supervise(shop, until, death="os._exit(9)", seconds=0, log=None, environment=lambda: None, **options):
    """Gives the number of deaths before `until` was true."""
    plan = {"name": shop.name, "resources": shop.resources, "log": log or shop.log.url, "orders": shop.orders}
    plan |= {"invoices": shop.invoices, "death": death, "seconds": seconds, "options": options}
    for deaths in range(20):
        command = [sys.executable, "-c", WORKER, json.dumps(plan)]
        with subprocess.Popen(command, cwd=ROOT, env=environment()) as worker:
            try:
                if wait_for(lambda: "died" if worker.poll() is not None else until(), 60) != "died":
                    worker.terminate()
                    assert worker.wait(30) == 0
                    return deaths
            finally:
                worker.kill()
    raise AssertionError("it still kills its worker")


def until_settled(shop, rows, letters, found):
    return lambda: found.update(dead(shop)) or (len(found) >= letters and len(shop.rows()) >= rows)


@pytest.mark.parametrize(
    ("broker", "transport", "death", "options", "deaths"),
    [
        ("classic6", "stomp", "os._exit(9)", {"batch_size": 5}, 6),
        ("classic6", "openwire", "sys.exit(3)", {"prefetch": 100}, 5),
        ("artemis", "openwire", "os.kill(os.getpid(), 9)", {"prefetch": 100}, 6),
    ],
)
def test_it_is_dead_lettered_and_the_messages_beside_it_are_not(
    make_shop, shared_brokers, broker, transport, death, options, deaths
):
    shop, found = make_shop("sqlite", transport=transport, broker=shared_brokers.running(broker)), {}
    shop.put("a", "killer", "b", "c")
    assert supervise(shop, until_settled(shop, 3, 1, found), death, **options) == deaths
    assert (shop.settled(), found | dead(shop)) == (done("abc"), {"killer": "ProcessDied"})
    assert shop.log.query("select * from pyxams_attempts") == []


def test_slow_neighbours_on_other_threads_and_queues_are_not_blamed_and_no_disk_need_last(make_shop, tmp_path, unique):
    shop, found = make_shop(log="postgresql", transport="openwire"), {}
    shop.put("a", "killer", "b")
    orders, shop.orders = shop.orders, f"{shop.orders}_too"
    shop.put("c", "d")
    shop.orders = orders

    def fresh_machine():
        return {**os.environ, "XDG_STATE_HOME": str(tmp_path / unique())}

    supervise(shop, until_settled(shop, 4, 1, found), seconds=0.4, environment=fresh_machine, concurrency=3)
    assert (shop.settled(), found | dead(shop)) == (done("abcd"), {"killer": "ProcessDied"})


def test_one_that_hangs_its_handler_is_found_out_too(make_shop):
    shop, found = make_shop("sqlite", transport="openwire"), {}
    shop.put("killer", "a")
    death = "time.sleep(0.6); os._exit(9)"
    assert supervise(shop, until_settled(shop, 1, 1, found), death, timeout=0.3) == 6
    assert found == {"killer": "ProcessDied"}


def test_a_user_who_may_make_no_table_keeps_the_notes_in_files(make_shop, unique):
    shop, user, found = make_shop("sqlite", log="postgresql"), unique("user"), {}
    shop.open().close()
    shop.log.query(f"create role {user} login; grant all on all tables in schema public to {user}")
    shop.put("killer", "a")
    assert supervise(shop, until_settled(shop, 1, 1, found), log=shop.log.url.replace("postgres@", f"{user}@")) == 6
    assert (found, shop.log.query("select to_regclass('pyxams_attempts')")) == ({"killer": "ProcessDied"}, [(None,)])


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_a_worker_that_has_not_died_makes_no_note_even_of_its_failures(make_shop, state_home, transport):
    shop = make_shop("sqlite", transport=transport)
    shop.put(*map(str, range(30)))

    def before(order):
        assert order.redelivered or order.body != "7"

    with consuming(shop, shop.open(), before, redelivery=policy(shop, 3), batch_size=4):
        wait_for(lambda: len(shop.rows()) == 30)
    assert shop.log.query("select name from sqlite_master where name = 'pyxams_attempts'") == []
    assert list(state_home.glob("pyxams/*.attempts")) == []


def test_durable_subscribers_do_not_count_each_others_notes(state_home):
    prices = pyxams.Topic("prices")
    docket = Docket(prices, "audit", pyxams.RedeliveryPolicy(), FailureLedger(), supervised=True)
    ours, theirs = (Court(docket, FileNotes("shop"), client, 1, logging.getLogger()) for client in ("ours", "theirs"))
    price = pyxams.Message(body="", destination=prices, id="1")
    ours.write(price, note := Note(4, "ProcessDied", ""))
    assert (ours.read(price), theirs.read(price)) == (note, None)
