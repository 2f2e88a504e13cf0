"""Let the `transaction` package, as in Zope and Pyramid, commit an order's row and its invoice together.

pip install '.[transaction]'
python examples/with_transaction.py tcp://localhost:61616 sqlite:///shop.db
"""

import argparse

import transaction

import pyxams
from pyxams.contrib.transaction import join

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("database")
parser.add_argument("--name", default="billing")
parser.add_argument("--orders", default="orders")
parser.add_argument("--invoices", default="invoices")
arguments = parser.parse_args()

resources = {"mq": arguments.broker, "db": arguments.database}
mark = "?" if arguments.database.startswith("sqlite") else "%s"

with pyxams.TransactionManager(arguments.name, resources, log="sqlite:///billing.log") as tm:
    join(tm)
    tm.connection("db").cursor().execute("create table if not exists invoices (body text)")
    transaction.commit()

    orders = tm.session("mq").consumer(arguments.orders)
    while orders.wait(timeout=1):
        with transaction.manager:
            join(tm)
            if order := orders.receive(timeout=0):
                tm.connection("db").cursor().execute(f"insert into invoices values ({mark})", [order.body])
                tm.session("mq").send(arguments.invoices, f"invoice for {order.body}")
                print("invoicing", order.body)
    print("no more orders")
