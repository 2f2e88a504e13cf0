"""A database in memory for the inbox. SQLite runs the product's own SQL, one whole request at a time."""

import re
import sqlite3

from pyxams.databases.link import RefusedError
from pyxams.xa import codes
from tests.simulation.network import Server
from tests.simulation.postgresql import PostgresLink
from tests.simulation.scheduler import scheduler

_VERBS = {
    "stamp": r"UPDATE pyxams_inbox SET stamp = \(",
    "sweep": r"DELETE FROM pyxams_inbox WHERE stamp",
    "raise": r"UPDATE pyxams_epoch SET epoch = epoch \+",
    "write": r"UPDATE|INSERT|DELETE|CREATE",
}
_VERB = re.compile("|".join(f"(?P<{verb}>{pattern})" for verb, pattern in _VERBS.items()))


class Database(Server):
    def __init__(self):
        super().__init__("db")
        self.events, self.prepared = [], {}
        self._tables = sqlite3.connect(":memory:", isolation_level=None)
        self._tables.create_function("julianday", 1, lambda now: 2440588.5 + scheduler.now / 86400)

    def rows(self):
        """Each row's message and stamp."""
        try:
            return self._tables.execute("SELECT message, stamp FROM pyxams_inbox").fetchall()
        except sqlite3.OperationalError:
            return []

    def transact(self, statements, runs=()):
        """The `runs` of the handler take effect if the statements do."""
        self._tables.execute("BEGIN")
        try:
            results = [self._tables.execute(*each).fetchall() for each in statements]
        except sqlite3.IntegrityError as error:
            self._tables.rollback()
            self.events.append(f"refused {'an old epoch' if 'NOT NULL' in str(error) else 'a second row'}")
            raise RefusedError(str(error), code=codes.XA_RBINTEGRITY) from None
        self._tables.commit()
        for run in runs:
            run.order.effects.append(run)
        return results

    def close(self):
        self._tables.close()


class DatabaseLink(PostgresLink):
    def commit(self, xid, statements=(), *, ahead=False, meanwhile=None):
        statements, runs = list(statements), self._leave()
        self.ask("decide" if statements else "commit", lambda: self._server.transact(statements, runs), meanwhile)

    def transact(self, statements, patience=None):
        verb = next((match.lastgroup for sql, _ in statements if (match := _VERB.match(sql))), "read")
        return self.ask(verb, lambda: self._server.transact(statements))
