"""SQLite, which cannot prepare: it commits alone, or as the last resource."""

import contextlib
import os
import sqlite3
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyxams import waits
from pyxams.databases import hook
from pyxams.databases.link import (
    ENDED_EARLY,
    DatabaseLink,
    Meanwhile,
    NoAnswerError,
    Reason,
    RefusedError,
    Rows,
    Statement,
    was_open_at_fork,
)
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, TransactionStateError, UsageError
from pyxams.xa import codes
from pyxams.xa.xid import Xid

# SQLite's own wait backs off to 100 ms, so a busy writer starves the others. We let it wait briefly, and ask again.
_BUSY_SECONDS = 0.004
_CODES = {
    sqlite3.SQLITE_CONSTRAINT: codes.XA_RBINTEGRITY,
    **dict.fromkeys((sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL), codes.XA_RBTRANSIENT),
}


class SqliteLink(DatabaseLink):
    driver = sqlite3.Connection
    can_prepare = False

    def __init__(self, url: DatabaseUrl, timeout: float, *, private: bool, raw: Any = None) -> None:
        """`raw` is a connection to use in place of a new one."""
        self._url = url
        self._timeout = timeout
        self._cursors: weakref.WeakSet[sqlite3.Cursor] = weakref.WeakSet()
        self.identity = f"sqlite:{url.database}"
        if was_open_at_fork(self.identity):
            raise TransactionStateError(f"cannot open {url}: this process was forked during a transaction in it")
        try:
            self.raw = raw or _connect(url, timeout)
            self._file = self._inode()
        except (sqlite3.Error, OSError) as error:
            raise ConnectionLostError(f"cannot open {url}: {error}") from None
        super().__init__()
        self._cursor = self.raw.cursor()
        self._cursor.row_factory = None
        try:
            self._sync_fully()
            if private:
                # Until its first checkpoint a WAL grows, and a sync that grows a file costs about two.
                self.execute("PRAGMA wal_autocheckpoint = 200")
            # The application cannot ask for this itself: inside a transaction the pragma does nothing.
            if "foreign_keys" in url.options:
                self.execute("PRAGMA foreign_keys = ON")
        except BaseException:
            self.close()
            raise

    def configure(self, setup: Callable[[Any], object]) -> None:
        self.raw.execute(f"PRAGMA busy_timeout = {round(1000 * self._timeout)}")
        setup(self.raw)
        _settle(self.raw)
        self._sync_fully()

    def execute(self, sql: str, values: Sequence[str | float] = ()) -> Rows:
        return self._run((sql, values), self._timeout)

    def is_reusable(self) -> bool:
        try:
            return not self.closed and not self.raw.in_transaction and self._inode() == self._file
        except OSError:
            return False

    def begin(self, xid: Xid, patience: float) -> None:
        # Taking the write lock now spares the application a failure when it first writes.
        self._run(("BEGIN IMMEDIATE", ()), min(patience, self._timeout), called_off=waits.is_called_off)
        self.execute("SAVEPOINT pyxams_branch")

    def is_open(self) -> bool:
        return not self.closed and bool(self.raw.in_transaction)

    def commit(
        self, xid: Xid, statements: Iterable[Statement] = (), *, ahead: bool = False, meanwhile: Meanwhile = None
    ) -> None:
        self._close_cursors()
        try:
            self.execute("RELEASE pyxams_branch")
        except RefusedError as error:
            raise RefusedError(ENDED_EARLY, code=codes.XA_RBPROTO) from error
        for statement in statements:
            self._run(statement, self._timeout)
        self._run(("COMMIT", ()), self._timeout, committing=True)

    def rollback(self, xid: Xid) -> None:
        self.abandon()

    def transact(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        patience = self._timeout if patience is None else patience
        if len(statements) == 1 and statements[0][0].startswith("INSERT") and not self.raw.in_transaction:
            # As every lone decision is. By itself it takes the write lock first, and commits.
            return [self._run(statements[0], patience, committing=True)]
        reading = all(sql.startswith("SELECT") for sql, _ in statements)
        self._run(("BEGIN" if reading else "BEGIN IMMEDIATE", ()), patience)
        try:
            results = [self._run(statement, patience) for statement in statements]
            self._run(("COMMIT", ()), patience, committing=True)
        finally:
            self.abandon()
        return results

    def track(self, cursor: Any) -> None:
        self._cursors.add(cursor)

    def interrupt(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self.raw.interrupt()

    def abandon(self) -> None:
        self._close_cursors()
        if self.is_open():
            try:
                self.raw.rollback()
            except sqlite3.Error:
                self.close()

    def _sync_fully(self) -> None:
        """SQLite refuses to change this inside a transaction, so no statement of the application's can."""
        # EXTRA also syncs the removal of a rollback journal, which is the moment of commit outside WAL mode.
        self.execute("PRAGMA synchronous = EXTRA")
        self.execute("PRAGMA fullfsync = ON")

    def _close_cursors(self) -> None:
        """A half-read query would keep its lock past the end of the transaction."""
        while self._cursors:
            with contextlib.suppress(KeyError, sqlite3.Error):
                self._cursors.pop().close()

    def _inode(self) -> tuple[int, int]:
        status = os.stat(self._url.database)
        return status.st_dev, status.st_ino

    def _run(
        self, statement: Statement, patience: float, *, committing: bool = False, called_off: Callable[[], bool] = bool
    ) -> Rows:
        deadline = time.monotonic() + patience
        while True:
            try:
                rows: Rows = self._cursor.execute(*statement).fetchall()
                return rows
            except sqlite3.Error as error:
                code = getattr(error, "sqlite_errorcode", 0)
                if code & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline or called_off():
                    raise self._failure(error, code, committing=committing) from error
            time.sleep(_BUSY_SECONDS if _is_green() else 0.0005)

    def _failure(self, error: sqlite3.Error, code: int, *, committing: bool) -> Exception:
        message = f"{self._url}: {error}"
        # A commit whose write failed is incomplete for good. One whose sync failed may yet be found on the disk.
        if committing and code & 0xFF == sqlite3.SQLITE_IOERR and code != sqlite3.SQLITE_IOERR_WRITE:
            self.close()
            return NoAnswerError(message)
        reason: Reason = "other"
        if code == sqlite3.SQLITE_CONSTRAINT_NOTNULL:
            reason = "null"
        elif code & 0xFF == sqlite3.SQLITE_BUSY:
            reason = "locked"
        elif str(error).startswith("no such table"):
            reason = "no-table"
        elif code & 0xFF in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM, sqlite3.SQLITE_AUTH):
            reason = "denied"
        elif code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            reason = "damaged"
        return RefusedError(message, reason, _CODES.get(code & 0xFF, codes.XA_RBROLLBACK))


def _connect(url: DatabaseUrl, timeout: float) -> sqlite3.Connection:
    def open_connection(**changes: Any) -> sqlite3.Connection:
        settings = {"timeout": timeout, "isolation_level": None, **changes, "check_same_thread": False}
        connection: sqlite3.Connection = sqlite3.connect(url.database, **settings)
        return connection

    raw = hook.connect(url, open_connection, sqlite3.Connection)
    if url.connect is not None:
        cursor = raw.cursor()
        cursor.row_factory = None
        if os.path.realpath(os.fsdecode(cursor.execute("PRAGMA database_list").fetchall()[0][2])) != url.database:
            raw.close()
            raise UsageError(f"the connect hook of {url} opened another file")
    _settle(raw)
    return raw


def _settle(raw: sqlite3.Connection) -> None:
    """Keep what the application ran to set the connection up, and take back the settings that we rely on."""
    if getattr(raw, "autocommit", None) is False:
        raw.autocommit = True  # type: ignore[attr-defined,unused-ignore]
    raw.commit()
    raw.isolation_level = None
    raw.execute(f"PRAGMA busy_timeout = {0 if _is_green() else round(1000 * _BUSY_SECONDS)}").close()


def _is_green() -> bool:
    """SQLite's own wait would then stop every greenlet, the one that has the lock too."""
    return getattr(time.sleep, "__module__", "time").startswith("gevent")
