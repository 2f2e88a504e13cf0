"""The first story: a prepared branch outlives the process that prepared it."""

import contextlib
from pathlib import Path

from pyxams.cli import main, terminal
from pyxams.cli.demo.process import WorkerProcess
from pyxams.cli.demo.tally import drain, tally
from pyxams.cli.intake import Intake
from pyxams.client.connection import Connection, connect
from pyxams.errors import Error
from pyxams.message.destination import Queue

_ORDERS = [f"order-{number}" for number in range(1, 6)]


def tell(url: str, folder: Path) -> bool:
    def operator(command: str, *arguments: str) -> None:
        terminal.say()
        terminal.say(" ".join(["$ pyxams", command, url, *arguments]), "bold")
        if main([command, url, *arguments]):
            raise Error(f"pyxams {command} failed")

    terminal.say()
    terminal.say("1. A prepared branch survives kill -9", "bold")
    with connect(url, name="rival") as connection:
        with connection.session() as session, session.transaction():
            for order in _ORDERS:
                session.send("orders", order)
        terminal.say(f"Queued {', '.join(_ORDERS)}.")
        with contextlib.ExitStack() as stack:
            stack.callback((worker := WorkerProcess("prepare", url, folder)).kill)
            xid, held = worker.first_line().split()
            terminal.say(f"Worker {worker.pid} took {held}, sent its invoice, and prepared.")
        terminal.say(f"Killed worker {worker.pid} with SIGKILL.")
        offered = _rival(connection)
        terminal.say(f"A competing consumer is offered {', '.join(offered)}, and invoices them.")
        if held not in offered:
            terminal.say(f"It is not offered {held}, which the broker keeps for the branch.")
        operator("scan")
        operator("commit", xid, "--yes")
        operator("forget", xid, "--yes")
        left, invoices = drain(connection, "orders"), drain(connection, "invoices")
    lost, duplicated = tally(_ORDERS, invoices)
    terminal.say()
    terminal.say(f"Counted {len(left)} orders left and {len(invoices)} invoices: {lost} lost, {duplicated} duplicated.")
    return not (left or lost or duplicated or held in offered)


def _rival(connection: Connection) -> list[str]:
    offered = []
    with connection.session() as session:
        orders = Intake(session, Queue("orders"), selector=None, prefetch=10, stopped=lambda: False)
        while orders.wait(1.0):
            with session.transaction():
                for order in orders.batch(1):
                    session.send("invoices", order.body)
                    offered.append(order.body)
    return offered
