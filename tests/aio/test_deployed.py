"""The docs, `pyxams worker` and the FastAPI example, run as users run them."""

import asyncio
import contextlib
import itertools
import os
import random
import signal
import socket
import subprocess
import sys

import httpx
import pytest

from pyxams.testing.ports import HOST, Reservation
from tests.aio.kit import until
from tests.cli.conftest import COMMAND
from tests.manager.shop import ROOT
from tests.manager.working import done
from tests.support import outside
from tests.support.pages import run_page
from tests.support.waiting import wait_for

APPLICATION = """
import asyncio, pathlib, pyxams.aio
tm = pyxams.aio.TransactionManager.from_config()

@tm.handler("mq", {orders!r}, concurrency=3)
async def bill(order):
    pathlib.Path(order.body).touch()
    while not pathlib.Path("go").exists():
        await asyncio.sleep(0.01)
    await tm.connection("db").execute("insert into invoices values (%s)", [order.body])
    await tm.session("mq").send({invoices!r}, order.body)

asyncio.run(tm.run())
"""


def test_the_page_runs(make_shop, tmp_path):
    shop = make_shop(transport="openwire")
    queues = {"orders": shop.orders, "invoices": shop.invoices, "archive": f"{shop.name}_archive"}
    urls = {"tcp://localhost:61616": shop.target.url, "postgresql:///shop": shop.db.url}
    run_page("docs/how-to/asyncio.md", {**queues, **urls, "billing": shop.name, "sqlite:///billing.log": shop.log.url})
    assert shop.settled() == {"orders": [], "rows": ["order-1"], "invoices": []}
    assert outside.bodies(shop.target.broker, queues["archive"]) == ["order-1"]


@pytest.mark.parametrize(
    "command",
    [[*COMMAND, "worker", "shop:tm"], [*COMMAND, "worker", "shop:tm", "--processes", "1"], [sys.executable, "shop.py"]],
    ids=["worker", "supervised", "script"],
)
def test_sigterm_lets_running_handlers_finish(make_shop, tmp_path, command):
    (shop := make_shop(transport="openwire")).config(tmp_path)
    (tmp_path / "shop.py").write_text(APPLICATION.format(orders=shop.orders, invoices=shop.invoices))
    shop.put(*"abc")
    with subprocess.Popen(command, cwd=tmp_path) as process:
        try:
            wait_for(lambda: all((tmp_path / each).exists() for each in "abc"))
            process.terminate()
            (tmp_path / "go").touch()
            assert process.wait(30) == 0
        finally:
            process.kill()
    assert shop.settled() == done("abc")


class Service:
    def __init__(self, broker, database, port):
        self.port, self.process = port, None
        self._environment = os.environ | {"BROKER_URL": broker.openwire_url, "DATABASE_URL": database.url}

    def start(self):
        command = [sys.executable, "-m", "uvicorn", "with_fastapi:app", "--port", str(self.port), "--no-access-log"]
        self.process = subprocess.Popen(command, cwd=ROOT / "examples", env=self._environment)

    def kill(self):
        self.process.kill()
        self.process.wait()


async def test_under_uvicorn_an_order_that_got_200_is_billed_once_through_kills_and_hang_ups(new_broker, postgresql):
    dice, numbers, told, asked, ordering = random.Random(18), itertools.count(), set(), set(), True

    async def order(client):
        while ordering:
            asked.add(number := next(numbers))
            if dice.random() < 0.2:
                with contextlib.suppress(OSError), socket.create_connection((HOST, service.port), 5) as impatient:
                    impatient.sendall(f"PUT /orders/{number}?total=1 HTTP/1.1\r\nHost: shop\r\n\r\n".encode())
                    await asyncio.sleep(dice.random() / 100)
                continue
            # Some clients ask again, and some give up.
            for _ in range(dice.choice([1, 3])):
                try:
                    if (await client.put(f"/orders/{number}", params={"total": 1})).status_code == 200:
                        told.add(number)
                except httpx.TransportError:
                    await asyncio.sleep(0.1)

    broker = new_broker()
    with contextlib.ExitStack() as stack:
        service = Service(broker, postgresql, (reservation := Reservation()).port)
        stack.callback(reservation.release)
        service.start()
        stack.callback(service.kill)
        async with httpx.AsyncClient(base_url=f"http://{HOST}:{service.port}", timeout=60, trust_env=False) as client:
            clients = asyncio.gather(*(order(client) for _ in range(20)))
            for kills in range(5):
                enough = len(told) + 40
                await until(lambda: len(told) > enough)  # noqa: B023
                if kills < 4:
                    service.kill()
                    service.start()
            ordering = False
            await clients
        unbilled = "select id from orders except select id from invoices"
        await until(lambda: not postgresql.prepared() and not postgresql.query(unbilled))
        service.process.terminate()
        # uvicorn ends by the signal, once the lifespan has.
        assert service.process.wait(30) in (0, -signal.SIGTERM)
    orders = sorted(number for (number,) in postgresql.query("select id from orders"))
    assert told < set(orders) < asked and postgresql.prepared() == []
    assert sorted(number for (number,) in postgresql.query("select id from invoices")) == orders
    assert sorted(outside.bodies(broker, "invoices")) == sorted(f'{{"order":{number}}}' for number in orders)
    assert outside.bodies(broker, "orders") == []
