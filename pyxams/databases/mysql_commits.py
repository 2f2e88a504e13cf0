"""How a MySQL branch that is gone has ended, of which the server itself keeps no trace.

Each connection has a row in `pyxams_commits`, and each branch writes its serial number there before it prepares. A
connection starts a branch only when it has finished the last, so the row shows whether a branch committed.

Version 1. The row whose writer is empty holds the version. A branch's evidence is `number@writer`, then a dot
and the table's database in hexadecimal, since all databases of a server have one identity.
"""

import re
from collections.abc import Callable

from pyxams.databases.link import RefusedError, Rows, check_commits_version
from pyxams.xa import codes
from pyxams.xa.codes import XAError

CREATE = (
    "CREATE TABLE IF NOT EXISTS pyxams_commits (writer VARCHAR(32) PRIMARY KEY, number BIGINT NOT NULL, "
    "written BIGINT NOT NULL) ENGINE = InnoDB; INSERT IGNORE INTO pyxams_commits VALUES ('', 1, 0)"
)
_KEPT_SECONDS = 90 * 86400

Execute = Callable[[str], Rows]


def name_in(database: str) -> str:
    return f"`{database.replace('`', '``')}`.pyxams_commits"


def find_table(execute: Execute, table: str) -> None:
    """Raises RefusedError unless this user can keep it."""
    try:
        check_commits_version(execute(f"SELECT number FROM {table} WHERE writer = ''"))
    except RefusedError as error:
        if error.reason != "no-table":
            raise
        for statement in CREATE.split("; "):
            execute(statement.replace("pyxams_commits", table))
    # It writes nothing, and takes the same rights as a branch's row.
    execute(f"INSERT INTO {table} SELECT '', 1, 0 FROM DUAL WHERE false ON DUPLICATE KEY UPDATE number = 1")


def insertion(table: str, writer: str, number: int) -> str:
    update = f"number = {number}, written = UNIX_TIMESTAMP()"
    return f"INSERT INTO {table} SET writer = '{writer}', {update} ON DUPLICATE KEY UPDATE {update}"


def prune(execute: Execute, table: str) -> None:
    # By key, since a scan would wait for the rows that prepared branches have locked.
    stale = f"writer <> '' AND written < UNIX_TIMESTAMP() - {_KEPT_SECONDS}"
    for (writer,) in execute(f"SELECT writer FROM {table} WHERE {stale} AND writer REGEXP '^[0-9a-f]+$' LIMIT 200"):
        execute(f"DELETE FROM {table} WHERE writer = '{writer}' AND {stale}")


def fate(execute: Execute, evidence: str) -> bool:
    if not (parts := re.fullmatch(r"([0-9]+)@([0-9a-f]+)\.((?:[0-9a-f]{2})+)", evidence)):
        raise XAError(codes.XA_HEURHAZ, "the branch was not prepared in MySQL")
    table = name_in(bytes.fromhex(parts[3]).decode())
    query = f"SELECT number FROM {table} WHERE writer = '{parts[2]}'"
    try:
        # The second look waits for a commit that is under way.
        for lock in ("", " LOCK IN SHARE MODE"):
            if any(int(number) >= int(parts[1]) for (number,) in execute(query + lock)):
                return True
    except RefusedError as error:
        if error.reason != "no-table":
            raise
        raise XAError(codes.XA_HEURHAZ, "pyxams_commits is gone, as after a restore of an older backup") from error
    return False
