"""A lock that an incarnation holds for as long as its process lives, so that its death is seen at once.

Only speed rests on this. An incarnation wrongly taken for dead is fenced, and its transactions roll back.
A pooler lends no session to hold a lock in. There a death is seen at once on the same machine, and elsewhere when the
lease ends.
"""

import contextlib
import os
import re
import sqlite3
from collections.abc import Collection, Mapping
from pathlib import Path

from pyxams.databases.link import DatabaseLink
from pyxams.errors import StorageError
from pyxams.manager.log.ledger import Ledger, Member

_UNLOCKED = re.compile(r"pid ([0-9]{1,9}), by lease \((.*)\)\Z")


class FilePresence:
    """An empty SQLite file beside the log for each incarnation: SQLite locks files alike on every system."""

    def __init__(self, ledger: Ledger) -> None:
        self._folder = Path(f"{ledger.url.database}-alive")
        self._held: dict[str, sqlite3.Connection] = {}

    def remark(self, incarnation: str) -> str:
        return ""

    def hold(self, incarnation: str) -> None:
        if incarnation in self._held:
            return
        try:
            self._folder.mkdir(exist_ok=True)
            lock = sqlite3.connect(self._folder / incarnation, isolation_level=None, check_same_thread=False)
            self._held[incarnation] = lock
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:
            self.drop([incarnation])
            raise StorageError(f"cannot lock a file in {self._folder}: {error}") from error

    def absent(self, members: Mapping[str, Member]) -> set[str]:
        return {each for each in members if not self._is_locked(self._folder / each)}

    def drop(self, incarnations: Collection[str]) -> None:
        for incarnation in incarnations:
            if lock := self._held.pop(incarnation, None):
                lock.close()
            if incarnation.isalnum():
                with contextlib.suppress(OSError):
                    os.unlink(self._folder / incarnation)

    def _is_locked(self, path: Path) -> bool:
        try:
            with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", timeout=0, uri=True)) as probe:
                probe.execute("PRAGMA schema_version")
        except sqlite3.Error:
            # A file that we may not read leaves the question to the lease.
            return path.exists()
        return False


class ServerPresence:
    """An advisory lock of PostgreSQL, on a connection that does nothing else."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._held: dict[str, DatabaseLink] = {}
        self._unlocked: set[str] = set()

    def remark(self, incarnation: str) -> str:
        """What follows the pid in its row, so that others look for no lock."""
        return f", by lease ({_machine()})" if incarnation in self._unlocked else ""

    def hold(self, incarnation: str) -> None:
        held = self._held.get(incarnation)
        if incarnation in self._unlocked or (held is not None and held.is_reusable() and not held.has_hung_up()):
            return
        self.drop([incarnation])
        link = self._ledger.database.connect()
        try:
            if link.pooled:
                self._unlocked.add(incarnation)
            elif link.transact([(f"SELECT pg_try_advisory_lock({_key(incarnation)})", ())])[0][0][0] == "t":
                # From PostgreSQL 14 on, a server may end sessions that are idle.
                link.execute("SELECT set_config(name, '0', false) FROM pg_settings WHERE name = 'idle_session_timeout'")
                self._held[incarnation] = link
        finally:
            if incarnation not in self._held:
                link.close()

    def absent(self, members: Mapping[str, Member]) -> set[str]:
        remarks = {key: _UNLOCKED.search(member.process) for key, member in members.items()}
        locking = [key for key, remark in remarks.items() if remark is None]
        probes = [(f"SELECT pg_try_advisory_xact_lock_shared({_key(each)})", ()) for each in locking]
        answers = self._ledger.repeatable(probes)
        gone = {key for key, remark in remarks.items() if remark and _has_died(int(remark[1]), remark[2])}
        return gone | {each for each, rows in zip(locking, answers, strict=True) if rows[0][0] == "t"}

    def drop(self, incarnations: Collection[str]) -> None:
        self._unlocked.difference_update(incarnations)
        for incarnation in incarnations:
            if link := self._held.pop(incarnation, None):
                link.close()


def _machine() -> str:
    """Equal for processes that can see each other's pids. Empty where that is not known."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()}/{os.stat('/proc/self/ns/pid').st_ino}"
    except OSError:
        return ""


def _has_died(pid: int, machine: str) -> bool:
    if machine and machine == _machine():
        try:
            os.kill(pid, 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False


def _key(incarnation: str) -> int:
    return int(incarnation, 16) >> 1
