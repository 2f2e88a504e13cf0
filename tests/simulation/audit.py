"""What the application did and was told, and how that is held against what the servers did."""

import logging
from dataclasses import dataclass, field
from typing import NamedTuple

SPLIT, FALSEHOOD, DOUBT, ALARM = "a split", "a falsehood", "endless doubt", "a false alarm"


class Violation(NamedTuple):
    kind: str
    detail: str

    def __str__(self):
        return f"{self.kind}: {self.detail}"


@dataclass(eq=False)
class Order:
    """One transaction's work."""

    kind: str
    id: str = ""
    parts: set = field(default_factory=set)
    applied: set = field(default_factory=set)
    # Whether it committed, according to whom.
    told: list = field(default_factory=list)
    unknown: bool = False

    def hear(self, source, status):
        if status in ("committed", "rolled-back"):
            self.told.append((source, status == "committed"))


class Audit(logging.Handler):
    """Nobody forces a branch or loses a disk here, so any error in the log, and any call for a person, is false."""

    def __init__(self):
        super().__init__(logging.ERROR)
        self.orders = []
        self.alarms = []

    def emit(self, record):
        self.alarms.append(self.format(record))

    def hear_findings(self, findings):
        for finding in findings:
            if finding.action == "person":
                self.alarms.append(str(finding))
            for order in self.orders if finding.done else ():
                if order.id == finding.transaction:
                    order.hear("recover()", "committed" if finding.action == "commit" else "rolled-back")

    def violation(self, doubts):
        """`doubts` are what is left unfinished. Until they end, no outcome is final."""
        if doubts:
            return Violation(DOUBT, "; ".join(doubts))
        for order in self.orders:
            if order.applied and order.applied != order.parts:
                return Violation(SPLIT, f"{order.id} did {sorted(order.applied)} of {sorted(order.parts)}")
        for order in self.orders:
            for source, committed in order.told if order.parts else ():
                if committed != bool(order.applied):
                    word = "committed" if committed else "rolled back"
                    return Violation(FALSEHOOD, f"{source} said that {order.id} {word}")
        return Violation(ALARM, self.alarms[0]) if self.alarms else None
