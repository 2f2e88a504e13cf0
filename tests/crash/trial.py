"""One cell of the matrix: a worker takes the first of three orders, and a victim is struck at a moment."""

import os
import re
import signal
import time

import pyxams
from pyxams.transports.openwire.commands import Step
from tests.crash import worker
from tests.crash.cells import BUSY
from tests.crash.processes import Child
from tests.crash.rival import Rival
from tests.crash.stage import Stage
from tests.support import outside
from tests.support.brokers import has_index, rebuild_index
from tests.support.waiting import wait_for
from tests.transports.openwire.steps import step_bytes

ORDERS = ["first", "prefetched", "spare"]
ENDINGS = {
    "commit": {"orders": ORDERS[1:], "rows": ["first"], "invoices": ["first"]},
    "rollback": {"orders": ORDERS, "rows": [], "invoices": []},
}
_RECORD = re.compile(rb"INSERT INTO \S*pyxams_records")
SQL = {
    "db.prepare": b"PREPARE TRANSACTION",
    "db.commit": b"COMMIT PREPARED",
    "db.rollback": b"ROLLBACK",
    "db.commit_with": _RECORD,
    "log.decide": _RECORD,
}


class SplitError(AssertionError):
    """An order had some of its effects, or had them and was offered again."""


class Trial(Stage):
    def __init__(self, shop, cell, stack, role=worker.managed):
        super().__init__(shop, cell, stack)
        self._role = role
        self.rival = None
        self.hidden = []
        self._options = {"last_resource": "db"} if cell.mode.endswith("last-resource") else {}

    def run(self):
        """Check that the outcome is whole, is the one promised, and leaves nothing behind."""
        told = self.play()
        ending = self.judge()
        assert told in (None, ending), f"the application was told {told}"
        assert self.cell.must_end_in() in (None, ending)
        assert self.shop.manager(**self._options).recover() == []
        assert self.shop.records() == []

    def play(self):
        """Gives what the application was told: "commit", "rollback", or None if it died or could not know."""
        when, step, course, recovering = self.cell.moment
        if recovering:
            first = self.begin(self._role, ("after" if course == "commit" else "before", self.cell.decision))
            self.await_moment(first)
            first.kill()
            child = self._start(self._role, (when, step), course=None)
        else:
            child = self.begin(self._role, (when, step), course=course)
        early = self.strike(child)
        if self.cell.victim == "client":
            child, early = self._start(self._role, None, course=None), []
        # From here on nothing helps it: the application is idle, and the background must finish.
        _, told = early[0] if early else child.hear()
        wait_for(lambda: not self.shop.in_doubt(), 60)
        os.kill(child.pid, signal.SIGTERM)
        assert child.wait() == 0
        return told

    def begin(self, role, moment, course="commit", **plan):
        """Start a worker, and let it go on once it has the first order and the rival is taking the last."""
        self.shop.put(*ORDERS)
        child = self._start(role, moment, course=course, **plan)
        assert child.hear() == ("received", ORDERS[0])
        self.rival = Rival(self.broker, self.shop.orders)
        self._stack.callback(self.rival.close)
        wait_for(lambda: self.rival.seen)
        child.line.send("go")
        return child

    def judge(self):
        """Gives "commit" or "rollback", from the queues and the table."""
        self.rival.close()
        found = self.shop.outcome()
        if found not in ENDINGS.values() and self.broker.kind == "artemis":
            # It answers the rival's goodbye before it has requeued what the rival held.
            time.sleep(2)
            found["orders"] = sorted(found["orders"] + outside.bodies(self.broker, self.shop.orders))
        restarted = (self.cell.transport, self.cell.victim) == ("openwire", "broker")
        if found not in ENDINGS.values() and restarted and has_index(self.broker):
            # Classic can miscount a queue after it recovers a prepared receive. Only what it hid comes back so.
            rebuild_index(self.broker)
            self.hidden = outside.bodies(self.broker, self.shop.orders)
            found["orders"] = sorted(found["orders"] + self.hidden)
        ending = next((name for name, expected in ENDINGS.items() if found == expected), None)
        if ending is None or (ending == "commit" and ORDERS[0] in self.rival.seen):
            raise SplitError(f"{found}, and the rival was offered {sorted(self.rival.seen)}")
        return ending

    def _start(self, role, moment, **plan):
        shop, (mq, db) = self.shop, self.links.values()
        log = db.url_for(shop.log.url) if shop.log is shop.db else shop.log.url
        child = Child(
            role,
            {
                "name": shop.name,
                "resources": {"mq": mq.url_for(shop.target.url), "db": db.url_for(shop.db.url)},
                "options": {"log": log, **self._options},
                "orders": shop.orders,
                "invoices": shop.invoices,
                "moment": moment,
                "busy": self.cell.mode in BUSY,
                **plan,
            },
        )
        self._stack.callback(child.close)
        return child

    def aim(self, step, xid):
        if step in SQL:
            return self.links["database-link"], SQL[step], None
        if self.cell.transport == "stomp":
            return self.links["broker-link"], b"COMMIT\n", b"RECEIPT"
        return self.links["broker-link"], step_bytes(pyxams.Xid.parse(xid), Step[step[3:].upper()]), None
