"""What the soak's inbox workers run. Each run of the handler chooses its path anew, and signs what it does."""

import contextlib
import logging
import os
import random
import socket
import threading
import time
import uuid

import pyxams
from pyxams.manager.inbox import keeper
from tests.crash.fleet import links_to
from tests.manager.shop import insert

PERIOD = 0.2
# Whether a path writes a row, and how many messages it sends.
PATHS = {"plain": (True, 1), "double": (True, 2), "unwritten": (False, 1)}
ASLEEP = "the handler sleeps, and its link to the broker is dead"

_sleeps = []


def sleep_blindly(port, seconds):
    """Have the next run of the handler lose the broker unawares, and sleep that long."""
    _sleeps.append((port, seconds))


def _sleep(port, seconds):
    """The broker sees its links close. This process has a silent socket in their place, until just after it wakes."""
    near, far = socket.socketpair()
    with contextlib.closing(near):
        near.setblocking(False)
        for link in links_to(port):
            os.dup2(near.fileno(), link.fileno())
    logging.warning(ASLEEP)
    time.sleep(seconds)
    threading.Timer(PERIOD, far.close).start()


def _handle(tm, order, invoices):
    if _sleeps:
        _sleep(*_sleeps.pop())
    db, (path,) = tm.connection("db"), random.choices([*PATHS, "reject"], (12, 1, 1, 1))
    billed = db.execute("select 1 from invoices where split_part(body, ' ', 1) = %s", [order]).fetchone()
    if billed and random.random() < 0.3:
        raise random.choice((pyxams.Reject, ValueError))(f"order {order} is billed already")
    if path == "reject":
        insert(db, f"{order} rejected")
        raise pyxams.Reject("not this time")
    (writes, outputs), run = PATHS[path], f"{order} {path}-{uuid.uuid4().hex[:8]}"
    if writes:
        insert(db, run)
    for number in range(outputs):
        tm.session("mq").send(invoices, f"{run} {number}")


def bill(tm, plan):
    """Dead letters go with the invoices, so that every order ends on that one queue."""
    keeper.PERIOD = PERIOD
    invoices = plan["invoices"]
    policy = pyxams.RedeliveryPolicy(dead_letter_queue=invoices)
    tm.consume(
        "mq",
        plan["orders"],
        lambda order: _handle(tm, order.body, invoices),
        prefetch=10,
        redelivery=policy,
        inbox="db",
    )
