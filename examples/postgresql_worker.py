"""The worker for many machines: the rows and the decision log are both in PostgreSQL.

python examples/postgresql_worker.py tcp://localhost:61616 postgresql:///shop

Run several; each finishes the work of any that dies. PostgreSQL as installed cannot prepare, and then commits as the
last resource, with the same guarantee. Needs the extra postgresql.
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

with pyxams.TransactionManager(arguments.name, resources, log=arguments.database) as tm:
    with tm.transaction():
        tm.connection("db").execute("create table if not exists invoices (body text)")

    def invoice(order):
        tm.connection("db").execute("insert into invoices values (%s)", [order.body])
        tm.session("mq").send(arguments.invoices, f"invoice for {order.body}")

    print("waiting for orders; Ctrl-C stops", flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        tm.consume("mq", arguments.orders, invoice, concurrency=4, batch_size=10)
