"""The soak's workers: applications that are rivals for one queue, each with two processes."""

import asyncio
import contextlib
import ctypes
import gc
import inspect
import logging
import os
import signal
import socket
import threading
import time

import pyxams
import pyxams.aio
from tests.crash.processes import Child
from tests.crash.traced import remove_sync
from tests.manager.shop import handle

LEASE = 2
# The async handlers that one worker has in flight.
TASKS = 4
PERSON = "needs a person"


def links_to(port):
    """This process's sockets to that port."""
    for number in os.listdir("/dev/fd"):
        # Borrowed, never copied and closed: closing a copy of an SQLite file would drop its locks.
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            link = socket.socket(fileno=int(number))
            stack.callback(link.detach)
            if link.getpeername()[1:] == (port,):
                yield link


def _cut_links(port):
    """A proxy would cost a fifth of the run."""
    for link in links_to(port):
        with contextlib.suppress(OSError):
            link.shutdown(socket.SHUT_RDWR)


def _release_free_memory():
    """With many threads, glibc's free space grows by some MiB before it levels off, and would pass for a leak."""
    gc.collect()
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _obey(line):
    with contextlib.suppress(EOFError):
        while True:
            function, *arguments = line.recv()
            function(*arguments)


def bill(tm, plan):
    tm.consume("mq", plan["orders"], lambda order: handle(tm, order.body, plan["invoices"]), prefetch=10)


async def bill_awaited(tm, plan):
    async def handler(order):
        await tm.connection("db").execute("insert into invoices values (%s)", [order.body])
        await tm.session("mq").send(plan["invoices"], order.body)

    await tm.consume("mq", plan["orders"], handler, prefetch=10, concurrency=TASKS)


def _work(make, plan):
    with make(pyxams.TransactionManager) as tm:
        plan["opened"] = True
        plan["job"](tm, plan)


async def _work_awaited(make, plan):
    async with make(pyxams.aio.TransactionManager) as tm:
        plan["opened"] = True
        await plan["job"](tm, plan)


def consume(line, plan):
    threading.Thread(target=_obey, args=[line], daemon=True).start()
    logging.basicConfig(filename=plan["report"], format=f"%(asctime)s {plan['name']} {os.getpid()} %(message)s")
    remove_sync(plan["without"])

    def make(kind):
        return kind(plan["name"], plan["resources"], lease=LEASE, **plan["options"])

    while True:
        try:
            if inspect.iscoroutinefunction(plan["job"]):
                return asyncio.run(_work_awaited(make, plan))
            return _work(make, plan)
        except BaseException as error:
            if "opened" in plan or not isinstance(error, pyxams.Error):
                logging.exception("the worker ends")
                raise
            # As a supervisor would, when the log is down at the start.
            logging.warning("cannot open: %s", error)
            time.sleep(0.2)


class Worker:
    """With `last` the database is the last resource. An `elder` is never killed, so that its leaks would show."""

    def __init__(self, shop, report, stack, *, job, last, elder=False, without=None):
        self.shop, self.elder = shop, elder
        self._plan = {
            "name": shop.name,
            "resources": shop.resources,
            "options": {"log": shop.log.url, "last_resource": "db" if last else None},
            "orders": shop.orders,
            "invoices": shop.invoices,
            "report": report,
            "job": job,
            "without": without,
        }
        self.child = Child(consume, self._plan)
        self.wakes_at = None
        stack.callback(lambda: self.child.close())

    def replace(self):
        self.child.close()
        self.child, self.wakes_at = Child(consume, self._plan), None

    def cut(self, port):
        self.child.line.send((_cut_links, port))

    def release_free_memory(self):
        self.child.line.send((_release_free_memory,))

    def pause(self, seconds):
        os.kill(self.child.pid, signal.SIGSTOP)
        self.wakes_at = time.monotonic() + seconds

    def tend(self):
        assert self.child.status is None, f"a worker of {self.shop.name} ended by itself, with {self.child.status}"
        if self.wakes_at is not None and time.monotonic() >= self.wakes_at:
            os.kill(self.child.pid, signal.SIGCONT)
            self.wakes_at = None
