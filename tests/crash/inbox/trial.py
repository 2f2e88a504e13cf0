"""One cell of the inbox's matrix: a victim is struck at a moment of a worker's, and then a rival joins in."""

import os
import re
import signal

from pyxams.transports.openwire import commands
from tests.crash.inbox import worker
from tests.crash.processes import Child
from tests.crash.stage import Stage
from tests.crash.trial import ORDERS, SplitError
from tests.support import outside
from tests.support.waiting import wait_for

# It comes when all is calm again, so nothing excuses its row from being stamped and swept.
_LATE = "late"
_SQL = {
    "decide": re.compile(rb"INSERT INTO \S*pyxams_inbox"),
    "stamp": re.compile(rb"stamp = \(SELECT"),
    "sweep": re.compile(rb"DELETE FROM \S*pyxams_inbox"),
}
# A local transaction's number and connection, and then the step.
_LOCAL_COMMIT = re.compile(
    rb"\x01\x%02x.{8}\x01.\x01..[ -~]+\x%02x" % (commands.LOCAL_TRANSACTION_ID, commands.Step.COMMIT_ONE_PHASE), re.S
)


class InboxTrial(Stage):
    def __init__(self, shop, cell, stack, role=worker.consume, *, rivals_inbox="db"):
        super().__init__(shop, cell, stack)
        self._rivals_inbox = rivals_inbox
        self._role = role
        self._invoices = []

    def run(self):
        """Check that each order has one row and that run's invoice, and that the inbox is swept."""
        self.play()
        self.finish()
        self.judge()
        if self.cell.victim == "database" or self._falls_on_the_database():
            # Only a crash or a lost answer from the broker can cost a row its stamp.
            assert self.shop.db.query("select message from pyxams_inbox") == []

    def play(self):
        shop, (mq, db) = self.shop, self.links.values()
        shop.put(*ORDERS)
        proxied = {"mq": mq.url_for(shop.target.url), "db": db.url_for(shop.db.url)}
        first = self._start(proxied, self.cell.moment, "db")
        self._rival = self._start(shop.resources, None, self._rivals_inbox)
        assert [first.hear(), self._rival.hear()] == ["ready", "ready"]
        first.line.send("go")
        self.strike(first)
        self._survivors = [self._rival] if self.cell.victim == "client" else [first, self._rival]

    def finish(self):
        self._rival.line.send("go")
        self._await_invoices(ORDERS)
        [(calm,)] = self.shop.db.query("select date_part('epoch', clock_timestamp())")
        self.shop.put(_LATE)
        self._await_invoices([_LATE])
        if self._rivals_inbox:
            unswept = f"select 1 from pyxams_inbox where stamp is not null or decided > {calm}"
            wait_for(lambda: not self.shop.db.query(unswept), 60)
        for each in self._survivors:
            os.kill(each.pid, signal.SIGTERM)
        assert [each.wait() for each in self._survivors] == [0] * len(self._survivors)

    def judge(self):
        found = self.shop.outcome()
        found["invoices"] = sorted(found["invoices"] + self._invoices)
        billed = [row.split()[0] for row in found["rows"]]
        if found["orders"] or billed != sorted([*ORDERS, _LATE]) or found["invoices"] != found["rows"]:
            raise SplitError(found)

    def aim(self, step, xid):
        if step in _SQL:
            return self.links["database-link"], _SQL[step], None
        request, reply = (b"COMMIT\n", b"RECEIPT") if self.cell.transport == "stomp" else (_LOCAL_COMMIT, None)
        return self.links["broker-link"], request, reply

    def _falls_on_the_database(self):
        victim = self.cell.victim
        return victim == "database-link" or (victim.startswith("cut") and self.cell.moment.step in _SQL)

    def _await_invoices(self, orders):
        def have_come():
            self._invoices += outside.bodies(self.broker, self.shop.invoices)
            return {invoice.split()[0] for invoice in self._invoices} >= set(orders)

        try:
            wait_for(have_come, 60)
        except AssertionError as error:
            raise SplitError(f"only {self._invoices} were sent, for the rows {self.shop.rows()}") from error

    def _start(self, resources, moment, inbox):
        shop = self.shop
        plan = {"name": shop.name, "log": shop.log.url, "orders": shop.orders, "invoices": shop.invoices}
        plan |= {"resources": resources, "transport": self.cell.transport, "moment": moment, "inbox": inbox}
        child = Child(self._role, plan)
        self._stack.callback(child.close)
        return child
