"""Workers turn orders into rows and invoices through random faults, and everything is counted from outside."""

import collections
import contextlib
import copy
import os
import random
import signal
import time

import psutil

from tests.crash.fleet import LEASE, PERSON, TASKS, Worker, bill, bill_awaited
from tests.crash.gauges import LAST_RESTART, LIMITS, Gauges, for_tasks
from tests.crash.rival import on_offer
from tests.manager.shop import SqliteFile
from tests.support import outside
from tests.support.brokers import Target, has_index, heap_used, queue_names, rebuild_index
from tests.support.waiting import wait_for

# In each fifty faults.
MIX = {"kill": 18, "cut": 18, "pause": 10, "server pause": 2, "broker restart": 1, "database restart": 1}
_BACKLOG = 600
_STALL = 20


def schedule(faults, chance, mix=MIX):
    """The kinds in order. A short run has one of each."""
    kinds = [kind for kind, share in mix.items() for _ in range(max(1, faults * share // 50))]
    kinds = [*kinds, *["kill"] * faults][:faults] if len(kinds) <= faults else kinds[len(kinds) - faults :]
    others = [kind for kind in kinds if kind != "broker restart"]
    chance.shuffle(others)
    early = int(faults * LAST_RESTART)
    for place in sorted(chance.sample(range(early), faults - len(others))):
        others.insert(place, "broker restart")
    return others


def tally(orders, rows, invoices, queued):
    """Each order must have had both effects once, or be in `queued` with none."""
    lost = repeated = 0
    for effects in (rows, invoices):
        counts = collections.Counter(effects) + collections.Counter(queued)
        lost += sum(order not in counts for order in orders)
        repeated += counts.total() - sum(order in counts for order in orders)
    return {"lost": lost, "repeated": repeated}


class Soak:
    mix, limits, job = MIX, LIMITS, staticmethod(bill)

    def __init__(self, shop, folder, state_home, stack, seed):
        self.shop, self.broker, self.gauges = shop, shop.target.broker, Gauges(self.limits)
        self.struck, self.under_load, self.hidden = collections.Counter(), 0, 0
        self.report = folder / "workers.log"
        self._chance, self._state_home = random.Random(seed), state_home
        self._file_log = SqliteFile(folder / "decisions.log")
        self._fed, self._invoices = 0, []
        # Artemis has no XA over STOMP.
        self._transports = ("stomp", "openwire") if self.broker.kind == "classic" else ("openwire",)
        self._workers = self._start_workers(stack)
        self._counter = shop.db.connect()
        stack.callback(lambda: self._counter.close())

    def run(self, transactions, faults):
        """Gives the counts of what went wrong."""
        every = max(1, faults // 100)
        for number, kind in enumerate(schedule(faults, self._chance, self.mix), 1):
            mark = transactions * number // (faults + 1)
            self._feed(min(transactions, mark + _BACKLOG))
            rows = self._await_rows(mark, 3 * _STALL)
            # The broker may hide the very last ones, which the count tells from lost or stuck ones.
            assert rows >= mark or self._fed == transactions, f"no progress after fault {number - 1}, at {rows} rows"
            self.under_load += rows < self._fed
            getattr(self, f"_{kind.replace(' ', '_')}")()
            self.struck[kind] += 1
            if number % every == 0:
                for worker in self._workers:
                    if worker.elder:
                        worker.release_free_memory()
                self._collect()
                self._measure(number / faults)
        self._feed(transactions)
        self._await_rows(transactions, _STALL)
        counts = self._count([str(number) for number in range(transactions)])
        return {**counts, "calls for a person": self.report.read_text().count(PERSON)}

    def remarks(self):
        return f"{self.hidden} messages were hidden by the broker until a restart or a rebuild of its index"

    def _start_workers(self, stack):
        """The shop has a PostgreSQL log. Two applications use that, and two a last resource with an SQLite log."""
        logs = {"two-phase": self.shop.log, "last": self._file_log}
        self._applications = [self._application(each, *mode) for each in self._transports for mode in logs.items()]
        return [
            Worker(each, self.report, stack, job=self.job, last=each.log is self._file_log, elder=elder)
            for each in self._applications
            for elder in (True, False)
        ]

    def _application(self, transport, mode, log):
        each = copy.copy(self.shop)
        each.name, each.log = f"{transport}-{mode}", log
        each.target = Target(f"classic6-{transport}", self.broker)
        each.resources = {**self.shop.resources, "mq": each.target.url}
        return each

    def _collect(self):
        self._invoices += outside.bodies(self.broker, self.shop.invoices)

    def _done(self):
        return self._counter.execute("select count(*) from invoices").fetchone()[0]

    def _feed(self, total):
        if total > self._fed:
            self.shop.put(*map(str, range(self._fed, total)))
            self._fed = total

    def _tend(self):
        for worker in self._workers:
            worker.tend()
        return all(worker.wakes_at is None for worker in self._workers)

    def _await_rows(self, count, patience):
        """Gives how many there are, which is fewer if they have stopped coming."""
        seen, since = -1, 0
        while True:
            self._tend()
            rows = self._done()
            if rows > seen:
                seen, since = rows, time.monotonic()
            if rows >= count or time.monotonic() - since > patience:
                return rows
            time.sleep(0.2)

    def _kill(self):
        self._chance.choice([worker for worker in self._workers if not worker.elder]).replace()

    def _pause(self):
        """Half of them outlast the lease."""
        self._chance.choice(self._workers).pause(self._chance.uniform(0, 2 * LEASE))

    def _cut(self):
        worker = self._chance.choice(self._workers)
        broker_port = getattr(self.broker, f"{worker.shop.target.transport}_port")
        worker.cut(self._chance.choice([broker_port, self.shop.db.server.port]))

    def _server_pause(self):
        server = psutil.Process(self._chance.choice([self.broker.pid, self.shop.db.server.pid]))
        server.suspend()
        processes = [server, *server.children()]
        try:
            _signal(processes, signal.SIGSTOP)
            time.sleep(self._chance.uniform(0, 1))
        finally:
            _signal(processes, signal.SIGCONT)

    def _broker_restart(self):
        self.broker.restart()

    def _database_restart(self):
        self._counter.close()
        self.shop.db.server.restart()
        self._counter = self.shop.db.connect()

    def _measure(self, progress):
        def note(*reading):
            self.gauges.note(progress, *reading)

        for worker in self._workers:
            if worker.elder:
                worker.tend()
                process, name = psutil.Process(worker.child.pid), worker.shop.name
                note("memory, MiB", process.memory_info().rss, name)
                note("threads", process.num_threads(), name)
                note("open files", process.num_fds(), name)
        note("broker's heap, MiB", heap_used(self.broker))
        note("broker's queues", len(queue_names(self.broker)))
        self._measure_stores(note, progress)

    def _measure_stores(self, note, progress):
        for name in (each.name for each in self._applications):
            note("journal, MiB", _size(self._state_home.rglob(f"{name}.journal*")), name)
        path = self._file_log.path
        note("SQLite log, MiB", _size([path, path.with_name(f"{path.name}-wal")]))
        note("lock files", len(list(path.parent.glob(f"{path.name}-alive/*"))))
        rows = " + ".join(f"(select count(*) from pyxams_{each})" for each in ("records", "incarnations", "deciders"))
        if progress >= 0.2:
            stores = (self.shop.log, self.shop.db, self._file_log)
            note("rows of logs and markers", sum(store.query(f"select {rows}")[0][0] for store in stores))

    def _in_doubt(self):
        return len(self.shop.db.prepared()) + sum(len(each.branches()) for each in self._applications)

    def _stop_workers(self):
        for worker in self._workers:
            os.kill(worker.child.pid, signal.SIGTERM)
        for worker in self._workers:
            # One that has only just started has no handler yet.
            assert worker.child.wait() in (0, -signal.SIGTERM)

    def _count(self, orders):
        wait_for(self._tend)
        with contextlib.suppress(AssertionError):
            wait_for(lambda: not self._in_doubt(), 60)
        in_doubt = self._in_doubt()
        self._stop_workers()
        in_doubt += sum(len(each.manager().recover(dry_run=True)) for each in self._applications)
        rows, dead = self.shop.rows(), outside.bodies(self.broker, "ActiveMQ.DLQ")
        invoices = self._invoices + outside.bodies(self.broker, self.shop.invoices)
        offered = set()
        if tally(orders, rows, invoices, dead)["lost"]:
            # Classic can miscount a queue after it recovers a prepared receive. An order counts as hidden by that only
            # if it is not offered now or after a plain restart, and is there once the index is rebuilt.
            offered = on_offer(self.broker, self.shop.orders)
            self.broker.restart()
            offered |= on_offer(self.broker, self.shop.orders)
        if has_index(self.broker):
            rebuild_index(self.broker)
        queued = outside.bodies(self.broker, self.shop.orders)
        self.hidden = len(set(queued) - offered) if has_index(self.broker) else 0
        left = len(offered | set(queued)) - self.hidden
        if self.broker.kind == "classic" and not has_index(self.broker):
            # A JDBC store can hide outputs until it restarts: tests/brokers/test_jdbc.py.
            invoices += (late := outside.bodies(self.broker, self.shop.invoices))
            self.hidden = len(late)
        counts = tally(orders, rows, invoices, dead + queued)
        return {**counts, "in doubt": in_doubt, "dead-lettered": len(dead), "left queued": left}


class AwaitedSoak(Soak):
    limits, job = for_tasks(LIMITS, TASKS), staticmethod(bill_awaited)


def _signal(processes, number):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def _size(paths):
    total = 0
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
    return total
