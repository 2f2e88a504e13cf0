"""The checks of what lies on disks: journals, the decision log and databases. None of them creates a file or table."""

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyxams.cli.doctor.result import OK, PROBLEM, UNKNOWN, WARNING, Result
from pyxams.databases.database import Database
from pyxams.databases.link import RefusedError
from pyxams.errors import ConnectionLostError, Error, StorageError
from pyxams.manager.log import attempts, lineage
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.resources.named import NamedDatabase
from pyxams.manager.transactions.runtime import Runtime
from pyxams.transports.stomp.journal import Journal

_VOLATILE = ("tmpfs", "ramfs", "overlay")
_NO_ATTEMPTS = "a message that kills its worker is found out only where the state folder outlives the worker"
_NO_HISTORY = "a copy of the log cannot be told from the original"
_NO_COMMITS = "nothing shows that a branch outlived a restart or a restore"
_REMOTE = ("nfs", "nfs4", "cifs", "smb3", "fuse.sshfs")


def check_journal(path: str) -> Iterator[Result]:
    faults = list(_file("journal", path))
    yield from faults
    try:
        with contextlib.closing(Journal(os.path.abspath(path))) as journal:
            journal.entries()
    except StorageError as error:
        yield Result(PROBLEM, "journal", str(error), "move the file aside: the broker has every prepared branch too")
        return
    if os.name == "posix" and os.path.exists(path) and stat.S_IMODE(os.stat(path).st_mode) & 0o077:
        yield Result(WARNING, "journal", f"other users can reach the messages in {path}", f"chmod 600 {path}")
    elif not faults:
        yield Result(OK, "journal", f"{path} {'is sound' if os.path.exists(path) else 'can be made'}")


def check_log(runtime: Runtime) -> Iterator[Result]:
    ledger = runtime.log.ledger
    try:
        view = ledger.everything()
        faults = list(_file("log", ledger.url.database, precious=True) if ledger.is_file else _server(ledger.database))
    except Error as error:
        check = "reachability" if isinstance(error, ConnectionLostError) and not ledger.is_file else "log"
        yield Result(PROBLEM, check, str(error), "bring it back as it was; a new log cannot finish the old branches")
        return
    yield from faults
    if view.identity is not None and not ledger.is_file:
        yield from _table(ledger.database, "pyxams_history", "UPDATE", f"CREATE TABLE {lineage.TABLE}", _NO_HISTORY)
        yield from _table(ledger.database, "pyxams_attempts", "UPDATE", f"CREATE TABLE {attempts.TABLE}", _NO_ATTEMPTS)
        if ledger.database.ask(lambda link: link.pooled):
            finding = "it is behind a pooler, so a worker that dies on another machine is noticed when its lease ends"
            yield Result(OK, "log", finding)
    if view.identity is None:
        remedy = "if the application has run before, it used another log: correct the key log"
        yield Result(UNKNOWN, "log", f"there is none at {ledger.url} yet", remedy)
    else:
        yield Result(OK, "log", f"{ledger.url} is readable; processes in it: {len(view.members)}")


def check_last_resources(runtime: Runtime) -> Iterator[Result]:
    last = []
    for resource in runtime.resources.values():
        with contextlib.suppress(Error):
            if isinstance(resource, NamedDatabase) and resource.is_last():
                last.append(resource.name)
    if len(last) > 1:
        finding = f"{' and '.join(last)} do not prepare, and a transaction can use only one such database"
        yield Result(WARNING, "last resource", finding, "raise max_prepared_transactions, or use them apart")


def check_database(database: Database, *, last: bool) -> Iterator[Result]:
    if database.url.kind == "sqlite":
        yield from _sqlite(database)
        return
    [(version,)] = _ask(database, "SELECT version()")
    yield Result(OK, "reachability", f"connected to {database.url}")
    if database.url.kind == "mysql":
        yield from _mysql(database, version)
        return
    slots, connections = (int(_setting(database, name)) for name in ("max_prepared_transactions", "max_connections"))
    check = "max_prepared_transactions"
    if last or not slots:
        yield Result(OK, check, f"{slots}; it commits as the last resource, of which a transaction can have one")
    elif slots < connections:
        enough = f"max_connections, {connections}, or to the workers' total concurrency if that is more"
        remedy = f"set it to {enough}, and restart PostgreSQL"
        yield Result(WARNING, check, f"{slots}, so a prepare fails while that many are in doubt", remedy)
    else:
        yield Result(OK, check, f"{slots}, which is enough for that many transactions at once")
    if slots and not last and _setting(database, "transaction_read_only") == "off":
        from pyxams.databases import pg_commits

        yield from _table(database, "pyxams_commits", "DELETE", pg_commits.CREATE, _NO_COMMITS)
    if faults := list(_server(database, decides=last or not slots)):
        yield from faults
    else:
        yield Result(OK, "persistence", "fsync is on")


def _sqlite(database: Database) -> Iterator[Result]:
    path = database.url.database
    yield from _file("database", path, precious=True)
    if not os.path.exists(path):
        yield Result(UNKNOWN, "database", f"there is no {path} yet", "if it should exist, correct the URL")
        return
    with contextlib.closing((ledger := Ledger(database.url)).database):
        ledger.everything()
    yield Result(OK, "database", f"{path} is readable; it commits as the last resource")


def _server(database: Database, *, decides: bool = True) -> Iterator[Result]:
    if _setting(database, "fsync") != "on":
        yield Result(PROBLEM, "persistence", "fsync is off, so a power cut can undo a commit", "set fsync = on")
    if _setting(database, "transaction_read_only") == "on":
        yield Result(PROBLEM, "rights", "the database is read-only, as a standby is", "point the URL at the primary")
    may_decide = (
        "SELECT CASE WHEN to_regclass('pyxams_records') IS NULL THEN has_schema_privilege(current_schema(), 'CREATE') "
        "ELSE has_table_privilege(to_regclass('pyxams_records'), 'INSERT') END"
    )
    if decides and _ask(database, may_decide) != [("t",)]:
        remedy = "grant this user CREATE on the schema, or all rights on the pyxams_ tables"
        yield Result(PROBLEM, "rights", "this user cannot write the tables that hold decisions", remedy)


def _table(database: Database, name: str, right: str, create: str, harm: str) -> Iterator[Result]:
    rights = " AND ".join(
        f"has_table_privilege(to_regclass('{name}'), '{each}')" for each in ("SELECT", "INSERT", right)
    )
    if _ask(database, f"SELECT COALESCE({rights}, has_schema_privilege(current_schema(), 'CREATE'))") != [("t",)]:
        remedy = f"{create}; and grant this user all rights on it"
        yield Result(WARNING, "rights", f"this user cannot make or write {name}, so {harm}", remedy)


def _mysql(database: Database, version: str) -> Iterator[Result]:
    least = (10, 5, 2) if "mariadb" in version.lower() else (5, 7, 7)
    if tuple(map(int, re.findall(r"\d+", version)[:3])) < least:
        remedy = f"upgrade to {'.'.join(map(str, least))} or later"
        yield Result(PROBLEM, "version", f"{version} rolls a prepared branch back when its client dies", remedy)
    elif "mariadb" not in version.lower() and tuple(map(int, re.findall(r"\d+", version)[:3])) < (8, 0, 30):
        finding = f"after a crash, {version} can disagree with its binary log about a prepared branch"
        yield Result(WARNING, "version", finding, "upgrade to 8.0.30 or later")
    else:
        yield Result(OK, "version", version)
    [(logging, syncing)] = _ask(database, "SELECT @@log_bin, @@sync_binlog")
    if int(logging) and int(syncing) != 1:
        finding = f"sync_binlog is {syncing}, so a power cut can undo a prepare or a commit"
        yield Result(PROBLEM, "persistence", finding, "set it to 1")
    yield from _mysql_commits(database)
    [(flush,)] = _ask(database, "SELECT @@innodb_flush_log_at_trx_commit")
    if int(flush) in (1, 3):
        yield Result(OK, "persistence", "each commit is synced")
    else:
        finding = f"innodb_flush_log_at_trx_commit is {flush}, so a crash can undo a prepare"
        yield Result(PROBLEM, "persistence", finding, "set it to 1")
    try:
        database.ask(lambda link: link.prepared())
    except RefusedError as error:
        remedy = "point the URL at the primary" if error.reason == "standby" else "grant XA_RECOVER_ADMIN"
        yield Result(PROBLEM, "rights", f"cannot list prepared branches: {error}", remedy)


def _mysql_commits(database: Database) -> Iterator[Result]:
    from pyxams.databases import mysql_commits

    try:
        _ask(database, "SELECT 1 FROM pyxams_commits LIMIT 1")
    except RefusedError as error:
        remedy = f"{mysql_commits.CREATE}; and grant this user all rights on it"
        if error.reason == "no-table":
            yield Result(
                UNKNOWN, "rights", "there is no pyxams_commits yet", f"a worker makes it if it may; else {remedy}"
            )
        else:
            yield Result(WARNING, "rights", f"this user cannot read pyxams_commits, so {_NO_COMMITS}", remedy)


def _ask(database: Database, query: str) -> list[tuple[Any, ...]]:
    return list(database.ask(lambda link: link.execute(query)))


def _setting(database: Database, name: str) -> str:
    return str(_ask(database, f"SHOW {name}")[0][0])


def _file(check: str, path: str, *, precious: bool = False) -> Iterator[Result]:
    file = Path(path).resolve()
    folder = next(each for each in file.parents if os.path.exists(each))
    if not folder.is_dir() or not all(os.access(each, os.W_OK) for each in (folder, file) if os.path.exists(each)):
        yield Result(PROBLEM, check, f"this user cannot write {path}", "choose another path, or change its owner")
    system = _file_system(folder)
    if system in _REMOTE:
        finding = f"{path} is on {system}, where SQLite's locks do not hold"
        yield Result(PROBLEM, check, finding, "keep it on a local disk; many machines share a PostgreSQL log")
    elif system in _VOLATILE and precious:
        finding = f"{path} is on {system}, which goes with the machine or the container"
        yield Result(WARNING, check, finding, "keep it on a lasting volume, or use PostgreSQL")


def _file_system(folder: Path) -> str | None:
    """Known only where there is a /proc."""
    try:
        mounts = [line.split() for line in Path("/proc/self/mounts").read_text(errors="replace").splitlines()]
    except OSError:
        return None
    kinds = {Path(point.replace("\\040", " ")): kind for _, point, kind, *_ in mounts}
    return next((kinds[each] for each in (folder, *folder.parents) if each in kinds), None)
