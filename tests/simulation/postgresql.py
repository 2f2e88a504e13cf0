"""A PostgreSQL in memory, below the real pool, resource and ledger. SQLite runs the ledger's own SQL.

A request is atomic here. That a real server orders a decision and a fence by their row lock is for the tests in
`tests/manager/test_fencing.py`.
"""

import functools
import itertools
import re
import sqlite3

from pyxams.databases.link import DatabaseLink, NoAnswerError, RefusedError
from pyxams.errors import ConnectionLostError
from pyxams.manager.log import ledger, lineage
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from tests.simulation.network import Lost, Refused
from tests.simulation.scheduler import scheduler
from tests.simulation.stores import Store

_TABLES = [*ledger._TABLES, lineage.TABLE]
_IN_SQLITE = {
    r"^SELECT \(pg_control_system.*": "SELECT 'the one place'",
    r"^SELECT relnamespace.*": "SELECT 'main'",
    r"^SET TRANSACTION.*|^SELECT pg_advisory_xact_lock.*|^CREATE TABLE.*": "",
    r"extract\(epoch FROM now\(\)\)": "now()",
    r" FOR (KEY SHARE|SHARE|UPDATE)": "",
}
_WRITE = re.compile(r"(INSERT INTO|UPDATE|DELETE FROM) (?:main\.)?pyxams_(\w+)")
_ADVISORY = re.compile(r"SELECT pg_try_advisory_(lock|xact_lock_shared)\((\d+)\)")


@functools.cache
def _tables(name):
    """Kept from one history to the next, with their compiled statements."""
    tables = sqlite3.connect(":memory:", isolation_level=None, cached_statements=500, check_same_thread=False)
    tables.create_function("now", 0, lambda: scheduler.now)
    for table in _TABLES:
        tables.execute(f"CREATE TABLE {table} WITHOUT ROWID")
    return tables


@functools.lru_cache(1000)
def _translate(sql):
    """The statement for SQLite, what it writes, and the advisory lock that it asks for."""
    if advisory := _ADVISORY.fullmatch(sql):
        return "", "", advisory.groups()
    for pattern, replacement in _IN_SQLITE.items():
        sql = re.sub(pattern, replacement, sql)
    write = _WRITE.match(sql)
    return sql, write and f"{'delete' if write[1] == 'DELETE FROM' else 'write'} {write[2]}", None


class Postgres(Store):
    def __init__(self, name):
        super().__init__(name)
        # By transaction number, whether it committed. It is None while it is prepared.
        self.fates = {}
        self.numbers = {}
        self._serials = itertools.count(1)
        self._tables = _tables(name)
        for table in _TABLES:
            self._tables.execute(f"DELETE FROM {table.split()[0]}")

    def records(self):
        return self._tables.execute("SELECT gtrid, part, state FROM pyxams_records").fetchall()

    def prepare(self, xid, work):
        number = self.numbers[xid] = str(next(self._serials))
        self.prepared[xid], self.fates[number] = work, None
        return number

    def finish(self, xid, commit):
        super().finish(xid, commit)
        self.fates[self.numbers[xid]] = commit

    def fate(self, number):
        if (committed := self.fates[number]) is None:
            raise XAError(codes.XA_RETRY, "it is still in progress")
        return committed

    def transact(self, session, statements, writes):
        results, tables = [], self._tables
        if writes:
            tables.execute("BEGIN")
        try:
            for (sql, _, advisory), values in statements:
                if advisory:
                    results.append([("t" if self._lock(session, *advisory) else "f",)])
                else:
                    results.append(tables.execute(sql, values).fetchall() if sql else [])
        except sqlite3.IntegrityError as error:
            tables.rollback()
            raise RefusedError(str(error), "null" if "NOT NULL" in str(error) else "other") from None
        except sqlite3.Error as error:
            # Past the manager, which would take it for the server's trouble.
            scheduler.after(0, functools.partial(_raise, error))
            raise
        tables.commit()
        return results

    def _lock(self, session, kind, key):
        free = not any(key in each.locks for each in self.sessions)
        if free and kind == "lock":
            session.locks.add(key)
        return free


class DriverError(Exception):
    pass


class Driver:
    """The application's connection, which is its own cursor."""

    DatabaseError = DriverError

    def __init__(self, link):
        self._link = link

    def cursor(self):
        return self

    def execute(self, sql, work):
        try:
            self._link.ask("statement", lambda: self._link.session.work.extend(work))
        except (NoAnswerError, RefusedError) as error:
            raise DriverError(str(error)) from None

    def close(self):
        self._link.session.close()


class PostgresLink(DatabaseLink):
    driver = Driver
    can_prepare = overlaps = True
    commits = "pyxams_commits"
    # Set for each history.
    network = None

    def __init__(self, url, timeout, *, private):
        self._server = next(each for each in self.network.servers if each.name == url.database)
        try:
            self.session = self._server.connect()
        except Lost:
            raise ConnectionLostError(f"cannot connect to {url}") from None
        self.raw, self.identity = Driver(self), url.database
        self._in_transaction = False
        self._noticed = None

    def ask(self, verb, effect, meanwhile=None):
        try:
            return self.network.request(self.session, verb, effect, meanwhile)
        except Lost:
            self.close()
            raise NoAnswerError(f"{self.identity} did not answer") from None
        except Refused:
            raise RefusedError(f"{self.identity} refused", "locked") from None

    def execute(self, sql):
        return []

    def is_reusable(self):
        if not self.session.open and self._noticed is None:
            # An idle connection may die unnoticed for a while.
            self._noticed = scheduler.now + scheduler.random.choice((0, 0, 0.3))
        return not (self.closed or self._in_transaction) and (self.session.open or scheduler.now < self._noticed)

    def is_open(self):
        return self._in_transaction and not self.closed

    def fileno(self):
        return None if self.closed else 0

    def begin(self, xid, patience):
        self.ask("begin", lambda: setattr(self.session, "work", []))
        self._in_transaction = True

    def commit(self, xid, statements=(), *, ahead=False, meanwhile=None):
        translated, work = [(_translate(sql), values) for sql, values in statements], self._leave()

        def commit():
            self._server.transact(self.session, translated, bool(statements))
            self._server.apply(work)

        self.ask("commit in one phase", commit, meanwhile)

    def rollback(self, xid):
        self._leave()

    def prepare(self, xid, meanwhile=None):
        work = self._leave()
        return self.ask("prepare", lambda: self._server.prepare(xid, work) if work else None, meanwhile)

    def finish(self, xid, *, commit, ahead=False):
        self.ask("commit" if commit else "rollback", lambda: self._server.finish(xid, commit))

    def prepared(self):
        return self.ask("list", lambda: dict.fromkeys(self._server.prepared))

    def fate(self, evidence):
        return self.ask("ask the fate", lambda: self._server.fate(evidence))

    def transact(self, statements, patience=None):
        translated = [(_translate(sql), values) for sql, values in statements]
        write = next((each[1] for each, _ in translated if each[1]), None)
        return self.ask(write or "read", lambda: self._server.transact(self.session, translated, write))

    def interrupt(self):
        self.session.close()

    def _leave(self):
        self._in_transaction = False
        return self.session.work


def _raise(error):
    raise error
