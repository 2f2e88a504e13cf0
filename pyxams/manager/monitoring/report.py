"""What a process says of its workers, and the sum of several. A report is plain data, since it crosses a pipe."""

import dataclasses
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

# Separates the parts of a counter's key: what is counted, the queue, and an outcome or a bucket's number.
PART = "\0"


@dataclass(slots=True)
class Report:
    # Why a restart would help.
    stuck: list[str] = field(default_factory=list)
    # Why it takes no messages now, if not for a resource.
    idle: list[str] = field(default_factory=list)
    reachable: dict[str, bool] = field(default_factory=dict)
    slowed: dict[str, bool] = field(default_factory=dict)
    counts: dict[str, float] = field(default_factory=dict)
    # By resource, how many branches are in doubt and the age of the oldest.
    doubts: dict[str, tuple[int, float]] = field(default_factory=dict)
    restarts: int = 0

    @property
    def unready(self) -> list[str]:
        return [*self.idle, *(f"{name} is out of reach" for name, up in self.reachable.items() if not up)]

    def count(self, amount: float, *key: str) -> None:
        name = PART.join(key)
        self.counts[name] = self.counts.get(name, 0) + amount

    def dumps(self) -> bytes:
        return json.dumps(dataclasses.asdict(self)).encode()

    @classmethod
    def loads(cls, data: bytes) -> Self:
        return cls(**json.loads(data))


def total(reports: Iterable[Report]) -> Report:
    """Branches in doubt are not added up, since each process sees those of all."""
    whole = Report()
    for report in reports:
        whole.stuck += report.stuck
        whole.reachable |= {name: up and whole.reachable.get(name, True) for name, up in report.reachable.items()}
        whole.slowed |= {name: slow or whole.slowed.get(name, False) for name, slow in report.slowed.items()}
        whole.doubts |= report.doubts
        for key, amount in report.counts.items():
            whole.count(amount, key)
    return whole
