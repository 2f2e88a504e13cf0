"""The local journal: each prepared branch whole, so that a record that vanishes from the broker is noticed.

An entry is `preparing` before the broker's COMMIT leaves, `prepared` after its receipt, and `completing` before the
COMMIT that consumes the record leaves, and is synced by then. So only a `prepared` entry with no record is a hazard,
and no crash or power cut makes one. The processes of one machine may share the file.
"""

import contextlib
import os
import sqlite3
import threading
import time
import weakref
from dataclasses import dataclass

from pyxams.errors import StorageError
from pyxams.transports.stomp.record import Summary
from pyxams.xa.xid import Xid

VERSION = 1
PREPARING = "preparing"
COMPLETING = "completing"

_APPLICATION_ID = 0x70786A6E
_BUSY_SECONDS = 10.0
_SCHEMA = (
    "create table journal (id text not null)",
    "create table contents (number integer primary key, data blob not null)",
    """create table branches (
        xid text, id text, state text not null, created real not null, sends integer not null,
        receives integer not null, name text not null, slot text not null, store text not null,
        address text not null, contents integer not null, primary key (xid, id)
    ) without rowid""",
    "insert into journal values (lower(hex(randomblob(16))))",
    f"pragma application_id = {_APPLICATION_ID}",
    f"pragma user_version = {VERSION}",
)
# This connection's own, so the file's format has no part in it.
_CASCADE = """create temp trigger cascade_contents after delete on main.branches
    begin delete from contents where number = old.contents; end"""
_sync = getattr(os, "fdatasync", os.fsync)
_journals: "weakref.WeakSet[Journal]" = weakref.WeakSet()


@dataclass(frozen=True, slots=True, kw_only=True)
class Place:
    """Where a record lives."""

    name: str
    slot: str
    store: str
    address: str


@dataclass(frozen=True, slots=True)
class JournalEntry:
    summary: Summary
    place: Place


def default_directory() -> str:
    import platformdirs

    return platformdirs.user_state_dir("pyxams", appauthor=False)


def default_path(name: str) -> str:
    return os.path.join(default_directory(), f"{name}.journal")


class _Naming:
    """Names the file in what goes wrong. It takes no lock, since an interrupt can keep an `__exit__` from running."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and isinstance(error, sqlite3.Error | OSError | ValueError):
            raise StorageError(f"cannot use the journal {self._path}: {error}") from error


class Journal:
    """The file is made by the first branch that is added; until then the journal is empty."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._naming = _Naming(path)
        self._db: sqlite3.Connection | None = None
        self._wal = -1
        self._id = ""
        _journals.add(self)

    def identity(self, *, create: bool = False) -> str:
        """Random, and new if the file is deleted. Empty if there is no file."""
        if self._id:
            return self._id
        with self._lock, self._naming:
            self._connection(create=create)
            return self._id

    def add(self, entry: JournalEntry, data: bytes) -> None:
        summary, place = entry.summary, entry.place
        with self._lock, self._naming:
            db = self._connection(create=True)
            assert db is not None
            with db:
                db.execute("begin immediate")
                number = db.execute("insert into contents (data) values (?)", (data,)).lastrowid
                counts = (summary.created, summary.sends, summary.receives)
                where = (place.name, place.slot, place.store, place.address)
                row = (str(summary.xid), summary.id, PREPARING, *counts, *where, number)
                db.execute("insert into branches values (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def sync(self) -> None:
        """Apart from the write, so that the entry exists before the broker's commit and syncs alongside it."""
        with self._lock, self._naming:
            if self._connection() is not None:
                _sync(self._wal)

    def mark(self, summary: Summary, state: str, *, only_from: str | None = None) -> bool:
        query = "update branches set state = ? where xid = ? and id = ? and state = coalesce(?, state)"
        with self._lock, self._naming:
            db = self._connection()
            return db is not None and db.execute(query, (state, str(summary.xid), summary.id, only_from)).rowcount > 0

    def drop(self, summary: Summary) -> None:
        with self._lock, self._naming:
            if (db := self._connection()) is not None:
                db.execute("delete from branches where xid = ? and id = ?", (str(summary.xid), summary.id))

    def has(self, xid: Xid) -> bool:
        with self._lock, self._naming:
            db = self._connection()
            return db is not None and bool(db.execute("select 1 from branches where xid = ?", (str(xid),)).fetchall())

    def entries(self, xid: Xid | None = None) -> list[JournalEntry]:
        query = "select xid, id, state, created, sends, receives, name, slot, store, address from branches"
        with self._lock, self._naming:
            if (db := self._connection()) is None:
                return []
            rows = db.execute(query) if xid is None else db.execute(query + " where xid = ?", (str(xid),))
            return [
                JournalEntry(
                    Summary(
                        xid=Xid.parse(text),
                        id=id,
                        state=state,
                        journal=self._id,
                        created=created,
                        sends=sends,
                        receives=receives,
                    ),
                    Place(name=name, slot=slot, store=store, address=address),
                )
                for text, id, state, created, sends, receives, name, slot, store, address in rows.fetchall()
            ]

    def data(self, summary: Summary) -> bytes:
        query = "select data from branches join contents on number = contents where xid = ? and id = ?"
        with self._lock, self._naming:
            db = self._connection()
            rows = [] if db is None else db.execute(query, (str(summary.xid), summary.id)).fetchall()
        return bytes(rows[0][0]) if rows else b""

    def close(self) -> None:
        with self._lock:
            db, wal, self._db, self._wal, self._id = self._db, self._wal, None, -1, ""
            if db is not None:
                with contextlib.suppress(sqlite3.Error):
                    db.close()
            if wal >= 0:
                os.close(wal)

    def before_fork(self) -> None:
        self._lock.acquire()

    def after_fork(self, *, child: bool) -> None:
        if child:
            # While an inherited handle is open, SQLite believes that the child holds its parent's locks.
            self._lock = threading.RLock()
            self.close()
        else:
            self._lock.release()

    def _connection(self, *, create: bool = False) -> sqlite3.Connection | None:
        if self._db is None and (create or os.path.exists(self.path)):
            self._open()
        return self._db

    def _open(self) -> None:
        os.makedirs(os.path.dirname(self.path), mode=0o700, exist_ok=True)
        # Only when new: closing any descriptor of the file would drop the locks that SQLite holds on it.
        with _creating, contextlib.suppress(FileExistsError):
            os.close(os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        self._db = db = sqlite3.connect(self.path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        try:
            self._set_up(db)
            self._wal = os.open(os.path.realpath(self.path) + "-wal", os.O_RDWR)
        except BaseException:
            self.close()
            raise

    def _set_up(self, db: sqlite3.Connection) -> None:
        fresh = self._is_fresh(db)
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                db.execute("pragma journal_mode = wal")
                break
            except sqlite3.OperationalError as error:
                # SQLite does not wait for this lock.
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        if fresh:
            with db:
                db.execute("begin immediate")
                for statement in _SCHEMA if self._is_fresh(db) else ():
                    db.execute(statement)
        db.execute("pragma synchronous = normal")
        db.execute("pragma journal_size_limit = 8388608")
        db.execute("pragma temp_store = memory")
        db.execute(_CASCADE)
        [(self._id,)] = db.execute("select id from journal").fetchall()

    def _is_fresh(self, db: sqlite3.Connection) -> bool:
        query = "select *, (select count(*) from sqlite_master) from pragma_application_id, pragma_user_version"
        [(application, version, tables)] = db.execute(query).fetchall()
        if tables and application != _APPLICATION_ID:
            raise StorageError(f"{self.path} is a database, but not a pyxams journal")
        if version > VERSION:
            raise StorageError(
                f"the journal {self.path} has format version {version}, and this pyxams reads {VERSION}; upgrade pyxams"
            )
        return not tables


_creating = threading.Lock()
_held_over_fork: list[Journal] = []


def _before_fork() -> None:
    _held_over_fork[:] = _journals
    for journal in _held_over_fork:
        journal.before_fork()


def _after_fork(*, child: bool) -> None:
    while _held_over_fork:
        _held_over_fork.pop().after_fork(child=child)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(child=False),
        after_in_child=lambda: _after_fork(child=True),
    )
