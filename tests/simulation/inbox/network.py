"""The faults of the inbox's histories: those of XA's, and a sleep through which the link to the broker dies unseen."""

from tests.simulation import network
from tests.simulation.network import AFTER, BEFORE, Network
from tests.simulation.scheduler import scheduler

# Seconds from one epoch to the next.
PERIOD = 1.0
# The whole process sleeps, or only the thread that asked.
SLEEPS = [(kind, moment) for kind in ("blind pause", "blind stall") for moment in (BEFORE, AFTER)]
FAULTS = [*network.FAULTS, *SLEEPS]
_RISKS = {"decide": 0.12, "settle": 0.25, "ping": 0.12, "stamp": 0.08, "sweep": 0.15, "raise": 0.05, "statement": 0.06}
_USUAL = [{"blind pause": 2, "blind stall": 2, "restart": 3, "cut": 2}.get(kind, 1) for kind, _ in FAULTS]
# A sleep does harm at few moments, so a sleepy history has no other fault, and has it only there.
_SLEEPY = [{("blind stall", AFTER): 9}.get(fault, fault in SLEEPS) for fault in FAULTS]
_SLEEPY_RISKS = {"ping": 0.25, "settle": 0.9, "statement": 0.1}


class InboxNetwork(Network):
    faults = FAULTS

    def __init__(self, broker, database, on_death, *, sleepy):
        super().__init__([broker, database], 2 * PERIOD, on_death, lambda: None)
        self._broker, self.weights = broker, _SLEEPY if sleepy else _USUAL
        if sleepy:
            # A second sleep would take the rival away.
            self.faults_left = 1

    def _risk(self, task, verb):
        if self.weights is _USUAL:
            return _RISKS.get(verb, 0.003)
        waiting = [each for each in self._broker.lent_to(task.process) if not each.order.runs]
        return _SLEEPY_RISKS.get(verb, 0) if waiting and task.name.startswith("pyxams worker") else 0

    def _inflict(self, task, session, kind):
        if not kind.startswith("blind"):
            super()._inflict(task, session, kind)
            return
        # Long enough for a rival to settle its inputs, or to sweep their rows as well.
        process, seconds = task.process, PERIOD * scheduler.random.choice((0.3, 0.5, 0.5, 2, 4, 5, 5, 6))
        for each in [each for each in self._broker.sessions if each.process is process]:
            each.forsake(unseen=seconds + PERIOD)

        def wake():
            self.lasting, self.calm_since = self.lasting - 1, scheduler.now
            scheduler.resume(process) if kind == "blind pause" else scheduler.wake(task)

        self.lasting += 1
        scheduler.after(seconds, wake)
        process.pauses += kind == "blind pause"
        scheduler.block(0 if kind == "blind pause" else None)
