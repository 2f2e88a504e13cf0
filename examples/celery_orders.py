"""Saves an order and queues a Celery task for it: both or neither, through any crash.

Needs the `celery` extra. From this folder, each in a terminal of its own:

    pyxams broker
    celery -A celery_orders worker
    python celery_orders.py order-1

CELERY_BROKER_URL names another broker. Placing an order twice breaks the primary key, and then no task is sent.
"""

import argparse
import os
import sqlite3
import sys

from celery import Celery

import pyxams

BROKER = os.environ.get("CELERY_BROKER_URL", "tcp://localhost:61616")

app = Celery("shop", broker=BROKER, backend="rpc://")
app.conf.broker_transport = "pyxams.contrib.kombu:Transport"
app.conf.task_default_queue = os.environ.get("RECEIPTS_QUEUE", "receipts")
app.conf.task_acks_late = True


@app.task(name="send_receipt")
def send_receipt(order):
    return f"receipt for {order}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("order")
    order = parser.parse_args().order
    with pyxams.TransactionManager("shop", {"mq": BROKER, "db": "sqlite:///shop.db"}, log="sqlite:///shop.log") as tm:
        with tm.transaction():
            tm.connection("db").execute("create table if not exists orders (name text primary key)")
        try:
            with tm.transaction():
                result = send_receipt.delay(order)
                tm.connection("db").execute("insert into orders values (?)", [order])
        except sqlite3.IntegrityError:
            sys.exit(f"{order} was placed before, so task {result.id} was never sent")
    print(f"saved {order} and sent task {result.id}", flush=True)
    print(result.get(timeout=60))


if __name__ == "__main__":
    main()
