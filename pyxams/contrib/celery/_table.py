"""The table in which the first row for a task fixes its outcome."""

import hashlib
import json
from typing import NamedTuple

from pyxams.databases.database import Database
from pyxams.databases.link import RefusedError, Rows, Statement
from pyxams.databases.tables import MysqlTables, PostgresTables, Tables
from pyxams.errors import UsageError
from pyxams.manager.log.ledger import PATIENCE, among

VERSION = 1
DONE, FAILED, RETRIED, IGNORED = "done", "failed", "retried", "ignored"
_BATCH = 500

_TABLE = (
    "CREATE TABLE IF NOT EXISTS pyxams_tasks (id {id} PRIMARY KEY, version integer NOT NULL, task text NOT NULL, "
    "task_id text NOT NULL, outcome text NOT NULL, result {long} NOT NULL, expires double precision{rest}"
)
_INDEX = "CREATE INDEX IF NOT EXISTS pyxams_tasks_expires ON pyxams_tasks (expires)"
# The one row that stays.
_FORMAT = f"INTO pyxams_tasks VALUES ('format', {VERSION}, '', '', '', '', NULL)"


class Attempt(NamedTuple):
    """What all deliveries of one run have in common. A retry keeps its task's id, and so does a replacement."""

    task: str
    id: str
    retries: int
    replacements: int

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self).encode()).hexdigest()[:40]


class TaskRow(NamedTuple):
    outcome: str
    result: str


class _SqliteTasks(Tables):
    names = ("pyxams_tasks",)
    definition: tuple[str, ...] = (
        _TABLE.format(id="text", long="text", rest=")"),
        _INDEX,
        f"INSERT OR IGNORE {_FORMAT}",
    )

    def unless_taken(self, key: str) -> str:
        """An expression for the key. It may be NULL while another transaction has it, in place of a wait."""
        return f"'{key}'"


class _PostgresTasks(PostgresTables, _SqliteTasks):
    definition = (
        _TABLE.format(id='text COLLATE "C"', long="text", rest=")"),
        _INDEX,
        f"INSERT {_FORMAT} ON CONFLICT DO NOTHING",
    )

    def unless_taken(self, key: str) -> str:
        return f"CASE WHEN pg_try_advisory_xact_lock({int(key[:15], 16)}) THEN '{key}' END"


class _MysqlTasks(MysqlTables, _SqliteTasks):
    definition = (
        _TABLE.format(id="varchar(40)", long="longtext", rest=f", INDEX (expires)){MysqlTables.SUFFIX}"),
        f"INSERT IGNORE {_FORMAT}",
    )


KINDS = {"sqlite": _SqliteTasks, "postgresql": _PostgresTasks, "mysql": _MysqlTasks}


class TaskTable:
    """Made if need be. UsageError if this user cannot keep it here."""

    def __init__(self, database: Database) -> None:
        self._url = url = database.url
        self._sql = sql = KINDS[url.kind](database)
        try:
            if not sql.find():
                sql.create()
                sql.find()
            self._name = name = f"{sql.home}pyxams_tasks"
            # By itself, since the other columns may have changed.
            self._check_version(sql.run([(f"SELECT version FROM {name} WHERE id = 'format'", ())])[0])
            sql.check_fitness()
            trials = (
                f"INSERT INTO {name} SELECT * FROM {name}",
                f"UPDATE {name} SET expires = 0",
                f"DELETE FROM {name}",
            )
            sql.run([(f"{each} WHERE 1 = 0", ()) for each in trials])
        except RefusedError as error:
            if error.reason not in ("denied", "no-table", "damaged"):
                raise
            raise UsageError(
                f"cannot keep the table pyxams_tasks: {error}. docs/reference/tables.md has its SQL"
            ) from None

    def claim(self, attempt: Attempt, keep: float) -> Statement:
        """The first of a task's transaction. It fails if another delivery has committed, or waits if one is running."""
        sql = self._sql
        return (
            f"INSERT INTO {self._name} (id, version, task, task_id, outcome, result, expires) "
            f"VALUES ({sql.unless_taken(attempt.key)}, {VERSION}, ?, ?, '{DONE}', '', {sql.now} + ?)",
            (_plain(attempt.task), _plain(attempt.id), keep),
        )

    def complete(self, attempt: Attempt, row: TaskRow, keep: float) -> Statement:
        update = f"UPDATE {self._name} SET outcome = ?, result = ?, expires = {self._sql.now} + ? WHERE id = ?"
        return update, (*row, keep, attempt.key)

    def fetch(self, attempt: Attempt, keep: float) -> TaskRow | None:
        """A row to act on. One can be visible before a disk or a standby has it, and is not once a write follows."""
        touch = f"UPDATE {self._name} SET expires = {self._sql.now} + ? WHERE id = ?"
        read = f"SELECT version, outcome, result FROM {self._name} WHERE id = ?"
        found = self._sql.run([(touch, (keep, attempt.key)), (read, (attempt.key,))], PATIENCE)[1]
        if not found:
            return None
        self._check_version(found)
        return TaskRow(*found[0][1:])

    def prune(self) -> None:
        """By key, since a scan in MySQL would wait for every task that is running."""
        sql, keys = self._sql, None
        [(now,)] = sql.run([(f"SELECT {sql.now}", ())])[0]
        old = f"expires < {float(now)!r}"
        # The sum keeps the planner off the other index.
        delete = f"DELETE FROM {self._name} WHERE id IN ({{}}) AND 0 + {old}"
        while keys is None or len(keys) == _BATCH:
            keys = [key for (key,) in sql.run([(f"SELECT id FROM {self._name} WHERE {old} LIMIT {_BATCH}", ())])[0]]
            sql.run(among(delete, keys), PATIENCE)

    def _check_version(self, rows: Rows) -> None:
        if not rows:
            raise UsageError(
                f"pyxams_tasks in {self._url} has lost its row 'format'; docs/reference/tables.md has the SQL"
            )
        if str(rows[0][0]) != str(VERSION):
            raise UsageError(
                f"pyxams_tasks in {self._url} has format {rows[0][0]}, and this release reads {VERSION}; upgrade it"
            )


def _plain(text: str) -> str:
    """For people to read, in any database's encoding."""
    return ascii(text[:255])[1:-1]
