"""Running a shop's worker beside the test."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pyxams
from tests.manager.shop import handle
from tests.support import outside


@contextlib.contextmanager
def running(work, *arguments, **options):
    stop = threading.Event()
    with ThreadPoolExecutor() as pool:
        future = pool.submit(work, *arguments, stop=stop, **options)
        try:
            yield future
        finally:
            stop.set()
        future.result(30)


def consuming(shop, tm, before=lambda order: None, handler=None, **options):
    def bill(order):
        before(order)
        handle(tm, order.body, shop.invoices)

    return running(tm.consume, "mq", shop.orders, handler or bill, **options)


def policy(shop, limit, **options):
    options = {"delay": 0.01, **options}
    return pyxams.RedeliveryPolicy(max_redeliveries=limit, dead_letter_queue=f"{shop.name}_dead", **options)


def done(bodies):
    return {"orders": [], "rows": sorted(bodies), "invoices": sorted(bodies)}


def dead(shop):
    """Takes the dead letters, and gives each one's body with its cause."""
    letters = outside.drain(shop.target.broker, f"{shop.name}_dead")
    return {each.body: each.headers.get("dlqErrorType") for each in letters}
