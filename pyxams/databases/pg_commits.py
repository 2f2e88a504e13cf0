"""How a PostgreSQL branch that is gone has ended.

The server tells the status of a transaction number. But one that comes back from a backup gives the same numbers out
again, to other transactions. So each branch adds a row to `pyxams_commits`, with its number and the server's life,
which is the time of its start. A row of the same life with that number or a later one proves that this database has
been through the branch. Only the highest of each life need be kept.

Version 1. The row whose life is 0 holds the version. A branch's evidence is `number@life`, or `number` alone in
decisions that were made without this table in mind.
"""

from pyxams.databases.libpq import Line, ServerError
from pyxams.databases.link import RefusedError, check_commits_version
from pyxams.xa import codes
from pyxams.xa.codes import XAError

LIFE = "(date_part('epoch', pg_postmaster_start_time()) * float8 '1e6')::bigint"
CREATE = (
    "CREATE TABLE IF NOT EXISTS pyxams_commits (life bigint, number bigint, PRIMARY KEY (life, number)); "
    "INSERT INTO pyxams_commits VALUES (0, 1) ON CONFLICT DO NOTHING"
)
OWN_LEVEL = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED"
# Workers with other search paths may each have made one.
_TABLES = (
    "SELECT relnamespace::regnamespace || '.pyxams_commits' FROM pg_class WHERE relname = 'pyxams_commits' "
    "AND relkind = 'r' AND {} ORDER BY oid"
)
_MAY_READ = "has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(oid, 'SELECT')"
_WRITABLE = _TABLES.format(f"{_MAY_READ} AND has_table_privilege(oid, 'INSERT') AND has_table_privilege(oid, 'DELETE')")
_MAY_CREATE = (
    "SELECT to_regclass('pyxams_commits') IS NULL AND has_schema_privilege(current_schema(), 'CREATE'), "
    "current_setting('transaction_read_only')"
)
_IN_THE_FUTURE = "22023"


def find_table(line: Line, *, create: bool) -> str | None:
    """The table's full name, if this user can keep it."""
    found, rights = map(line.rows, line.exchange(f"{_WRITABLE}; {_MAY_CREATE}"))
    if not found and create and rights == [("t", "off")]:
        found = line.rows(
            line.exchange(f"{OWN_LEVEL}; SELECT pg_advisory_xact_lock(1348026625); {CREATE}; {_WRITABLE}")[-1]
        )
    if not found:
        return None
    check_commits_version(line.rows(line.exchange(f"SELECT max(number) FROM {found[0][0]} WHERE life = 0")[0]))
    return str(found[0][0])


def insertion(table: str) -> str:
    return f"INSERT INTO {table} VALUES ({LIFE}, pg_current_xact_id()::text::bigint)"


def prune(line: Line) -> None:
    if table := find_table(line, create=False):
        line.exchange(
            f"{OWN_LEVEL}; SET LOCAL lock_timeout = 1000; DELETE FROM {table} old USING "
            f"(SELECT life, max(number) FROM {table} GROUP BY life) top WHERE old.life = top.life AND number < max"
        )


def fate(line: Line, evidence: str, check: str) -> tuple[bool | None, list[str]]:
    """`check` is a query to run in the same transaction, before anything is believed. Also gives its one row."""
    text, _, life = evidence.partition("@")
    number = int(text)
    proof, closed = "true", []
    if life:
        listings = line.exchange(f"{_TABLES.format(_MAY_READ)}; {_TABLES.format(f'NOT ({_MAY_READ})')}")
        tables, closed = ([table for (table,) in line.rows(each)] for each in listings)
        rows = (f"EXISTS (SELECT FROM {table} WHERE life = {int(life)} AND number >= {number})" for table in tables)
        proof = " OR ".join([f"{LIFE} = {int(life)}", *rows])
    try:
        # The status first: once it says committed, the branch's own row is there to see.
        results = line.exchange(f"{OWN_LEVEL}; {check}; SELECT pg_xact_status('{number}'); SELECT {proof}")
    except ServerError as error:
        if error.state != _IN_THE_FUTURE:
            raise
        raise XAError(codes.XA_HEURHAZ, "the database is older than the branch, as after a restore") from error
    checked, (status,), (proven,) = (line.rows(each)[0] for each in results[1:])
    if status == "in progress":
        raise XAError(codes.XA_RETRY, f"the database's transaction {number} is still in progress")
    if status != "aborted" and proven != "t":
        if closed:
            raise RefusedError(f"cannot tell how the branch ended without the right to read {closed[0]}", "denied")
        raise XAError(
            codes.XA_HEURHAZ,
            "the server has restarted or been replaced since, and pyxams_commits has no trace of the branch: "
            "the database was restored without it, or this user could not write that table",
        )
    return {"committed": True, "aborted": False}.get(status), list(checked)
