"""One history: rival workers with one inbox work a queue off through faults, and then the outcome is checked.

Everything from `tm.consume` down to a transport and a database's link is the product's own code, with all its threads.
"""

import functools
import gc
import itertools
import logging
import traceback

import pyxams
from pyxams.client.gate import Gate
from tests.simulation.audit import ALARM, Violation
from tests.simulation.inbox.audit import DEAD_LETTERS, InboxAudit, Order
from tests.simulation.inbox.broker import Broker
from tests.simulation.inbox.database import Database, DatabaseLink
from tests.simulation.inbox.handler import handle
from tests.simulation.inbox.network import PERIOD, InboxNetwork
from tests.simulation.network import ON_THE_WAY
from tests.simulation.scheduler import Process, scheduler
from tests.simulation.threads import Thread

logger = logging.getLogger("pyxams")

# After the last fault. An input whose outputs were refused is tried again twice in that time.
PATIENCE = 70.0
# The seeds whose one fault is a sleep.
SLEEPY = range(0, 2**62, 4)
_RESOURCES = {"mq": "tcp://mq:61616", "db": "postgresql:///db"}


class InboxHistory:
    def __init__(self, seed):
        gc.collect(0 if seed % 100 else 2)
        scheduler.reset(seed)
        self.audit, self.broker, self.database = InboxAudit(), Broker(), Database()
        self.network = InboxNetwork(self.broker, self.database, self._on_death, sleepy=seed in SLEEPY)
        DatabaseLink.network = self.network
        # Of suspect messages, which all workers share.
        self.notes = {}
        self._timeout = scheduler.random.choice((None, None, None, 2 * PERIOD))
        self._numbers = itertools.count(1)
        self._to_come, self._late, self._busy_at = 0, 0, 0.0

    def run(self):
        """Gives a `Violation` if a promise is broken."""
        logger.handlers, choice = [self.audit], scheduler.random.choice
        try:
            for _ in range(choice((2, 2, 2, 3))):
                self._start_worker()
            for seconds in (0.1, *choice(((), (), (0.2,), (1.3 * PERIOD,)))):
                self._to_come += 1
                scheduler.after(seconds, self._feed)
            self._watch()
            scheduler.run()
            queued, faults = [each.order for each in self.broker.queue], [kind for kind, *_ in self.network.struck]
            return self.audit.violation(queued, self.database.rows(), faults, times_out=bool(self._timeout))
        except Exception:
            return Violation(ALARM, f"a thread died: {traceback.format_exc()}")
        finally:
            logger.handlers = [logging.NullHandler()]
            scheduler.unwind()
            self.database.close()

    def _feed(self):
        random, orders = scheduler.random, self.audit.orders
        for _ in range(random.randint(1, 6)):
            expires = scheduler.now + random.choice((0.01, PERIOD)) if random.random() < 0.08 else None
            orders.append(order := Order(len(orders), expires))
            self.broker.put([order])
        self._to_come -= 1

    def _start_worker(self):
        process = Process(f"worker {next(self._numbers)}")
        process.history, process.gate = self, Gate()
        Thread(self._work, "application", [process]).start(process)

    def _work(self, process):
        choice = scheduler.random.choice
        tm = pyxams.TransactionManager("shop", _RESOURCES, log="postgresql:///db").open()
        if scheduler.random.random() < 0.1:
            scheduler.after(choice((0.11, 0.15, 1.5 * PERIOD)), tm.stop)
        tm.consume(
            "mq",
            "orders",
            functools.partial(handle, tm, self.audit.orders),
            inbox="db",
            concurrency=choice((1, 1, 1, 2)),
            batch_size=choice((1, 1, 1, 3)),
            prefetch=choice((None, None, 1, 4)),
            redelivery=pyxams.RedeliveryPolicy(
                max_redeliveries=choice((0, 1, 3)), delay=0.1, outage=PERIOD, dead_letter_queue=DEAD_LETTERS
            ),
            timeout=self._timeout,
        )
        tm.close()
        self._start_worker()

    def _on_death(self, process):
        scheduler.after(scheduler.random.choice((0, 0, PERIOD)), self._start_worker)

    def _is_finished(self):
        """A row with no stamp may be about to get one, so it is given some time."""
        if self._to_come or self.broker.queue:
            self._busy_at = scheduler.now
            return False
        waited = scheduler.now - max(self._busy_at, self.network.calm_since)
        return waited > 0.3 and all(stamp is None and waited > 2 * PERIOD for _, stamp in self.database.rows())

    def _watch(self):
        network = self.network
        if (
            not network.lasting
            and (late := sum(each[1:] == (ON_THE_WAY, "stamp") for each in network.struck)) > self._late
        ):
            # Nobody knows of a stamp that arrives late, so it is swept along with the next input's.
            self._late, self._to_come = late, self._to_come + 1
            self._feed()
        if not network.lasting and (self._is_finished() or scheduler.now > network.calm_since + PATIENCE):
            scheduler.over = True
        scheduler.after(0.1, self._watch)
