"""A worker for the released pyxams and for today's. With a `trap` it takes one order, and waits there to die."""

import json
import logging
import sys
import threading

import pyxams
from pyxams.client.resource import BrokerResource


def set_trap(trap):
    when, method = trap.split()
    original = getattr(BrokerResource, method)

    def trapped(*arguments):
        if when == "after":
            original(*arguments)
        print("trapped", flush=True)
        threading.Event().wait()

    setattr(BrokerResource, method, trapped)


def main(plan):
    def bill(order):
        signed = f"{order.body} {plan['version']}"
        tm.connection("db").execute("insert into invoices values (%s)", [signed])
        tm.session("mq").send(plan["invoices"], signed)

    logging.basicConfig(filename=plan["report"])
    with pyxams.TransactionManager(plan["name"], plan["resources"], **plan["options"]) as tm:
        print(pyxams.__file__, flush=True)
        if not plan["trap"]:
            tm.consume("mq", plan["orders"], bill, prefetch=2)
            return
        set_trap(plan["trap"])
        with tm.transaction():
            with tm.session("mq").consumer(plan["orders"], selector=f"trap = '{plan['trap']}'") as orders:
                order = orders.receive(timeout=20)
            bill(order)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
