"""One transaction in two processes: this one asks for a shipment, and a second one writes the row.

python examples/two_processes.py tcp://localhost:61616 postgresql:///shop

They share a name and a log. The second process prepares its work as it leaves, so its database must be able to:
here PostgreSQL, with max_prepared_transactions above 0.
"""

import argparse
import subprocess
import sys

import pyxams

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("database")
parser.add_argument("--name", default="shipping")
parser.add_argument("--shipments", default="shipments")
parser.add_argument("--order", default="order-1")
parser.add_argument("--token", help="given to the second process")
arguments = parser.parse_args()

resources = {"mq": arguments.broker, "db": arguments.database}

with pyxams.TransactionManager(arguments.name, resources, log="sqlite:///shipping.log") as tm:
    if arguments.token:
        with tm.transaction(token=arguments.token):
            tm.connection("db").execute("insert into shipped values (%s)", [arguments.order])
    else:
        with tm.transaction():
            tm.connection("db").execute("create table if not exists shipped (name text primary key)")
        with tm.transaction(timeout=60):
            tm.session("mq").send(arguments.shipments, arguments.order)
            # The token is a plain string, which could as well travel in an HTTP header.
            token = tm.suspend()
            try:
                subprocess.run([sys.executable, *sys.argv, "--token", token], check=True, timeout=60)
            finally:
                tm.resume(token)
        print(f"{arguments.order} has its row and its shipment")
