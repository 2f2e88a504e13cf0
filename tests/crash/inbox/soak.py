"""The soak with an inbox: rivals on both transports share a queue and a table, and all is counted from outside."""

import collections

from tests.crash.fleet import TASKS, Worker
from tests.crash.gauges import INBOX_LIMITS, for_tasks
from tests.crash.inbox import job
from tests.crash.soak import Soak
from tests.support import outside
from tests.support.waiting import wait_for

# In each fifty faults. Most pauses outlast two epochs.
MIX = {
    "kill": 14,
    "cut": 14,
    "pause": 8,
    "blind sleep": 10,
    "server pause": 2,
    "broker restart": 1,
    "database restart": 1,
}


def tally(orders, rows, sent):
    """Each order must have the row and the messages of one run, or else a dead letter, which is its bare number."""
    effects, counts = collections.defaultdict(lambda: ([], [])), dict.fromkeys(("lost", "repeated", "mismatched"), 0)
    for place, bodies in enumerate((rows, sent)):
        for body in bodies:
            effects[body.split()[0]][place].append(body)
    for order in orders:
        written, messages = effects[order]
        if not messages:
            counts["lost"] += 1
        elif len(written) > 1 or len(set(messages)) < len(messages):
            counts["repeated"] += 1
        else:
            counts["mismatched"] += (written, sorted(messages)) != _all_that_goes_with(messages[0])
    return counts


def _all_that_goes_with(message):
    if " " not in message:
        return [], [message]
    run = message.rpartition(" ")[0]
    writes, outputs = job.PATHS[run.split()[1].partition("-")[0]]
    return [run] * writes, [f"{run} {number}" for number in range(outputs)]


class InboxSoak(Soak):
    mix, limits, job = MIX, INBOX_LIMITS, staticmethod(job.bill)

    def __init__(self, shop, *others):
        shop.db.query("create index on invoices (split_part(body, ' ', 1))")
        self._ended, self._causes = set(), collections.Counter()
        super().__init__(shop, *others)

    def remarks(self):
        slept, unstamped = self.report.read_text().count(job.ASLEEP), self._rows("stamp is null")
        return f"{slept} handlers slept blindly, {self._causes.total():,} dead letters, {unstamped} rows left unstamped"

    def _start_workers(self, stack):
        applications = [self._application(each, "inbox", self._file_log) for each in self._transports]
        return [
            Worker(each, self.report, stack, job=self.job, last=True, elder=elder)
            for each in applications
            for elder in (True, False)
        ]

    def _collect(self):
        for frame in outside.drain(self.broker, self.shop.invoices):
            self._invoices.append(frame.body)
            self._ended.add(frame.body.split()[0])
            if " " not in frame.body:
                self._causes[frame.headers["dlqErrorType"]] += 1

    def _done(self):
        self._collect()
        return len(self._ended)

    def _blind_sleep(self):
        """Long enough for rivals to settle what it holds, and mostly to sweep the rows."""
        worker = self._chance.choice(self._workers)
        port = getattr(self.broker, f"{worker.shop.target.transport}_port")
        worker.child.line.send((job.sleep_blindly, port, self._chance.uniform(1, 15) * job.PERIOD))

    def _rows(self, condition):
        return self.shop.db.query(f"select count(*) from pyxams_inbox where {condition}")[0][0]

    def _measure_stores(self, note, progress):
        note("inbox's stamped rows", self._rows("stamp is not null"))

    def _count(self, orders):
        wait_for(self._tend)
        try:
            wait_for(lambda: not self._rows("stamp is not null"), 60)
            unswept = 0
        except AssertionError:
            unswept = self._rows("stamp is not null")
        self._stop_workers()
        self._collect()
        return {
            **tally(orders, self.shop.rows(), self._invoices),
            "left queued": len(outside.bodies(self.broker, self.shop.orders)),
            "dead-lettered unasked": self._causes.total() - self._causes["pyxams.Reject"],
            "never swept": unswept,
        }


class AwaitedInboxSoak(InboxSoak):
    limits, job = for_tasks(INBOX_LIMITS, TASKS), staticmethod(job.bill_awaited)
