"""Requests between processes and servers. Each is a step, and any step can be struck by a fault."""

from greenlet import getcurrent

from tests.simulation.scheduler import scheduler

BEFORE, ON_THE_WAY, AFTER = "before", "on the way", "after"
# A request that is struck on the way arrives late, when its sender has died or given up.
FAULTS = [
    *((kind, moment) for kind in ("crash", "power cut", "cut") for moment in (BEFORE, ON_THE_WAY, AFTER)),
    *((kind, moment) for kind in ("pause", "stall", "partition", "restart") for moment in (BEFORE, AFTER)),
    ("refusal", BEFORE),
]
_WEIGHTS = [{"pause": 3, "cut": 2, "refusal": 2}.get(kind, 1) for kind, _ in FAULTS]


class Lost(Exception):
    """No answer came."""


class Refused(Exception):
    """The server said no, and did nothing."""


class Server:
    def __init__(self, name):
        self.name = name
        self.sessions = []
        self.down_until = 0.0

    def connect(self):
        if scheduler.now < self.down_until:
            raise Lost
        self.sessions.append(session := self.new_session(getcurrent().process))
        return session

    def new_session(self, process):
        return Session(self, process)

    def restart(self):
        for each in list(self.sessions):
            each.end()


class Session:
    """A connection. Its `work` and `locks` go when the server learns that it has ended."""

    def __init__(self, server, process):
        self.server, self.process = server, process
        self.open = True
        self.work, self.locks = None, set()
        # The server does not know yet that it has ended.
        self.lingers = False

    def close(self):
        self.open = False
        if not self.lingers and self in self.server.sessions:
            self.server.sessions.remove(self)

    def end(self):
        self.lingers = False
        self.close()


class Network:
    """`on_death` is called with each process that dies, and `on_trouble` at each fault."""

    faults, weights = FAULTS, _WEIGHTS

    def __init__(self, servers, lease, on_death, on_trouble):
        self.servers = servers
        self.trace = []
        self.struck = []
        self.faults_left = scheduler.random.choice((0, 1, 1, 2, 2, 2, 3, 3, 4, 6))
        # How many effects of faults are still to end, and when the last one did.
        self.lasting, self.calm_since = 0, 0.0
        self._lease, self._on_death, self._on_trouble = lease, on_death, on_trouble
        self._countdowns = []

    def request(self, session, verb, effect, meanwhile=None):
        """Gives what `effect` does at the server. `meanwhile` runs between the request and its answer."""
        task, chance = getcurrent(), scheduler.random.random()
        kind = moment = None
        if self.faults_left and chance < self._risk(task, verb):
            self.faults_left -= 1
            ((kind, moment),) = scheduler.random.choices(self.faults, self.weights)
        scheduler.block(scheduler.delay())
        if self._countdowns:
            self._count_step()
        if moment is ON_THE_WAY and session.open:
            session.lingers = True
            lateness = scheduler.random.choice((0, 0, 0, self._lease))
            self._later(lateness, lambda: self._arrive_late(task, session, verb, effect))
        try:
            if kind and moment is not AFTER:
                self._strike(task, session, verb, kind, moment)
            if session.open:
                self.trace.append((scheduler.now, task.process.name, task.name, session.server.name, verb))
                return effect()
        finally:
            if moment is AFTER and session.open:
                self._strike(task, session, verb, kind, moment)
            if meanwhile:
                meanwhile()
            if chance > 0.8:
                scheduler.block(scheduler.delay())
            if not session.open:
                raise Lost

    def story(self):
        return "\n".join("{:9.4f}  {:10} {:38} {:6} {}".format(*step) for step in self.trace)

    def _risk(self, task, verb):
        if verb in ("prepare", "commit", "commit in one phase", "rollback", "write records"):
            return 0.15
        return 0.02 if task.exposed else 0.004

    def _strike(self, task, session, verb, kind, moment):
        process, server = task.process, session.server
        self.trace.append((scheduler.now, process.name, task.name, server.name, f"{kind.upper()} {moment}: {verb}"))
        self.struck.append((kind, moment, verb))
        self.calm_since = scheduler.now
        self._on_trouble()
        self._inflict(task, session, kind)

    def _inflict(self, task, session, kind):
        process, server, choice = task.process, session.server, scheduler.random.choice
        if kind in ("crash", "power cut"):
            process.alive = False
            for each in [each for peer in self.servers for each in peer.sessions if each.process is process]:
                if kind == "power cut" and not each.lingers:
                    # Its sockets stay open, so only the lease tells.
                    self._later(2 * self._lease, each.end)
                else:
                    each.close()
            self._on_death(process)
            scheduler.block()
        elif kind == "pause":
            process.pauses += 1
            self._later(choice((0, self._lease, self._lease)), lambda: scheduler.resume(process))
            scheduler.block(0)
        elif kind == "stall":
            self._later(choice((0, 0, self._lease)), lambda: scheduler.wake(task))
            scheduler.block()
        elif kind == "cut":
            session.close()
        elif kind == "partition":
            for each in [each for each in server.sessions if each.process is process]:
                each.close()
        elif kind == "restart":
            server.restart()
            server.down_until = scheduler.now + choice((0, 0, 0.1, 0.1, 1, 6))
            self._later(server.down_until - scheduler.now, lambda: None)
        else:
            raise Refused

    def _arrive_late(self, task, session, verb, effect):
        if session in session.server.sessions:
            self.trace.append((scheduler.now, task.process.name, task.name, session.server.name, f"LATE {verb}"))
            try:
                effect()
            except Exception as error:
                self.trace.append((scheduler.now, task.process.name, task.name, session.server.name, repr(error)))
            session.end()

    def _later(self, seconds, action):
        """After that time and some steps of others. Counting steps lands it in the midst of their work."""

        def act():
            self.lasting, self.calm_since = self.lasting - 1, scheduler.now
            action()

        def count():
            self._countdowns.append(countdown := [scheduler.random.randrange(1, 40), act])
            # Everyone may be paused, dead or cut off.
            scheduler.after(3, lambda: self._end(countdown))

        self.lasting += 1
        scheduler.after(seconds, count)

    def _count_step(self):
        for countdown in list(self._countdowns):
            countdown[0] -= 1
            if not countdown[0]:
                self._end(countdown)

    def _end(self, countdown):
        if countdown in self._countdowns:
            self._countdowns.remove(countdown)
            countdown[1]()
