"""Workers, a broker and a database, each on a disk of its own, whose power is cut while orders flow."""

import collections
import contextlib
import functools
import logging
import os
import re
import shutil
import signal
import time
import uuid

from pyxams.testing import Broker
from tests.crash.fleet import PERSON, Worker
from tests.crash.power.disk import Disk, freeze
from tests.crash.rival import on_offer
from tests.manager.shop import Shop, SqliteFile, handle
from tests.support import outside
from tests.support.brokers import Target, has_index, quick_options_for, rebuild_index, start_as
from tests.support.postgresql import PostgreSQL
from tests.support.waiting import wait_for

MODES = ("sqlite-log", "postgresql-log", "last-resource", "inbox")
MACHINES = ("worker", "broker", "database")
_BACKLOG = 1000
_STALL = 15


class LazyPostgreSQL(PostgreSQL):
    """With `synchronous_commit = off`, as some sites set it. What pyxams commits must be synced all the same."""

    def __init__(self, disk):
        super().__init__(20)
        shutil.chown(disk.folder, "nobody")
        data = shutil.move(self.folder / "data", disk.folder / "data")
        for path in (data, *data.rglob("*")):
            shutil.chown(path, "nobody")
        (self.folder / "data").symlink_to(data)

    def _command(self):
        return [*super()._command(), "--synchronous_commit=off"]


def _bill(tm, plan, *, inbox):
    """Each run signs its row and its invoice, and reports if it is told that they are committed."""

    def handler(order):
        run = f"{order.body} {uuid.uuid4().hex[:8]}"
        handle(tm, run, plan["invoices"])
        tm.current().after_completion(lambda status: logging.warning("told %s: %s", status, run))

    tm.consume("mq", plan["orders"], handler, prefetch=10, inbox=inbox)


def tally(orders, rows, invoices, queued, told):
    """Each order has the row and the invoice of one run, or is `queued` with neither. `told` has (status, run)."""
    effects = collections.defaultdict(lambda: ([], [], []))
    for place, bodies in enumerate((rows, invoices, queued)):
        for body in bodies:
            effects[body.split()[0]][place].append(body)
    counts = dict.fromkeys(("lost", "repeated", "split"), 0)
    for written, sent, waiting in map(effects.__getitem__, orders):
        if max(len(written), len(sent)) + len(waiting) > 1:
            counts["repeated"] += 1
        elif written != sent:
            counts["split"] += 1
        else:
            counts["lost"] += not (written or waiting)
    kept, due = collections.Counter([*set(rows), *set(invoices)]), {"committed": 2, "rolled-back": 0}
    return {**counts, "told wrongly": sum(kept[run] != due[status] for status, run in told if status in due)}


class Site:
    def __init__(self, target, mode, report, stack, monkeypatch, *, without=None):
        """`without` names a sync for the workers to leave out."""
        self._disks = {each: stack.enter_context(contextlib.closing(Disk())) for each in MACHINES}
        # The STOMP journal goes there.
        monkeypatch.setenv("XDG_STATE_HOME", str(self._disks["worker"].folder))
        flavour = target.partition("-")[0]
        self._broker = Broker(**quick_options_for(flavour), data=self._disks["broker"].folder / "data")
        stack.callback(self._broker.close)
        start_as(flavour, self._broker)
        self._server = stack.enter_context(contextlib.closing(LazyPostgreSQL(self._disks["database"])))
        self._server.start()
        db = stack.enter_context(self._server.database("shop"))
        log = db if mode == "postgresql-log" else SqliteFile(self._disks["worker"].folder / "decisions.log")
        self._shop = Shop("shop", Target(target, self._broker), db, log, stack)
        self._server.query("checkpoint")
        for disk in self._disks.values():
            disk.sync()
        self._report, self._fed, self.hidden = report, 0, 0
        job = functools.partial(_bill, inbox="db" if mode == "inbox" else None)
        self._workers = [
            Worker(self._shop, report, stack, job=job, last=mode == "last-resource", without=without) for _ in range(3)
        ]

    def work(self, orders):
        """Return once that many more are billed, with others under way. Gives whether they were."""
        goal = self._billed() + orders
        self._shop.put(*map(str, range(self._fed, max(self._fed + 1, goal + _BACKLOG))))
        self._fed = max(self._fed + 1, goal + _BACKLOG)
        return self._await_billed(goal, 4 * _STALL)

    def cut(self, machines):
        running = {
            "worker": [each.child for each in self._workers],
            "broker": [self._broker],
            "database": [self._server],
        }
        victims = [each for machine in machines for each in running[machine]]
        for victim in victims:
            freeze(victim.pid)
        for machine in machines:
            self._disks[machine].lose_power()
        for victim in victims:
            victim.kill()
        for machine in machines:
            self._disks[machine].unmount()
            self._disks[machine].mount()
        self._broker.start()
        self._server.start()
        for worker in self._workers if "worker" in machines else ():
            worker.replace()

    def count(self):
        """Let the workers finish, and give the counts of what went wrong."""
        shop = self._shop
        self._await_billed(self._fed, _STALL)
        with contextlib.suppress(AssertionError):
            wait_for(lambda: not shop.in_doubt())
        in_doubt = shop.in_doubt()
        for worker in self._workers:
            os.kill(worker.child.pid, signal.SIGTERM)
            assert worker.child.wait() == 0
        # Only now, since a broker need not sync the acknowledgements of a plain consumer.
        invoices, rows = outside.bodies(self._broker, shop.invoices), shop.rows()
        # Classic can miscount a queue after it recovers a prepared receive.
        if hiding := len(rows) < self._fed and has_index(self._broker) and not on_offer(self._broker, shop.orders):
            rebuild_index(self._broker)
        queued = outside.bodies(self._broker, shop.orders)
        self.hidden = len(queued) if hiding else 0
        report = self._report.read_text()
        told = re.findall(r"told (\S+): (\d+ \w{8})$", report, re.MULTILINE)
        assert sum(status == "committed" for status, _ in told) > len(rows) / 2, "the workers' reports are missing"
        counts = tally(map(str, range(self._fed)), rows, invoices, queued, told)
        return self._fed, {
            **counts,
            "left queued": len(queued) - self.hidden,
            "in doubt": in_doubt,
            "calls for a person": report.count(PERSON),
        }

    def _billed(self):
        return self._shop.db.query("select count(distinct split_part(body, ' ', 1)) from invoices")[0][0]

    def _await_billed(self, goal, patience):
        seen, since = -1, 0
        while (billed := self._billed()) < goal:
            for worker in self._workers:
                worker.tend()
            if billed > seen:
                seen, since = billed, time.monotonic()
            elif time.monotonic() - since > patience:
                return False
            time.sleep(0.05)
        return True
