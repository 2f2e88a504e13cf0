"""What each run of the handler did, and how that is held against what the servers did."""

import logging
from dataclasses import dataclass, field

from tests.simulation.audit import ALARM, Violation

REPEAT, BOTH, WRONG_OUTPUTS = "a repeat", "done and dead-lettered", "wrong outputs"
STUCK, LITTER, INNOCENT = "an input never consumed", "rows left behind", "an innocent dead letter"
DEAD_LETTERS = "dead"


@dataclass(eq=False)
class Run:
    order: "Order"
    name: str
    writes: bool = False
    outputs: list = field(default_factory=list)
    returned: bool = False
    raised: bool = False
    saw_own_effects: bool = False


@dataclass(eq=False)
class Order:
    number: int
    expires: float | None
    runs: list = field(default_factory=list)
    # As the servers saw it: the runs whose writes committed, the bodies that were sent, and the dead letters.
    effects: list = field(default_factory=list)
    sent: list = field(default_factory=list)
    burials: int = 0

    def events(self):
        happened = {
            "done": not self.burials,
            "done with no write": not self.burials and not self.effects,
            "dead-lettered": self.burials and self.expires is None,
            "dead-lettered with an expiry": self.burials and self.expires is not None,
            "run again after it had committed": any(run.saw_own_effects for run in self.runs),
            "failed on its own effects": any(run.saw_own_effects and run.raised for run in self.runs),
        }
        return [event for event, did in happened.items() if did]

    def violation(self):
        told = f"order {self.number} wrote {[run.name for run in self.effects]} and sent {self.sent}"
        if len(self.effects) > 1 or self.burials > 1 or len(set(self.sent)) < len(self.sent):
            return Violation(REPEAT, f"{told}, with {self.burials} dead letters")
        if self.burials:
            return Violation(BOTH, told) if self.effects or self.sent else None
        if not any(
            run.returned and (self.effects, self.sent) == ([run] * run.writes, run.outputs) for run in self.runs
        ):
            return Violation(WRONG_OUTPUTS, told)
        return None


class InboxAudit(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.orders, self.alarms, self.calls = [], [], []

    def emit(self, record):
        if "needs a person" in record.msg:
            self.calls.append(record.getMessage())
        elif "failed" not in record.getMessage():
            self.alarms.append(self.format(record))

    def hear_output(self, message):
        order = self.orders[int(message.body.split()[0])]
        if message.destination.name == DEAD_LETTERS:
            order.burials += 1
        else:
            order.sent.append(message.body)

    def violation(self, queued, rows, faults, *, times_out):
        """`rows` are what the inbox still has, and `faults` the kind of each that struck."""
        if queued:
            return Violation(STUCK, f"the broker still has {[each.number for each in queued]}")
        if found := next(filter(None, (order.violation() for order in self.orders)), None):
            return found
        # Only a fault can cost a row its stamp.
        if left := [(message, stamp) for message, stamp in rows if stamp is not None or not faults]:
            return Violation(LITTER, str(left))
        # A timeout and a refusal count as the message's failure, and so do five lost connections under it.
        for order in self.orders if not times_out and "refusal" not in faults and len(faults) < 5 else ():
            if order.burials and order.expires is None and not any(run.raised for run in order.runs):
                return Violation(INNOCENT, f"no run of order {order.number} failed")
        alarms = self.alarms + self.calls * ("refusal" not in faults)
        return Violation(ALARM, alarms[0]) if alarms else None
