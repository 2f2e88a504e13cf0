"""The checks of a database's inbox, and the SQL that makes one. None of them creates a file or table."""

from collections.abc import Iterator

from pyxams.cli import inboxes
from pyxams.cli.doctor.result import OK, PROBLEM, UNKNOWN, Result
from pyxams.cli.places import DatabasePlace
from pyxams.databases.database import Database
from pyxams.databases.link import DatabaseLink, RefusedError, Rows
from pyxams.errors import UsageError
from pyxams.manager.inbox.dialects import VERSION
from pyxams.manager.inbox.table import InboxTable

_CHECK = "inbox"
_RUN = "have an administrator run this in the database: "
_RIGHTS = {"pyxams_inbox": "SELECT, INSERT, UPDATE, DELETE", "pyxams_epoch": "SELECT, UPDATE"}
# A statement for each right that it takes to make an inbox and keep it.
_MYSQL_TRIALS = (
    "CREATE TABLE IF NOT EXISTS {} (one integer PRIMARY KEY)",
    "INSERT INTO {} VALUES ()",
    "UPDATE {} SET found = 0",
    "DELETE FROM {}",
)


def check(place: DatabasePlace) -> Iterator[Result]:
    table = InboxTable(place.database)
    try:
        found = table.find()
    except UsageError as error:
        yield _unreadable(table, error)
    except RefusedError as error:
        if error.reason == "denied" and inboxes.hides_tables(place):
            yield _wanting(table, "there is none that this user may read")
        elif error.reason != "standby":
            yield _refused(table, error)
    else:
        yield from _present(place, table) if found else _absent(table)


def _present(place: DatabasePlace, table: InboxTable) -> Iterator[Result]:
    try:
        table.check()
    except UsageError as error:
        yield Result(PROBLEM, _CHECK, str(error), "change the table as that says, before a worker uses it")
    except RefusedError as error:
        yield _refused(table, error)
    else:
        yield Result(OK, _CHECK, f"it has format {VERSION}, and this user can keep it")
    try:
        rows = inboxes.waiting_in(place, table)
    except RefusedError as error:
        yield Result(UNKNOWN, _CHECK, f"cannot count its rows: {error}", "run doctor again once it can be read")
        return
    if left := [each for each in rows if not each.is_refused and each.age >= inboxes.GRACE]:
        yield Result(OK, _CHECK, f"unstamped, and harmless as a rule: {inboxes.by_source(left)}")
    if refused := [each for each in rows if each.is_refused]:
        finding = f"outputs were refused for {inboxes.by_source(refused)}; the oldest: {refused[0].kept.refusal}"
        remedy = "remove the cause, and a worker sends them; pyxams scan lists the rows, and pyxams show prints one"
        yield Result(PROBLEM, _CHECK, finding, remedy)


def _absent(table: InboxTable) -> Iterator[Result]:
    database = table.database
    if database.url.kind == "postgresql":
        may_make = _ask(database, "SELECT has_schema_privilege(current_schema(), 'CREATE')") == [("t",)]
    elif database.url.kind == "mysql" and database.url.database:
        if _has_table(database, f"{table.dialect.home}pyxams_epoch"):
            yield _without_counter(table)
            return
        may_make = database.ask(lambda link: _may_make_in_mysql(link, table.dialect.home))
    else:
        # Whether a file can be written has its own check.
        return
    if not may_make:
        yield _wanting(table, "there is none, and this user could not make one")


def _has_table(database: Database, name: str) -> bool:
    try:
        _ask(database, f"SELECT 1 FROM {name} WHERE 1 = 0")
    except RefusedError:
        return False
    return True


def _may_make_in_mysql(link: DatabaseLink, home: str) -> bool:
    """PREPARE checks the rights, those of roles too, and runs nothing."""
    for trial in _MYSQL_TRIALS:
        for name in _RIGHTS:
            link.execute(f"SET @pyxams_trial = CONVERT(X'{trial.format(home + name).encode().hex()}' USING utf8mb4)")
            try:
                link.execute("PREPARE pyxams_trial FROM @pyxams_trial")
            except RefusedError as error:
                if error.reason == "denied":
                    return False
            else:
                link.execute("DEALLOCATE PREPARE pyxams_trial")
    return True


def _wanting(table: InboxTable, finding: str) -> Result:
    finding = f"{finding}, which matters only to a handler with inbox="
    return Result(UNKNOWN, _CHECK, finding, f"for such a handler, {_RUN}{_sql(table, table.dialect.definition)}")


def _unreadable(table: InboxTable, error: UsageError) -> Result:
    if _ask(table.database, f"SELECT 1 FROM {table.dialect.home}pyxams_epoch"):
        return Result(PROBLEM, _CHECK, str(error), "upgrade pyxams here to the release that made it; leave the tables")
    return _without_counter(table)


def _without_counter(table: InboxTable) -> Result:
    # A worker that remembered a later epoch would pass every check against the new counter.
    remedy = f"stop every worker, then {_RUN}{_sql(table, table.dialect.definition)}"
    return Result(PROBLEM, _CHECK, "pyxams_epoch has lost its row", remedy)


def _refused(table: InboxTable, error: RefusedError) -> Result:
    if error.reason == "locked":
        return Result(UNKNOWN, _CHECK, f"cannot check it now: {error}", "try again, or with a longer --timeout")
    definition = table.dialect.definition
    if error.reason == "no-table":
        remedy = _RUN + _sql(table, definition)
    elif error.reason != "denied":
        remedy = f"see that the database takes writes, and that the tables are as this makes them: {_join(definition)}"
    elif table.database.url.kind == "sqlite":
        remedy = "let this user write the file and its folder"
    else:
        # MySQL denies a table that is missing, too.
        remedy = _RUN + _sql(table, definition if table.database.url.kind == "mysql" else ())
    return Result(PROBLEM, _CHECK, f"this user cannot keep it: {error}", remedy)


def _sql(table: InboxTable, statements: tuple[str, ...]) -> str:
    """The statements and this user's grants, for an administrator whose session may look in another schema."""
    database, home = table.database, table.dialect.home.removesuffix(".")
    if database.url.kind == "sqlite":
        return _join(statements)
    if database.url.kind == "mysql":
        name, _, host = str(_ask(database, "SELECT CONVERT(CURRENT_USER() USING utf8mb4)")[0][0]).rpartition("@")
        user = "@".join(f"`{each.replace('`', '``')}`" for each in (name, host))
        first, rights = f"USE {home}", _RIGHTS
    else:
        query = "SELECT quote_ident(current_user), quote_ident(COALESCE(current_schema(), 'public'))"
        [(user, schema)] = _ask(database, query)
        first = f"SET search_path TO {home or schema}"
        rights = _RIGHTS | {"SEQUENCE pyxams_epoch_latest": "SELECT, UPDATE", f"SCHEMA {home or schema}": "USAGE"}
    return _join((first, *statements, *(f"GRANT {each} ON {name} TO {user}" for name, each in rights.items())))


def _join(statements: tuple[str, ...]) -> str:
    return " ".join(f"{each};" for each in statements)


def _ask(database: Database, query: str) -> Rows:
    return database.ask(lambda link: link.execute(query))
