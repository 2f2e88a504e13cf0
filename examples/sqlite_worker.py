"""Turn each order into a row in SQLite and an invoice, exactly once. Kill it at any moment, and start it again.

python examples/sqlite_worker.py tcp://localhost:61616 sqlite:///shop.db
"""

import argparse
import contextlib

import pyxams

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("database")
parser.add_argument("--name", default="billing")
parser.add_argument("--orders", default="orders")
parser.add_argument("--invoices", default="invoices")
arguments = parser.parse_args()

resources = {"mq": arguments.broker, "db": arguments.database}

with pyxams.TransactionManager(arguments.name, resources, log="sqlite:///billing.log") as tm:
    with tm.transaction():
        tm.connection("db").execute("create table if not exists invoices (body text)")

    def invoice(order):
        tm.connection("db").execute("insert into invoices values (?)", [order.body])
        tm.session("mq").send(arguments.invoices, f"invoice for {order.body}")

    print("waiting for orders; Ctrl-C stops", flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        tm.consume("mq", arguments.orders, invoice)
