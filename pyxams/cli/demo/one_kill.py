"""The second story: a prepared branch outlives the process that prepared it."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from pyxams.cli import terminal
from pyxams.cli.commands import parse
from pyxams.cli.demo.process import WorkerProcess
from pyxams.cli.demo.tally import drain, tally
from pyxams.cli.intake import Intake
from pyxams.client.connection import Connection, connect
from pyxams.errors import Error
from pyxams.message.destination import Queue

_ORDERS = [f"order-{number}" for number in range(1, 6)]


def tell(url: str, folder: Path) -> bool:
    def operator(why: str, command: str, *arguments: str) -> None:
        terminal.say()
        terminal.say(why)
        terminal.say(" ".join(["$ pyxams", command, url, *arguments]), "bold")
        run, parsed = parse([command, url, *arguments])
        if run(parsed):
            raise Error(f"pyxams {command} failed")

    terminal.say()
    terminal.say("2. A kill in the middle of a commit, step by step", "bold")
    with connect(url, name="rival") as connection:
        with connection.session() as session, session.transaction():
            for order in _ORDERS:
                session.send("orders", order)
        terminal.say(f"Queued {', '.join(_ORDERS)}.")
        with contextlib.ExitStack() as stack:
            stack.callback((worker := WorkerProcess("prepare", url, folder)).kill)
            xid, held = worker.first_line().split()
            terminal.say(f"Worker {worker.pid} took {held}, sent its invoice, and prepared.")
        terminal.say("So the broker has promised that it can commit this work, which is called a branch.")
        terminal.say(f"Killed worker {worker.pid} with SIGKILL.")
        offered = _rival(connection)
        terminal.say(f"A competing consumer is offered {', '.join(offered)}, and invoices them.")
        if held not in offered:
            terminal.say(f"It is not offered {held}, which the broker keeps for the branch.")
        terminal.say("In the first story the other workers finished such branches. Here it is done by hand.")
        with _without_cautions():
            operator("List the branches that wait. An xid is a branch's name.", "scan")
            operator("Commit it. An outcome that a person chose is called heuristic.", "commit", xid, "--yes")
            operator("The broker keeps a note of that, until it is told to forget.", "forget", xid, "--yes")
        left, invoices = drain(connection, "orders"), drain(connection, "invoices")
    lost, duplicated = tally(_ORDERS, invoices)
    terminal.say()
    terminal.say(f"Counted {len(left)} orders left and {len(invoices)} invoices: {lost} lost, {duplicated} duplicated.")
    return not (left or lost or duplicated or held in offered)


@contextlib.contextmanager
def _without_cautions() -> Iterator[None]:
    """They are about settings that a client cannot see, and that the demo's own broker does not have."""
    logger = logging.getLogger("pyxams.openwire")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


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
