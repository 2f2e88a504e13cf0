"""What the soak's inbox workers run. Each run of the handler chooses its path anew, and signs what it does."""

import asyncio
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
from tests.crash.fleet import TASKS, links_to
from tests.manager.shop import insert

PERIOD = 0.2
# Whether a path writes a row, and how many messages it sends.
PATHS = {"plain": (True, 1), "double": (True, 2), "unwritten": (False, 1)}
ASLEEP = "the handler sleeps, and its link to the broker is dead"

_BILLED = "select 1 from invoices where split_part(body, ' ', 1) = %s"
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


def _choose(order, billed):
    """This run's rows, its messages, and the error that it ends with."""
    (path,) = random.choices([*PATHS, "reject"], (12, 1, 1, 1))
    if billed and random.random() < 0.3:
        return [], [], random.choice((pyxams.Reject, ValueError))(f"order {order} is billed already")
    if path == "reject":
        return [f"{order} rejected"], [], pyxams.Reject("not this time")
    (writes, outputs), run = PATHS[path], f"{order} {path}-{uuid.uuid4().hex[:8]}"
    return [run] * writes, [f"{run} {number}" for number in range(outputs)], None


def _consume(tm, plan, handler, **options):
    """Dead letters go with the invoices, so that every order ends on that one queue."""
    keeper.PERIOD = PERIOD
    policy = pyxams.RedeliveryPolicy(dead_letter_queue=plan["invoices"])
    return tm.consume("mq", plan["orders"], handler, prefetch=10, redelivery=policy, inbox="db", **options)


def bill(tm, plan):
    def handler(order):
        if _sleeps:
            _sleep(*_sleeps.pop())
        db = tm.connection("db")
        rows, messages, error = _choose(order.body, db.execute(_BILLED, [order.body]).fetchone())
        for row in rows:
            insert(db, row)
        for message in messages:
            tm.session("mq").send(plan["invoices"], message)
        if error:
            raise error

    _consume(tm, plan, handler)


async def bill_awaited(tm, plan):
    async def handler(order):
        if _sleeps:
            await asyncio.to_thread(_sleep, *_sleeps.pop())
        db = tm.connection("db")
        rows, messages, error = _choose(order.body, await (await db.execute(_BILLED, [order.body])).fetchone())
        for row in rows:
            await db.execute("insert into invoices values (%s)", [row])
        for message in messages:
            await tm.session("mq").send(plan["invoices"], message)
        if error:
            raise error

    await _consume(tm, plan, handler, concurrency=TASKS)
