"""The system's PgBouncer, in transaction mode."""

import signal

import psycopg
import pytest

from pyxams.testing.ports import HOST
from tests.support import programs
from tests.support.databases import Server


class PgBouncer(Server):
    """Pools one database. `settings` are those of pgbouncer.ini."""

    quit_signal = signal.SIGKILL

    def __init__(self, database, **settings):
        self._program = programs.system("pgbouncer")
        if not self._program:
            pytest.skip("needs PgBouncer: apt install pgbouncer")
        super().__init__(privileged=False)
        self._settings = {
            "listen_addr": HOST,
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "any",
            "admin_users": "postgres",
            "pool_mode": "transaction",
            "max_client_conn": 300,
            "server_login_retry": 0.2,
            **settings,
        }
        self._name = database.name
        self.url = f"postgresql://postgres@{HOST}:{self.port}/{self._name}"
        self._configure(database.server)

    def connect(self, name):
        address = {"host": HOST, "port": self.port, "user": "postgres", "dbname": name or "pgbouncer"}
        return psycopg.connect(**address, autocommit=True, connect_timeout=30, prepare_threshold=None)

    def lead_to(self, server):
        """Send later transactions to another server, while the clients stay connected."""
        self._configure(server)
        with self.connect(None) as console:
            for command in ("RELOAD", "WAIT_CLOSE"):
                console.execute(command)

    def _configure(self, server):
        lines = ["[databases]", f"{self._name} = host={HOST} port={server.port} user={server.user}", "[pgbouncer]"]
        lines += [f"{name} = {value}" for name, value in self._settings.items()]
        (self.folder / "pgbouncer.ini").write_text("\n".join([*lines, ""]))

    def _command(self):
        return [self._program, "pgbouncer.ini"]
