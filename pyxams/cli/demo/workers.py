"""The processes that the demo kills. Each prints a line when it is ready, and ends when its parent does."""

import contextlib
import os
import sqlite3
import sys
import threading
from pathlib import Path

import pyxams

_INSERT = "insert into invoices values (?)"


def prepare(url: str, folder: Path) -> None:
    """Take one order, send its invoice, vote yes, and wait for a decision that never comes."""
    session = pyxams.connect(url, name="billing").xa_session()
    xa, xid = session.xa_resource, pyxams.Xid(1, b"order-1", b"mq")
    orders = session.consumer("orders")
    xa.start(xid, pyxams.TMNOFLAGS)
    order = next(iter(orders))
    session.send("invoices", order.body)
    xa.end(xid, pyxams.TMSUCCESS)
    xa.prepare(xid)
    print(xid, order.body, flush=True)
    threading.Event().wait()


def managed(url: str, folder: Path) -> None:
    """The row, the invoice and the order's removal are one transaction."""
    resources = {"mq": url, "db": f"sqlite:///{folder / 'managed.db'}"}
    with pyxams.TransactionManager("shop", resources, log=folder / "shop.log") as tm:

        def invoice(order: pyxams.Message) -> None:
            tm.connection("db").execute(_INSERT, [order.body])
            tm.session("mq").send("managed.invoices", order.body)
            print("working", flush=True)

        print("ready", flush=True)
        tm.consume("mq", "managed.orders", invoice, prefetch=1)


def plain(url: str, folder: Path) -> None:
    """The best that can be done without XA: commit the database, then the broker."""
    session = pyxams.connect(url, name="plain").session()
    database = sqlite3.connect(folder / "plain.db", timeout=30)
    print("ready", flush=True)
    for order in session.consumer("plain.orders", prefetch=1):
        database.execute(_INSERT, [order.body])
        session.send("plain.invoices", order.body)
        print("working", flush=True)
        database.commit()
        session.commit()


def _end_with_parent() -> None:
    with contextlib.suppress(OSError):
        os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt):
        {"prepare": prepare, "managed": managed, "plain": plain}[sys.argv[1]](sys.argv[2], Path(sys.argv[3]))
