"""One history: two workers run transactions through faults, others recover, and then the outcome is checked.

Everything from `TransactionManager` down to a database's link is the product's own code, with all its threads. Only
the servers, the network, the clock and the threads' turns are simulated.
"""

import collections
import contextlib
import gc
import itertools
import logging

import pyxams
from pyxams.manager.manager import runtime_of
from tests.simulation.application import Application
from tests.simulation.audit import Audit
from tests.simulation.broker import BrokerSession
from tests.simulation.network import Network
from tests.simulation.postgresql import Postgres, PostgresLink
from tests.simulation.scheduler import Process, scheduler
from tests.simulation.stores import Store
from tests.simulation.threads import Thread

logger = logging.getLogger("pyxams")

LEASE = 2.0
# After the last fault. A manager looks at everything twice in that time.
PATIENCE = 70.0
# "db" prepares, "last" is a last resource, and the others are brokers.
_SETUPS = [*["mq db", "mq last"] * 4, "mq db last", "mq other"]


class History:
    def __init__(self, seed):
        gc.collect(0 if seed % 500 else 2)
        scheduler.reset(seed)
        self.audit = Audit()
        names = scheduler.random.choice(_SETUPS).split()
        self.stores = {name: Postgres(name) if name in ("db", "last") else Store(name) for name in names}
        # The log has a server of its own, or shares the last resource's.
        self.log = (scheduler.random.random() < 0.3 and self.stores.get("last")) or Postgres("log")
        self._servers = list(dict.fromkeys([self.log, *self.stores.values()]))
        self.network = PostgresLink.network = Network(self._servers, LEASE, self._on_death, self._on_trouble)
        self._workers, self._busy = [], []
        self._numbers = collections.defaultdict(lambda: itertools.count(1))
        self._commands = scheduler.random.choice((0, 0, 2))

    def run(self):
        """Gives a `Violation` if a promise is broken."""
        logger.handlers = [self.audit]
        try:
            self._start_worker(stays=True)
            self._start_worker(stays=False)
            self._watch()
            scheduler.run()
            return self.audit.violation(self._doubts())
        finally:
            logger.handlers = [logging.NullHandler()]
            scheduler.unwind()

    def choose_worker(self, other_than=None):
        workers = [each for each in self._workers if each.alive and each.tm is not other_than]
        return scheduler.random.choice(workers) if workers else None

    def _start_worker(self, *, stays):
        """One that `stays` never closes, and is always started again."""
        self._start("worker", self._work).stays = stays

    def _start(self, role, job):
        process = Process(f"{role} {next(self._numbers[role])}")
        resources = {
            name: f"postgresql:///{name}" if isinstance(store, Postgres) else self._session_maker(store)
            for name, store in self.stores.items()
        }
        log, last = f"postgresql:///{self.log.name}", "last" if "last" in resources else None
        process.tm = pyxams.TransactionManager("shop", resources, log=log, last_resource=last, lease=LEASE)
        self._thread(process, lambda: job(process))
        return process

    def _session_maker(self, store):
        return lambda: BrokerSession(self.network, store)

    def _thread(self, process, job):
        thread = Thread(job, "application").start(process)
        self._busy.append((process, thread))
        return thread

    def _work(self, process):
        while True:
            with contextlib.suppress(pyxams.Error):
                process.tm.open()
                break
            scheduler.block(0.5)
        self._workers.append(process)
        choice = scheduler.random.choice
        for thread in [
            self._thread(process, lambda: Application(self, process.tm).run(choice((1, 2, 3))))
            for _ in range(choice((1, 1, 2)))
        ]:
            thread.join()
        if not process.stays and scheduler.random.random() < 0.2:
            self._workers.remove(process)
            process.tm.close()

    def _recover(self, process):
        """As `pyxams recover`."""
        scheduler.block(scheduler.random.choice((0, 0, LEASE)))
        self.audit.hear_findings(process.tm.recover())

    def _on_trouble(self):
        while self._commands:
            self._commands -= 1
            self._start("recovery", self._recover)

    def _on_death(self, process):
        if process.name.startswith("worker") and (process.stays or scheduler.random.random() < 0.3):
            self._start_worker(stays=process.stays)

    def _doubts(self):
        return [
            *(f"{process.name} never ends" for process, thread in self._busy if process.alive and thread.is_alive()),
            *(f"{store.name} holds {xid}" for store in self.stores.values() for xid in store.prepared),
            *(f"{each.name} keeps {row}" for each in self._servers for row in each.records()),
            *(f"{each.name} is at {id}" for each in self._workers if each.alive for id in runtime_of(each.tm).active),
        ]

    def _watch(self):
        network = self.network
        if not network.lasting and (not self._doubts() or scheduler.now > network.calm_since + PATIENCE):
            scheduler.over = True
        scheduler.after(0.1, self._watch)
