"""Who is measured, and who is compared with whom."""

from dataclasses import dataclass, replace

DELAY = 0.002


@dataclass(frozen=True)
class Contender:
    """One way to do the work. `driver` names a function in `worker.DRIVERS`, or a mode of Relay.java."""

    label: str
    driver: str
    transport: str = "openwire"
    database: bool = False
    last_resource: bool = False
    inbox: bool = False
    tuned: bool = False
    batch: int = 1
    lanes: int = 1
    delayed: bool = False
    artemis: bool = False
    # Handlers at once on one event loop, and how long each waits.
    tasks: int = 1
    pause: float = 0.0
    # Celery's worker finds its tasks waiting, and is not timed beside their sender.
    backlog: bool = False

    @property
    def java(self) -> bool:
        return self.driver in ("jms", "narayana")

    @property
    def name(self) -> str:
        notes = [
            f"{self.batch} a transaction" * (self.batch > 1),
            f"{self.lanes} {'threads' if self.java else 'processes'}" * (self.lanes > 1),
            f"{self.tasks} handlers" * (self.tasks > 1),
            f"waiting {self.pause * 1000:g} ms" * bool(self.pause),
            f"{DELAY * 1000:g} ms away" * self.delayed,
            "backlog" * self.backlog,
            "tuned" * self.tuned,
        ]
        return ", ".join([self.label, *filter(None, notes)])


@dataclass(frozen=True)
class Row:
    """`target` is for the ratio to `peer`. `other` is that peer with its other settings.

    `steps` counts the syncs and round trips that one transaction makes one after another, at the fewest.
    Where our handlers wait, the peer counts for no more than their waiting allows.
    """

    title: str
    ours: Contender
    peer: Contender
    other: Contender | None = None
    target: float | None = None
    steps: tuple[int, int] | None = None


def _row(title: str, ours: Contender, peer: Contender, target: float | None, steps: tuple[int, int] | None) -> Row:
    return Row(title, ours, peer, replace(peer, tuned=not peer.tuned), target, steps)


def _delayed(row: Row) -> Row:
    ours, peer = replace(row.ours, delayed=True), replace(row.peer, delayed=True)
    other = row.other and replace(row.other, delayed=True)
    return Row(f"{row.title}, {DELAY * 1000:g} ms away", ours, peer, other, None, row.steps)


def _waiting(ours: Contender) -> Contender:
    return replace(ours, tasks=200, pause=0.1)


def _defended(ours: Contender) -> Row:
    peer = replace(ours, label=f"{ours.label}, undefended", driver="undefended")
    return Row(ours.label.removeprefix("pyxams "), ours, peer)


JAVA = Contender("Java client", "jms")
NARAYANA = Contender("Narayana", "narayana", database=True)
NARAYANA_100 = replace(NARAYANA, batch=100)
STOMP_PY = Contender("stomp.py", "stomp.py", "stomp", tuned=True)
UNSAFE = Contender("two plain commits (unsafe)", "unsafe", database=True)
BARE = Contender("bare OpenWire loop", "bare")
OUTBOX = Contender("outbox and relay", "outbox", database=True)

XA = Contender("pyxams XA, OpenWire", "xa")
XA_STOMP = Contender("pyxams XA, STOMP", "xa", "stomp")
LOCAL = Contender("pyxams local, STOMP", "local", "stomp")
FULL = Contender("pyxams two-phase, OpenWire", "consume", database=True)
LAST = Contender("pyxams last resource, OpenWire", "consume", database=True, last_resource=True)
LAST_STOMP = replace(LAST, label="pyxams last resource, STOMP", transport="stomp")
BATCH, BATCH_STOMP = replace(LAST, batch=100), replace(LAST_STOMP, batch=100)
INBOX = Contender("pyxams inbox, OpenWire", "consume", database=True, inbox=True)
INBOX_STOMP = replace(INBOX, label="pyxams inbox, STOMP", transport="stomp")
AIO = replace(LAST, label="pyxams.aio last resource, OpenWire", driver="aio")
AIO_INBOX = replace(INBOX, label="pyxams.aio inbox, OpenWire", driver="aio")
TUNED = replace(NARAYANA, tuned=True)
TUNED_500, TUNED_FOUR = replace(TUNED, batch=500), replace(TUNED, lanes=4)
CELERY = Contender("pyxams under Celery, OpenWire", "celery")
CELERY_STOMP = Contender("pyxams under Celery, STOMP", "celery", "stomp")
CELERY_REDIS = Contender("Celery on Redis", "celery", "redis")
ONCE = Contender("pyxams exactly-once task, OpenWire", "celery", database=True, backlog=True)
LATE = Contender("acks_late task on Redis", "celery", "redis", database=True, backlog=True)

ROWS = {
    "inbox-outbox-openwire": Row("Inbox, OpenWire", INBOX, OUTBOX, target=1.1, steps=(1, 2)),
    "inbox-outbox-stomp": Row("Inbox, STOMP", INBOX_STOMP, OUTBOX, target=0.9, steps=(1, 2)),
    "inbox-narayana-openwire": Row("Inbox, OpenWire", INBOX, TUNED, target=2),
    "inbox-narayana-stomp": Row("Inbox, STOMP", INBOX_STOMP, TUNED, target=2),
    "inbox-four": Row("Inbox, four workers", replace(INBOX, lanes=4), TUNED_FOUR, target=1.5),
    "lists-inbox": Row("Lists of 500 with COPY, inbox", replace(INBOX, batch=500, tuned=True), TUNED_500, target=1),
    "lists-last": Row(
        "Lists of 500 with COPY, PostgreSQL last", replace(LAST, batch=500, tuned=True), TUNED_500, target=1
    ),
    "xa-openwire": _row("XA, OpenWire", XA, JAVA, 1.2, (2, 2)),
    "xa-stomp": _row("XA, STOMP", XA_STOMP, JAVA, 0.5, (2, 2)),
    "local-stomp": _row("Local transactions, STOMP", LOCAL, STOMP_PY, 1.3, (1, 1)),
    "two-phase": _row("PostgreSQL in two phases, OpenWire", FULL, TUNED, None, (3, 3)),
    "last-openwire": _row("PostgreSQL last, OpenWire", LAST, TUNED, 1.5, (3, 4)),
    "last-stomp": _row("PostgreSQL last, STOMP", LAST_STOMP, TUNED, None, (3, 4)),
    "batch-single-openwire": _row("Batches of 100 to 1, OpenWire", BATCH, NARAYANA, 10, (3, 103)),
    "batch-single-stomp": _row("Batches of 100 to 1, STOMP", BATCH_STOMP, NARAYANA, 10, (3, 103)),
    "batch-openwire": _row("Batches of 100, OpenWire", BATCH, NARAYANA_100, 1.0, (3, 103)),
    "batch-stomp": _row("Batches of 100, STOMP", BATCH_STOMP, NARAYANA_100, 1.0, (3, 103)),
    "four-two-phase": _row("Four workers, two phases", replace(FULL, lanes=4), replace(NARAYANA, lanes=4), 1.0, None),
    "four-last": _row("Four workers, PostgreSQL last", replace(LAST, lanes=4), replace(NARAYANA, lanes=4), 1.0, None),
    "aio-last": Row("asyncio, PostgreSQL last", AIO, LAST, target=0.7),
    "aio-inbox": Row("asyncio, inbox", AIO_INBOX, INBOX, target=0.7),
    "aio-waiting-last": Row("200 that wait, PostgreSQL last", _waiting(AIO), replace(AIO, tasks=200), target=0.8),
    "aio-waiting-inbox": Row("200 that wait, inbox", _waiting(AIO_INBOX), replace(AIO_INBOX, tasks=200), target=0.8),
    "aio-crowd-last": Row("200 that wait to 1, PostgreSQL last", _waiting(AIO), AIO),
    "aio-crowd-inbox": Row("200 that wait to 1, inbox", _waiting(AIO_INBOX), AIO_INBOX),
    "celery-openwire": Row("Plain tasks, sent and run, OpenWire", CELERY, CELERY_REDIS, target=0.8),
    "celery-stomp": Row("Plain tasks, sent and run, STOMP", CELERY_STOMP, CELERY_REDIS, target=0.8),
    "celery-backlog": Row(
        "Plain tasks, a backlog, OpenWire",
        replace(CELERY, backlog=True),
        replace(CELERY_REDIS, backlog=True),
        target=0.8,
    ),
    "celery-once": Row("A row and a follow-up task, exactly once", ONCE, LATE),
    "bare": Row("A client that only splices bytes", BARE, JAVA, steps=(2, 2)),
    "unsafe": Row("PostgreSQL last, OpenWire", LAST, UNSAFE),
    "outbox": Row("PostgreSQL last, OpenWire", LAST, OUTBOX),
    "defence-openwire": _defended(XA),
    "defence-stomp": _defended(XA_STOMP),
    "defence-artemis": _defended(replace(XA, label="pyxams XA, Artemis", artemis=True)),
}
ROWS |= {
    "delay-openwire": _delayed(ROWS["xa-openwire"]),
    "delay-stomp": _delayed(ROWS["xa-stomp"]),
    "delay-inbox-outbox": _delayed(ROWS["inbox-outbox-openwire"]),
    "delay-inbox-narayana": _delayed(ROWS["inbox-narayana-openwire"]),
}
# Whichever of these a run has are also timed from a send to its output.
TIMED_TO_OUTPUT = (INBOX, INBOX_STOMP, LAST)
