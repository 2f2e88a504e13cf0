"""Real database servers in temporary folders, run as root or not."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import psutil
import psycopg
import pymysql

from pyxams.testing.ports import HOST, Reservation
from tests.support.waiting import wait_for


@dataclass(frozen=True)
class Database:
    server: "Server"
    name: str

    @property
    def url(self):
        return f"{self.server.scheme}://{self.server.user}@{HOST}:{self.server.port}/{self.name}"

    def connect(self):
        """A new driver connection in autocommit mode."""
        return self.server.connect(self.name)

    def query(self, sql, params=None):
        """Run one statement on a connection of its own, and return its rows as a list of tuples."""
        with self.connect() as connection:
            return _execute(connection, sql, params)

    def prepared(self):
        """The ids of the prepared transactions, in the server's own spelling. MySQL lists those of all databases."""
        return self.server.prepared(self)


def _execute(connection, sql, params=None):
    with connection.cursor() as cursor:
        cursor.execute(sql, params)
        return list(cursor.fetchall()) if cursor.description else []


class Server:
    """What the servers share: a folder, a port, and a process that ends with this one."""

    def __init__(self, *, privileged=True):
        # Not under pytest's own folder, which an unprivileged server could not enter.
        self.folder = Path(tempfile.mkdtemp(prefix="pyxams-database-"))
        self.log = self.folder / "server.log"
        self._reservation = Reservation()
        self.port = self._reservation.port
        self._process = self._guard = None
        self._run_as = {}
        if not privileged and os.geteuid() == 0:
            shutil.chown(self.folder, "nobody")
            self._run_as = {"user": "nobody", "extra_groups": []}

    @property
    def pid(self):
        return self._process.pid if self._process and self._process.poll() is None else None

    def _launch(self, command):
        with self.log.open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            return subprocess.Popen(command, cwd=self.folder, start_new_session=True, **streams, **self._run_as)

    def _initialise(self, command):
        assert self._launch(command).wait(120) == 0, self.log.read_text()

    def start(self):
        if self.pid:
            return
        self.kill()
        self._process = self._launch(self._command())
        # The read returns when this process dies, however it dies.
        script = f'read line; kill -{self.quit_signal.name[3:]} "$1"; sleep 1; rm -rf "$2"'
        arguments = ["sh", "-c", script, "guard", str(self._process.pid), self.folder]
        self._guard = subprocess.Popen(arguments, stdin=subprocess.PIPE, start_new_session=True)
        wait_for(self._is_up, 120)

    def _is_up(self):
        assert self.pid, self.log.read_text()[-3000:]
        return self._accepts()

    def _accepts(self):
        try:
            self.connect(None).close()
        except (psycopg.OperationalError, pymysql.OperationalError):
            return False
        return True

    def kill(self):
        """SIGKILL the server and all its processes."""
        if self._guard:
            self._guard.kill()
            self._guard.communicate()
            self._guard = None
        if self.pid:
            # Stopped first, so that it forks no more.
            self._process.send_signal(signal.SIGSTOP)
            children = psutil.Process(self._process.pid).children(recursive=True)
            for process in (*children, self._process):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            self._process.wait()
            wait_for(lambda: all(map(has_ended, children)))

    def restart(self):
        self.kill()
        self.start()

    def revive(self):
        """Undo whatever a test did to the process."""
        if self.pid:
            self._process.send_signal(signal.SIGCONT)
        if not (self.pid and self._accepts()):
            self.restart()

    def close(self):
        if self.pid:
            self._process.send_signal(self.quit_signal)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(10)
        self.kill()
        self._reservation.release()
        shutil.rmtree(self.folder, ignore_errors=True)

    @contextlib.contextmanager
    def database(self, name):
        self.revive()
        Database(self, None).query(f"create database {name}")
        database = Database(self, name)
        try:
            yield database
        finally:
            # A branch left prepared would hold its locks, and show in the next test's recovery.
            self.revive()
            self._roll_back_leftovers(database)


def has_ended(process):
    """Whether a `psutil.Process` is dead. An orphan may stay a zombie where init does not reap."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
