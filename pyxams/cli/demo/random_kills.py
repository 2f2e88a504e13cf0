"""The first story: orders become rows and invoices while workers are killed, with pyxams and without."""

import contextlib
import queue
import random
import sqlite3
import time
from pathlib import Path
from typing import NamedTuple

from pyxams.cli import terminal
from pyxams.cli.demo.process import PATIENCE, WorkerProcess
from pyxams.cli.demo.tally import drain, tally
from pyxams.client.connection import Connection, connect
from pyxams.errors import Error

_ORDERS_A_KILL = 20
_LABELS = {"plain": "two plain commits", "managed": "pyxams"}


class Outcome(NamedTuple):
    orders: int
    kills: int
    rows: int
    invoices: int
    left: int
    in_doubt: int
    lost: int
    duplicated: int

    @property
    def is_exact(self) -> bool:
        return self.rows == self.invoices == self.orders and not any(self[-4:])


def tell(url: str, folder: Path, kills: int) -> bool:
    terminal.say()
    terminal.say("1. A queue and a database, with workers killed at random", "bold")
    terminal.say("Two workers turn each order into a row in SQLite and an invoice on a queue.")
    outcomes = {}
    for role, label in _LABELS.items():
        terminal.say(f"Running with {label}, through {terminal.count(kills, 'SIGKILL')}.")
        outcomes[role] = _run(role, url, folder, kills)
    terminal.say()
    header = ["", *(field.replace("_", " ").upper() for field in Outcome._fields)]
    styles = ["green" if outcome.is_exact else "red" for outcome in outcomes.values()]
    terminal.table(header, [(_LABELS[role], *outcome) for role, outcome in outcomes.items()], styles, align=True)
    if outcomes["plain"].is_exact:
        terminal.say("The plain commits were lucky: no kill fell between the two. Try more --kills.")
    return outcomes["managed"].is_exact


def _run(role: str, url: str, folder: Path, kills: int) -> Outcome:
    with (
        contextlib.closing(sqlite3.connect(folder / f"{role}.db", isolation_level=None)) as database,
        connect(url, name="shop") as connection,
    ):
        database.execute("pragma journal_mode = wal")
        database.execute("create table invoices (body text)")
        orders = _work(role, url, folder, kills, connection)
        rows = [body for (body,) in database.execute("select body from invoices")]
        in_doubt = connection.xa_session().xa_resource.recover()
        left, invoices = drain(connection, f"{role}.orders"), drain(connection, f"{role}.invoices")
    counts = len(orders), kills, len(rows), len(invoices), len(left), len(in_doubt)
    return Outcome(*counts, *tally(orders, rows, invoices))


def _work(role: str, url: str, folder: Path, kills: int, connection: Connection) -> list[str]:
    orders: list[str] = []
    activity: queue.SimpleQueue[WorkerProcess] = queue.SimpleQueue()
    session = connection.session()
    with contextlib.ExitStack() as stack, terminal.Progress("kills", kills) as progress:

        def start() -> None:
            stack.callback((worker := WorkerProcess(role, url, folder, activity)).kill)
            worker.first_line()

        start()
        start()
        for done in range(kills):
            progress.show(done)
            while not activity.empty():
                activity.get()
            with session.transaction():
                for _ in range(_ORDERS_A_KILL):
                    orders.append(f"order-{len(orders) + 1}")
                    session.send(f"{role}.orders", orders[-1])
            _kill_one(activity)
            start()
        deadline = time.monotonic() + PATIENCE
        while {each.body for each in session.browse(f"{role}.invoices")} != set(orders) and time.monotonic() < deadline:
            time.sleep(0.1)
    return orders


def _kill_one(activity: "queue.SimpleQueue[WorkerProcess]") -> None:
    """At a random moment of a random order, however fast the machine is."""
    began, turns = 0.0, random.randint(3, _ORDERS_A_KILL // 2)
    for _ in range(turns):
        try:
            victim = activity.get(timeout=PATIENCE)
        except queue.Empty:
            raise Error("the workers have stopped taking orders") from None
        began = began or time.monotonic()
    time.sleep(random.uniform(0, min(0.02, (time.monotonic() - began) / (turns - 1))))
    victim.kill()
