"""The soak's workers: applications that are rivals for one queue, each with two processes."""

import contextlib
import logging
import os
import signal
import socket
import threading
import time

import pyxams
from tests.crash.processes import Child
from tests.manager.shop import handle

LEASE = 2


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


def _obey(line):
    with contextlib.suppress(EOFError):
        while True:
            function, *arguments = line.recv()
            function(*arguments)


def _bill(tm, plan):
    tm.consume("mq", plan["orders"], lambda order: handle(tm, order.body, plan["invoices"]), prefetch=10)


def consume(line, plan):
    threading.Thread(target=_obey, args=[line], daemon=True).start()
    logging.basicConfig(filename=plan["report"], format=f"%(asctime)s {plan['name']} {os.getpid()} %(message)s")
    while True:
        tm = pyxams.TransactionManager(plan["name"], plan["resources"], lease=LEASE, **plan["options"])
        try:
            tm.open()
            break
        except pyxams.Error as error:
            # As a supervisor would, when the log is down at the start.
            logging.warning("cannot open: %s", error)
            time.sleep(0.2)
    try:
        plan["job"](tm, plan)
    except BaseException:
        logging.exception("the worker ends")
        raise
    finally:
        tm.close()


class Worker:
    """An `elder` is never killed, so that its leaks would show."""

    def __init__(self, shop, report, stack, *, elder, job=_bill):
        self.shop, self.elder = shop, elder
        last = shop.log.url.startswith("sqlite")
        self._plan = {
            "name": shop.name,
            "resources": shop.resources,
            "options": {"log": shop.log.url, "last_resource": "db" if last else None},
            "orders": shop.orders,
            "invoices": shop.invoices,
            "report": report,
            "job": job,
        }
        self.child = Child(consume, self._plan)
        self.wakes_at = None
        stack.callback(lambda: self.child.close())

    def replace(self):
        self.child.close()
        self.child, self.wakes_at = Child(consume, self._plan), None

    def cut(self, port):
        self.child.line.send((_cut_links, port))

    def pause(self, seconds):
        os.kill(self.child.pid, signal.SIGSTOP)
        self.wakes_at = time.monotonic() + seconds

    def tend(self):
        assert self.child.status is None, f"a worker of {self.shop.name} ended by itself, with {self.child.status}"
        if self.wakes_at is not None and time.monotonic() >= self.wakes_at:
            os.kill(self.child.pid, signal.SIGCONT)
            self.wakes_at = None
