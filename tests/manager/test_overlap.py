"""A worker lets the broker's commit of one transaction overlap with the next."""

import itertools
import re
import threading

import pytest

from pyxams.manager.workers import worker
from tests.manager.shop import handle
from tests.manager.working import consuming, done, policy
from tests.support import outside
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

BODIES = [f"{number:02}" for number in range(12)]
transports = pytest.mark.parametrize("transport", ["stomp", "openwire"])


@pytest.fixture(autouse=True)
def _every_handler_is_quick(monkeypatch):
    monkeypatch.setattr(worker, "QUICK", 5.0)


def run(shop, tm, handler, last=BODIES[-1], **options):
    def until_last(order):
        handler(order)
        if order.body == last:
            tm.stop()

    tm.consume("mq", shop.orders, until_last, **options)


def test_over_stomp_a_commit_shares_the_next_prepares_transaction(make_shop):
    shop = make_shop(db="sqlite")
    shop.put(*BODIES)
    with Proxy(shop.target.broker.stomp_port, record=True) as proxy:
        tm = shop.open({"mq": proxy.url_for(shop.target.url)})
        run(shop, tm, lambda order: handle(tm, order.body, shop.invoices))
        tm.close()
        # A transaction that is named after a record holds its outputs.
        commits = re.findall(rb"COMMIT\nreceipt:\w+\ntransaction:(\w+)", proxy.requests)
    assert sum(name != b"t" for name in commits) == len(BODIES)
    # Those before the first set up the private queues, of which a new broker needs more.
    assert list(itertools.dropwhile(b"t".__eq__, commits)).count(b"t") < len(BODIES) / 2
    assert shop.settled() == done(BODIES)
    assert shop.records() == []


@transports
def test_outputs_keep_their_order_whichever_way_each_transaction_commits(make_shop, transport):
    shop = make_shop(transport=transport)
    shop.put(*BODIES)
    tm = shop.open()

    def handler(order):
        if int(order.body) % 3 == 2:
            tm.session("mq").send(shop.invoices, order.body)
        else:
            handle(tm, order.body, shop.invoices)
            tm.session("mq").send(shop.invoices + "_timed", "x", ttl=600 if int(order.body) % 4 == 0 else None)

    run(shop, tm, handler)
    assert outside.bodies(shop.target.broker, shop.invoices) == BODIES


@transports
def test_a_refused_prepare_does_not_take_the_previous_commit_with_it(make_shop, transport):
    shop = make_shop(transport=transport)
    shop.put(*BODIES)
    tm = shop.open()

    def handler(order):
        handle(tm, order.body, shop.invoices)
        if order.body == "05":
            tm.session("mq").send("temp-queue://ID:gone:1:1", "refused")

    run(shop, tm, handler, redelivery=policy(shop, 0))
    assert shop.settled() == done([body for body in BODIES if body != "05"])


@transports
def test_a_stuck_handler_does_not_hold_up_the_previous_output(make_shop, transport, monkeypatch):
    monkeypatch.setattr(worker, "QUICK", 0.5)
    shop, go_on, seen = make_shop(transport=transport), threading.Event(), []
    shop.put(*BODIES[:4])
    with consuming(shop, shop.open(), lambda order: order.body == "03" and go_on.wait(60)):
        try:
            wait_for(lambda: seen.extend(outside.bodies(shop.target.broker, shop.invoices)) or seen == BODIES[:3])
        finally:
            go_on.set()
    assert shop.settled()["invoices"] == ["03"]


@transports
@pytest.mark.parametrize("when", ["before", "answered"])
def test_a_link_that_is_cut_in_an_overlapped_commit_gives_no_heuristic(make_shop, transport, when):
    shop = make_shop(transport=transport)
    shop.put(*BODIES)
    with Proxy(getattr(shop.target.broker, f"{transport}_port")) as proxy:
        tm, cuts = shop.open({"mq": proxy.url_for(shop.target.url)}), []

        def arm(order):
            if order.body == "04" and not cuts:
                # Over STOMP the shared COMMIT; over OpenWire the COMMIT that follows this branch's PREPARE.
                frame = b"COMMIT\n" if transport == "stomp" else bytes.fromhex(tm.current().id)
                skip = 0 if transport == "stomp" else 4
                cuts.append(proxy.cut(frame, when, skip=skip, reply=b"RECEIPT" if transport == "stomp" else None))

        with consuming(shop, tm, arm):
            wait_for(lambda: len(shop.rows()) == len(BODIES))
        assert cuts[0].fired.is_set()
        assert shop.settled() == done(BODIES)
        wait_for(lambda: shop.records() == [])
