"""Serves each request on a new thread or greenlet, fifty at a time, and fails if that leaves anything open."""

import json
import sys

plan = json.loads(sys.argv[1])
if plan["kind"] == "greenlets":
    from gevent import monkey

    monkey.patch_all()

import threading  # noqa: E402

import gevent  # noqa: E402
import psutil  # noqa: E402

import pyxams  # noqa: E402
from tests.manager.shop import handle  # noqa: E402
from tests.support.waiting import wait_for  # noqa: E402

# Kept, so that nothing rests on their being collected.
started = []


def serve(tm, numbers):
    request = tm.transaction(lambda number: handle(tm, str(number), plan["queue"]))
    for number in numbers:
        if plan["kind"] == "greenlets":
            started.append(gevent.spawn(request, number))
        else:
            started.append(threading.Thread(target=request, args=(number,)))
            started[-1].start()
    for each in started[-len(numbers) :]:
        each.join()


def sockets():
    return len(psutil.Process().net_connections("tcp"))


with pyxams.TransactionManager(plan["name"], plan["resources"], log=plan["log"]) as tm:
    serve(tm, [1000])
    after_one = sockets()
    for first in range(0, 1000, 50):
        serve(tm, range(first, first + 50))
    assert sockets() > after_one
    wait_for(lambda: sockets() <= after_one)
