"""The tables in a database that decides: the decision log, or a last resource.

Fencing rests on one rule. A decision is written only with its incarnation's row present and locked, and recovery
deletes that row before it reads the decisions.
"""

import os
import threading
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from pyxams.databases.database import Database
from pyxams.databases.link import DatabaseLink, RefusedError, Rows, Statement
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import StorageError
from pyxams.manager.log import records, xids
from pyxams.manager.log.records import Record, Row

VERSION = 1
FENCED = "this process was fenced, having been paused or cut off from the database that decides for it"
# How long recovery waits for a lock before it says so.
PATIENCE = 1.0
# Finished decisions that make it worth adding their deletion to a new one.
_SWEEP = 64
_CHUNK = 500

_TABLES = (
    "pyxams_ledger (one integer PRIMARY KEY, id text NOT NULL, version integer NOT NULL)",
    "pyxams_incarnations (id text PRIMARY KEY, log text NOT NULL, process text NOT NULL, expires double precision)",
    # The last resources that may hold an incarnation's decisions. The row outlives the incarnation's.
    "pyxams_deciders (owner text NOT NULL, ledger text, name text NOT NULL, resource text NOT NULL, "
    "PRIMARY KEY (owner, ledger))",
    "pyxams_records (gtrid text, part text, name text NOT NULL, superior text NOT NULL, state text NOT NULL, "
    "body text NOT NULL, owner text NOT NULL, PRIMARY KEY (gtrid, part))",
)
_IDENTITY: Statement = ("SELECT id, version FROM pyxams_ledger", ())
# A failover or a rename keeps all three. A dump, a template or a copy of the tables changes at least one.
_PLACE: Statement = (
    "SELECT (pg_control_system()).system_identifier || ':' || oid || ':' || 'pyxams_ledger'::regclass::oid "
    "FROM pg_database WHERE datname = current_database()",
    (),
)
_WRITERS = (
    "SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END "
    "FROM pg_class, aclexplode(COALESCE(relacl, acldefault('r', relowner))) "
    "WHERE oid = 'pyxams_records'::regclass AND privilege_type = 'INSERT'"
)
_HOME: Statement = ("SELECT relnamespace::regnamespace FROM pg_class WHERE oid = to_regclass('pyxams_ledger')", ())
_ONE_SNAPSHOT: Statement = ("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", ())
_RECORDS = "SELECT gtrid, part, name, superior, state, body FROM pyxams_records"
_UPSERT = "ON CONFLICT (gtrid, part) DO UPDATE SET state = excluded.state, body = excluded.body"
_UNLESS_HEURISTIC = "gtrid NOT IN (SELECT gtrid FROM {}pyxams_records WHERE state LIKE 'heuristic-%')"


class Member(NamedTuple):
    """An incarnation's row."""

    log: str
    process: str
    expired: bool


class Decider(NamedTuple):
    owner: str
    ledger: str
    name: str
    resource: str


class View(NamedTuple):
    """`identity` is None where there is no ledger. A copy has the same identity, and as a rule another `place`."""

    identity: str | None
    members: dict[str, Member]
    deciders: list[Decider]
    rows: list[Row]
    place: str = ""


def is_fenced(error: BaseException | None) -> bool:
    """Whether a write was refused because its incarnation's row is gone."""
    return isinstance(error, RefusedError) and error.reason in ("null", "no-table") and "pyxams_" in str(error)


def among(sql: str, values: Iterable[str]) -> list[Statement]:
    """`sql` has {} where the list goes."""
    listed = list(values)
    chunks = (listed[start : start + _CHUNK] for start in range(0, len(listed), _CHUNK))
    return [(sql.replace("{}", ", ".join("?" * len(chunk))), chunk) for chunk in chunks]


class Ledger:
    def __init__(self, url: DatabaseUrl, *, timeout: float = 30.0) -> None:
        self.url = url
        self.database = Database(url, timeout=timeout, private=True)
        # A write transaction of SQLite locks everything.
        self.is_file = url.kind == "sqlite"
        self.now = "(julianday('now') - 2440587.5) * 86400" if self.is_file else "extract(epoch FROM now())"
        self._schema = ""
        self._finished: set[str] = set()
        self._lock = threading.Lock()

    def create(self) -> str:
        """Make the tables if there are none, and give their identity."""
        identity = self.view(members=False).identity
        if identity is None and self._schema:
            self._schema = ""
            identity = self.view(members=False).identity
        if identity is None:
            insert = "INSERT INTO pyxams_ledger VALUES (1, ?, ?) ON CONFLICT DO NOTHING"
            identity = self._check(self.make_tables(_TABLES, (insert, (xids.new_id(), VERSION)), _IDENTITY)[-1])
            assert identity is not None
        if not self.is_file:
            # The application's connection, or another client of a pool, may change the search path.
            self._schema = f"{self.repeatable([_HOME])[0][0][0]}."
        return identity

    def make_tables(self, tables: Iterable[str], *then: Statement) -> list[Rows]:
        statements: list[Statement] = [] if self.is_file else [("SELECT pg_advisory_xact_lock(1348026625)", ())]
        suffix = " WITHOUT ROWID" if self.is_file else ""
        statements += [(f"CREATE TABLE IF NOT EXISTS {table}{suffix}", ()) for table in tables]
        return self.repeatable([*statements, *then])

    def add_table(self, table: str) -> None:
        """Whoever may write decisions must be able to use it too."""
        writers = [] if self.is_file else self.repeatable([(_WRITERS, ())])[0]
        grant = f"GRANT SELECT, INSERT, UPDATE, DELETE ON {table.partition(' ')[0]} TO "
        self.make_tables([table], *((grant + role, ()) for (role,) in writers))

    def once(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        return self.database.once(lambda link: self._transact(link, statements, patience, False))

    def repeatable(
        self, statements: Sequence[Statement], patience: float | None = None, *, firm: bool = False
    ) -> list[Rows]:
        """With `firm`, what is read can be acted on: a commit can be visible before any standby has it."""
        return self.database.ask(lambda link: self._transact(link, statements, patience, firm)) if statements else []

    def view(
        self, *, members: bool = True, rows: Statement | None = None, firm: bool = False, again: bool = False
    ) -> View:
        """All is read at one moment, so the rows of an incarnation that is not a member are final."""
        statements = [_IDENTITY]
        if members:
            statements += [
                (f"SELECT id, log, process, CAST(expires < {self.now} AS integer) FROM pyxams_incarnations", ()),
                ("SELECT owner, ledger, name, resource FROM pyxams_deciders", ()),
                *[_PLACE] * (not self.is_file),
            ]
        if rows is not None:
            statements.append((f"{_RECORDS} WHERE {rows[0]}", rows[1]))
        try:
            # A file keeps its number when it is renamed, and a copy gets another.
            place = f"file {os.stat(self.url.database).st_ino}" if self.is_file else ""
        except OSError:
            return View(None, {}, [], [])
        snapshot = [_ONE_SNAPSHOT] if members and rows is not None and not self.is_file else []
        try:
            results = self.repeatable([*snapshot, *statements], firm=firm)[len(snapshot) :]
        except RefusedError as error:
            if len(statements) > 1 and self.view(members=False).identity is not None and error.reason == "no-table":
                if not again:
                    # Another process may have made them all between the two looks.
                    return self.view(members=members, rows=rows, firm=firm, again=True)
                raise StorageError(f"the pyxams tables in {self.url} are damaged: {error}") from error
            if error.reason != "no-table":
                raise
            if not self._schema and not self.is_file and self.database.ask(self._find_on_default_path):
                return self.view(members=members, rows=rows, firm=firm)
            return View(None, {}, [], [])
        return View(
            self._check(results[0]),
            {row[0]: Member(row[1], row[2], row[3] in (1, "1")) for row in results[1]} if members else {},
            [Decider(*row) for row in results[2]] if members else [],
            [Row(*row) for row in results[-1]] if rows is not None else [],
            results[3][0][0] if members and not self.is_file else place,
        )

    def everything(self, *, firm: bool = False) -> View:
        return self.view(rows=("true", ()), firm=firm)

    def read(self, identity: str, transaction: str) -> Record | None:
        view = self.view(members=False, rows=("gtrid = ?", (transaction,)), firm=True)
        self.expect(identity, view.identity)
        return records.assemble(view.rows).get(transaction)

    def advance(self, transaction: str, old: str, new: str) -> Record | None:
        """Change the main row if it still says `old`, and give the record as it then is."""
        update = "UPDATE pyxams_records SET state = ? WHERE gtrid = ? AND part = '' AND state = ?"
        self.repeatable([(update, (new, transaction, old))])
        return self.read(xids.log_of(transaction), transaction)

    def expect(self, identity: str, found: str | None) -> None:
        if found != identity:
            raise StorageError(f"{self.url} is no longer the database that holds these decisions")

    def owner_row(self, incarnation: str) -> Statement:
        """An expression that locks the incarnation's row, or is NULL and so fails the insert that uses it."""
        lock = "" if self.is_file else " FOR KEY SHARE"
        return f"(SELECT id FROM {self._schema}pyxams_incarnations WHERE id = ?{lock})", (incarnation,)

    def fenced_write(self, row: Row, condition: Statement | None = None) -> Statement:
        owner, values = condition or self.owner_row(xids.owner_of(row.transaction))
        sql = f"INSERT INTO {self._schema}pyxams_records VALUES (?, ?, ?, ?, ?, ?, {owner}) {_UPSERT}"
        return sql, (*row, *values)

    def store(self, rows: Iterable[Row]) -> None:
        """Write down what is already settled, which needs no fence. An outcome gives way only to a heuristic one."""
        statements: list[Statement] = []
        # In one order, so that two processes cannot deadlock.
        for row in sorted(rows):
            conflict = _UPSERT if not row.part or row.state in records.HEURISTICS else "ON CONFLICT DO NOTHING"
            values = (*row, xids.owner_of(row.transaction))
            statements.append((f"INSERT INTO pyxams_records VALUES (?, ?, ?, ?, ?, ?, ?) {conflict}", values))
        self.repeatable(statements)

    def fence(self, incarnations: Collection[str]) -> None:
        self.repeatable(among("DELETE FROM pyxams_incarnations WHERE id IN ({})", incarnations), PATIENCE)

    def fence_and_read(self, identity: str, transaction: str) -> tuple[bool, Record | None]:
        """Fence the transaction's owner. Gives whether nobody had done so before, and the final record."""
        owner = (xids.owner_of(transaction),)
        found, member, _, rows = self.repeatable(
            [
                _IDENTITY,
                (f"SELECT id FROM pyxams_incarnations WHERE id = ?{'' if self.is_file else ' FOR UPDATE'}", owner),
                ("DELETE FROM pyxams_incarnations WHERE id = ?", owner),
                (f"{_RECORDS} WHERE gtrid = ?", (transaction,)),
            ],
            PATIENCE,
            firm=True,
        )
        self.expect(identity, self._check(found))
        return bool(member), records.assemble(Row(*row) for row in rows).get(transaction)

    def deletion(self, transactions: Collection[str]) -> list[Statement]:
        if not transactions:
            return []
        sql = f"DELETE FROM {self._schema}pyxams_records WHERE gtrid IN ({{}}) AND "
        return among(sql + _UNLESS_HEURISTIC.format(self._schema), transactions)

    def discard(self, transaction: str) -> None:
        """Delete a finished transaction's rows later. Left behind by a crash, they only give recovery work."""
        with self._lock:
            self._finished.add(transaction)

    def finished(self, *, only_many: bool = False) -> list[str]:
        with self._lock:
            return [] if only_many and len(self._finished) < _SWEEP else list(self._finished)

    def deleted(self, transactions: Collection[str]) -> None:
        if transactions:
            with self._lock:
                self._finished.difference_update(transactions)

    def flush(self) -> None:
        finished = self.finished()
        try:
            self.repeatable(self.deletion(finished), PATIENCE)
        except RefusedError as error:
            if error.reason != "no-table":
                raise
        self.deleted(finished)

    def _find_on_default_path(self, link: DatabaseLink) -> bool:
        """Another client of a pool may have left its own search path in the session."""
        if link.pooled and (rows := link.transact([("SET LOCAL search_path TO DEFAULT", ()), _HOME])[1]):
            self._schema = f"{rows[0][0]}."
        return bool(self._schema)

    def _transact(
        self, link: DatabaseLink, statements: Sequence[Statement], patience: float | None, firm: bool
    ) -> list[Rows]:
        pin = [(f"SET LOCAL search_path = {self._schema[:-1]}", ())] if link.pooled and self._schema else []
        results = link.transact([*pin, *statements], patience)[len(pin) :]
        if firm:
            link.await_standbys()
        return results

    def _check(self, rows: Rows) -> str | None:
        if not rows:
            return None
        identity, version = rows[0]
        if str(version) != str(VERSION):
            raise StorageError(
                f"the pyxams tables in {self.url} have format {version}, and this release reads {VERSION}; upgrade it"
            )
        if not isinstance(identity, str) or not xids.TRANSACTION_ID.fullmatch(identity * 3):
            raise StorageError(f"the pyxams tables in {self.url} are damaged: their identity is unreadable")
        return identity
