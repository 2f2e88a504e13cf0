"""The system's MariaDB."""

import contextlib
import getpass
import os
import signal

import pymysql
import pytest

from pyxams.testing.ports import HOST
from tests.support import programs
from tests.support.databases import Database, Server
from tests.support.waiting import wait_for


class MariaDB(Server):
    scheme = "mysql+pymysql"
    user = "root"
    quit_signal = signal.SIGKILL

    def __init__(self):
        self._program = programs.system("mariadbd")
        if not self._program:
            pytest.skip("needs MariaDB: apt install mariadb-server")
        super().__init__()
        self._options = [
            "--no-defaults",
            f"--datadir={self.folder / 'data'}",
            f"--tmpdir={self.folder}",
            "--innodb-log-file-size=16M",
            *([f"--user={getpass.getuser()}"] if os.geteuid() == 0 else []),
        ]
        self._initialise(
            ["mariadb-install-db", *self._options, "--auth-root-authentication-method=normal", "--skip-test-db"]
        )

    def _command(self):
        addresses = [f"--bind-address={HOST}", f"--port={self.port}", f"--socket={self.folder / 'socket'}"]
        return [self._program, *self._options, *addresses, "--character-set-server=utf8mb4"]

    def connect(self, name):
        # Without ssl_disabled the driver loads the system's certificates for every connection.
        return pymysql.connect(
            host=HOST,
            port=self.port,
            user=self.user,
            database=name,
            autocommit=True,
            read_timeout=120,
            ssl_disabled=True,
        )

    def prepared(self, database):
        rows = database.query("xa recover format='SQL'")
        return [row[3].decode() if isinstance(row[3], bytes) else row[3] for row in rows]

    def _roll_back_leftovers(self, database):
        everywhere = Database(self, None)
        listing = "select id from information_schema.processlist where db = %s"
        for (connection,) in everywhere.query(listing, [database.name]):
            with contextlib.suppress(pymysql.OperationalError):
                everywhere.query(f"kill {connection}")
        wait_for(lambda: not everywhere.query(listing, [database.name]))
        for xid in everywhere.prepared():
            # It refuses a branch that a live connection of another database owns, and one that only read.
            with contextlib.suppress(pymysql.MySQLError):
                everywhere.query(f"xa rollback {xid}")
