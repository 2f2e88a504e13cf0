"""Where the inbox's histories cut the product loose, beyond what XA's do. Here the whole client is the real one."""

from greenlet import getcurrent

from pyxams.client import dialer, failures, trial
from pyxams.databases import database
from pyxams.manager.inbox import dialects, keeper, table
from pyxams.manager.recovery.background import Background
from pyxams.manager.workers import inbox_worker, worker  # noqa: F401
from tests.simulation.inbox.database import DatabaseLink
from tests.simulation.inbox.network import PERIOD
from tests.simulation.inbox.transport import Transport
from tests.simulation.scheduler import scheduler
from tests.simulation.seams import simulating


class _Looked:
    """Stands for an object that is looked up at each use."""

    def __init__(self, find):
        self._find = find

    def __getattr__(self, name):
        return getattr(self._find(), name)


class _Notes:
    def __init__(self, *_):
        notes = getcurrent().process.history.notes
        self.read, self.write, self.erase = notes.get, notes.__setitem__, lambda key: notes.pop(key, None)


def simulating_inbox():
    changes = [
        (dialer, "_open", lambda endpoint, settings: Transport(getcurrent().process.history)),
        (database, "_dialect", lambda kind: DatabaseLink),
        # The URL makes it a server, whose link can be lost.
        (table, "DIALECTS", {"postgresql": dialects.SqliteDialect}),
        (keeper, "PERIOD", PERIOD),
        # The inbox needs no log and no recovery.
        (Background, "start", lambda self: None),
        (worker, "LogNotes", _Notes),
        (trial, "gate", _Looked(lambda: getcurrent().process.gate)),
        *((module, "random", _Looked(lambda: scheduler.random)) for module in (dialer, failures)),
    ]
    return simulating(changes, ["pyxams.client."])
