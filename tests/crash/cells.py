"""The cells of the crash matrix: every victim at every moment, for each transport and each way of deciding.

One order goes through a transaction while a competing consumer watches the queue. The moments are: during the work,
after `end`, inside and after each prepare, commit and rollback, before, inside and after the decision, and during
recovery. At each the client, the broker or the database is killed, or a link is cut.
"""

import itertools
import os
import random
from typing import NamedTuple

# Artemis has no XA over STOMP.
TRANSPORTS = ("openwire",) if os.environ.get("PYXAMS_PROFILE", "").startswith("artemis") else ("stomp", "openwire")
# The steps of each way of deciding: those that vote, the one that decides, and the resources that are then told.
MODES = {
    "two-phase": (("db.prepare", "mq.prepare"), "log.decide", ("db", "mq")),
    "last-resource": (("mq.prepare",), "db.commit_with", ("mq",)),
}
# As in a worker with a backlog: the votes go side by side, and the database's commit begins its next transaction.
BUSY = {f"busy-{mode}": steps for mode, steps in MODES.items()}
MODES |= BUSY
KILLS = ("client", "broker", "database")
# Inside a step, its own link is cut at a point of its request. Between steps, all links to one server are cut.
CUTS = {"cut-before": "before", "cut-sent": "forwarded", "cut-answered": "answered", "cut-replied": "replied"}
LINKS = ("broker-link", "database-link")


class Moment(NamedTuple):
    """`when` is "before", "inside" or "after". `course` is what the worker would do if nothing failed."""

    when: str
    step: str
    course: str = "commit"
    # It falls in the recovery of a first worker, which was killed beside its decision.
    recovering: bool = False

    def __str__(self):
        return f"{'recovery-' * self.recovering}{self.when}-{self.step}"


class Cell(NamedTuple):
    transport: str
    mode: str
    moment: Moment
    victim: str

    def __str__(self):
        return "-".join(map(str, self))

    @property
    def decision(self):
        return MODES[self.mode][1]

    def must_end_in(self):
        """The outcome that the contract demands, or None where either will do."""
        when, step, course, recovering = self.moment
        if recovering or course == "rollback":
            return course
        if step.endswith(".commit") or (when, step) == ("after", self.decision):
            return "commit"
        if self.victim == "client" and (when, step) != ("inside", self.decision):
            return "rollback"
        return None


def moments(mode):
    if mode in BUSY:
        plain = moments(mode.removeprefix("busy-"))
        changed = ("db.prepare", "mq.prepare", "db.commit") if "two-phase" in mode else ("db.commit_with",)
        yield from (each for each in plain if each.step in changed and not each.recovering)
        return
    votes, decision, told = MODES[mode]
    yield Moment("after", "app.work")
    yield Moment("after", "db.end")
    yield Moment("before", decision)
    for when in ("inside", "after"):
        yield from (Moment(when, step) for step in (*votes, decision, *(f"{each}.commit" for each in told)))
        yield from (Moment(when, f"{each}.rollback", "rollback") for each in ("db", "mq"))
    yield Moment("after", "mq.recover", recovering=True)
    for each, course in itertools.product(told, ("commit", "rollback")):
        yield Moment("inside", f"{each}.{course}", course, recovering=True)


def transports(mode):
    """Only OpenWire votes side by side, and the rest is the database's affair."""
    return ("openwire",) if mode in BUSY else TRANSPORTS


def victims(moment):
    return (*KILLS, *(CUTS if moment.when == "inside" else LINKS))


def every_cell():
    return [
        Cell(transport, mode, moment, victim)
        for mode in MODES
        for transport in transports(mode)
        for moment in moments(mode)
        for victim in victims(moment)
    ]


def sample(seed):
    """A cell for each moment of each mode, choosing the pair of transport and victim that has had the fewest."""
    chance, chosen = random.Random(seed), []
    spots = [(mode, moment) for mode in MODES for moment in moments(mode)]
    chance.shuffle(spots)
    for mode, moment in spots:
        pairs = list(itertools.product(transports(mode), victims(moment)))
        chance.shuffle(pairs)
        transport, victim = min(pairs, key=[(cell.transport, cell.victim) for cell in chosen].count)
        chosen.append(Cell(transport, mode, moment, victim))
    return chosen
