"""/live, /ready and /metrics."""

import socket
import threading

import psutil
import pytest

import pyxams
from pyxams.manager.monitoring import monitor
from pyxams.testing.ports import Reservation
from tests.manager.shop import handle
from tests.manager.working import policy, running
from tests.support.endpoints import get, metrics, status
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.fixture
def port():
    reservation = Reservation()
    yield reservation.port
    reservation.release()


def listening():
    return {each.laddr for each in psutil.Process().net_connections() if each.status == psutil.CONN_LISTEN}


@pytest.mark.parametrize(
    ("name", "how", "transport"),
    [("mq", "down", "stomp"), ("mq", "silent", "openwire"), ("db", "down", "stomp"), ("decision log", "down", "stomp")],
)
def test_an_idle_worker_is_not_ready_while_a_server_is_out_of_reach_and_stays_alive(
    make_shop, port, monkeypatch, name, how, transport
):
    monkeypatch.setattr(monitor, "_SILENCE", 1.0)
    shop = make_shop(log="postgresql", transport=transport)
    url = {"mq": shop.target.url, "db": shop.db.url, "decision log": shop.log.url}[name]
    with Proxy(int(url.rpartition(":")[2].partition("/")[0])) as proxy:
        url = proxy.url_for(url)
        tm = shop.manager(log=url) if name == "decision log" else shop.manager({name: url})
        tm.handler("mq", shop.orders)(print)
        with running(tm.run, http=f"127.0.0.1:{port}"):
            wait_for(lambda: status(port, "/ready") == 200)
            proxy.hold() if how == "silent" else (proxy.refuse(), proxy.cut_all())
            wait_for(lambda: status(port, "/ready") == 503)
            assert (get(port, "/ready").text, status(port, "/live")) == (f"{name} is out of reach\n", 200)
            assert metrics(port)["pyxams_resource_up", name] == 0
            proxy.release(), proxy.accept()
            wait_for(lambda: status(port, "/ready") == 200)


def test_it_is_not_alive_while_a_handler_hangs_past_its_timeout(make_shop, port, monkeypatch):
    monkeypatch.setattr(monitor, "_OVERRUN", 0.2)
    shop, go_on = make_shop("sqlite"), threading.Event()
    tm = shop.manager()
    tm.handler("mq", shop.orders, timeout=0.5)(lambda order: go_on.wait(60))
    with running(tm.run, http=f"127.0.0.1:{port}"):
        wait_for(lambda: status(port, "/live") == 200)
        shop.put()
        wait_for(lambda: status(port, "/live") == 503)
        assert shop.orders in get(port, "/live").text
        go_on.set()
        wait_for(lambda: status(port, "/live") == 200)


def test_the_metrics_count_what_happened_and_what_is_in_doubt(make_shop, port):
    shop = make_shop(transport="openwire")
    shop.put()
    paused = shop.pause("after mq.prepare")
    queue = shop.orders = f'{shop.orders} "quoted" \\'
    tm = shop.manager()

    @tm.handler("mq", queue, redelivery=policy(shop, 1))
    def bill(order):
        if order.body == "later" and not order.redelivered:
            raise pyxams.Retry(after=0)
        handle(tm, order.body if order.body == "later" else str(1 / order.json()), shop.invoices)

    with pyxams.connect(shop.target.url) as connection:
        for body in ("1", "0", "bad", "later", "2"):
            connection.session(transacted=False).send(queue, body)
    with running(tm.run, http=f"127.0.0.1:{port}"):
        wait_for(lambda: len(shop.rows()) == 3)
        wait_for(lambda: metrics(port)["pyxams_transaction_duration_seconds_count", queue] == 7)
        found = metrics(port)
        paused.kill()
        wait_for(lambda: metrics(port).get(("pyxams_branches_in_doubt", "db")) == 0)
    outcomes = {key[1]: value for key, value in found.items() if key[0] == "pyxams_messages_total" and value}
    assert outcomes == {"committed": 3, "failed": 2, "rejected": 1, "postponed": 1}
    assert (found["pyxams_retries_total", queue], found["pyxams_dead_letters_total", queue]) == (2, 2)
    assert found["pyxams_transaction_duration_seconds_bucket", "+Inf", queue] == 7
    assert found["pyxams_branches_in_doubt", "db"] == 1 and found["pyxams_branch_in_doubt_age_seconds", "db"] > 0


def test_it_listens_only_where_it_is_told_to(make_shop, port):
    shop = make_shop("sqlite")
    tm, before = shop.manager(), listening()
    tm.handler("mq", shop.orders)(lambda order: handle(tm, order.body, shop.invoices))
    shop.put()
    with running(tm.run):
        wait_for(shop.rows)
        assert listening() == before
    with running(tm.run, http=f"127.0.0.1:{port}"):
        wait_for(lambda: status(port, "/ready") == 200)
        assert listening() - before == {("127.0.0.1", port)}
        # A client that says nothing holds up no other.
        with socket.create_connection(("127.0.0.1", port)):
            assert (status(port, "/<b>"), status(port, "/live?probe=1")) == (404, 200)
        with pytest.raises(pyxams.UsageError, match="cannot listen"):
            tm.run(http=f"127.0.0.1:{port}")
    assert listening() == before
