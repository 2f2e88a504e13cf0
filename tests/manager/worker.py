"""A process for tests to kill or pause. It signals itself at a `trap`, such as "after mq.prepare"."""

import json
import logging
import os
import signal
import sys
import threading

import pyxams
from pyxams.client.resource import BrokerResource
from pyxams.databases import database
from pyxams.databases.resource import DatabaseResource
from pyxams.manager.log.log import Log
from tests.manager.shop import handle

_OWNERS = {"mq": BrokerResource, "db": DatabaseResource, "log": Log}


def strike(number):
    if number != signal.SIGSTOP:
        os.kill(os.getpid(), number)
        return
    # Not while the background renews the lease in an SQLite log: that would block recovery, which has its own test.
    database._before_fork()
    signal.pthread_kill(threading.get_ident(), number)
    database._after_fork()


def set_trap(trap, number):
    when, call = trap.split()
    owner, method = _OWNERS[call.split(".")[0]], call.split(".")[1]
    original = getattr(owner, method)

    def trapped(*arguments):
        setattr(owner, method, original)
        if when == "before":
            strike(number)
        result = original(*arguments)
        if when == "after":
            strike(number)
        return result

    setattr(owner, method, trapped)


def work(tm, plan):
    with tm.session("mq").consumer(plan["orders"]) as orders:
        order = orders.receive(timeout=20)
    handle(tm, order.body, plan["invoices"])


def once(tm, plan):
    with tm.transaction():
        work(tm, plan)


def recover(tm, plan):
    """Opening has done it."""


def participate(tm, plan):
    with tm.transaction(token=plan["token"]):
        handle(tm, "remote", plan["invoices"])
    print("left", flush=True)
    if plan.get("then") == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    if plan.get("then") == "stay":
        sys.stdin.readline()


def initiate(tm, plan):
    tm.begin()
    work(tm, plan)
    token = tm.suspend()
    print(token, flush=True)
    sys.stdin.readline()
    if plan.get("late_trap"):
        set_trap(plan["late_trap"], signal.SIGKILL)
    tm.resume(token).commit()


def subordinate(tm, plan):
    xid, coordinator = pyxams.Xid.parse(plan["xid"]), tm.coordinator()
    coordinator.start(xid)
    work(tm, plan)
    coordinator.end(xid)
    coordinator.prepare(xid)
    coordinator.commit(xid)


def consume(tm, plan):
    print("consuming", flush=True)
    tm.consume("mq", plan["orders"], lambda order: handle(tm, order.body, plan["invoices"]), **plan.get("consume", {}))


def main(plan):
    logging.basicConfig(format=f"worker {os.getpid()} %(levelname)s %(message)s")
    if plan.get("trap"):
        set_trap(plan["trap"], getattr(signal, plan.get("signal", "SIGKILL")))
    with pyxams.TransactionManager(plan["name"], plan["resources"], log=plan["log"], **plan.get("options", {})) as tm:
        try:
            globals()[plan["role"]](tm, plan)
            print("done", flush=True)
        except pyxams.Error as error:
            print(f"{type(error).__name__}: {error}", flush=True)
            if plan.get("again"):
                once(tm, plan)
                print("done", flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
