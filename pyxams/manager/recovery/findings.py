"""What recovery found, and its words for the commands that print it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from pyxams.manager.obstacles import cure, why_not
from pyxams.xa.xid import Xid

# Besides commit and rollback: someone else is on it; try again later; it needs a person.
LEAVE: Final = "leave"
WAIT: Final = "wait"
PERSON: Final = "person"

_DONE = {"commit": "committed", "rollback": "rolled back"}
_NOT_DONE = {
    "commit": "would commit",
    "rollback": "would roll back",
    "leave": "left alone",
    WAIT: "waiting",
    PERSON: "needs a person",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Finding:
    """What recovery found, and what is safe to do about it.

    `action` is "commit", "rollback", "leave" (it is someone else's to finish), "wait" (try again later) or "person".
    `done` says that the commit or rollback was carried out. `decision` is the state in the log, if there is one.
    """

    action: str
    reason: str
    resource: str | None = None
    xid: Xid | None = None
    transaction: str | None = None
    owner: str | None = None
    owner_alive: bool | None = None
    decision: str | None = None
    done: bool = False

    def __str__(self) -> str:
        subject = f"branch {self.xid}" if self.xid else f"transaction {self.transaction}" if self.transaction else ""
        text = ": ".join(filter(None, (self.resource, subject, self.reason)))
        return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def obstacle(error: Exception, context: str = "") -> tuple[str, str]:
    """The action and the reason for a failure."""
    return PERSON if cure(error) else WAIT, f"{context}{why_not(error)}"


def as_line(finding: Finding) -> str:
    return f"{(_DONE if finding.done else _NOT_DONE)[finding.action]}: {finding}"


def as_text(findings: Sequence[Finding]) -> str:
    return "\n".join(map(as_line, findings)) or "nothing is in doubt"


def exit_status(findings: Sequence[Finding]) -> int:
    actions = {finding.action for finding in findings}
    return 3 if PERSON in actions else 1 if WAIT in actions else 0
