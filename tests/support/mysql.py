"""MySQL itself, from conda-forge or the system."""

import getpass
import os
import subprocess

import pytest

from tests.support import programs
from tests.support.databases import Server
from tests.support.mariadb import MariaDB


class MySQL(MariaDB):
    def __init__(self):
        # On Debian, mysqld is MariaDB.
        found = filter(None, (programs.conda("mysql", "mysqld"), programs.system("mysqld")))
        self._program = next((each for each in found if b"MariaDB" not in subprocess.check_output([each, "-V"])), None)
        if not self._program:
            pytest.skip("needs MySQL: make servers, which takes conda-forge's mysql-server with micromamba")
        Server.__init__(self)
        self._options = [
            "--no-defaults",
            f"--datadir={self.folder / 'data'}",
            f"--tmpdir={self.folder}",
            "--mysqlx=OFF",
            "--secure-file-priv=NULL",
            *([f"--user={getpass.getuser()}"] if os.geteuid() == 0 else []),
        ]
        self._initialise([self._program, *self._options, "--initialize-insecure"])

    def prepared(self, database):
        rows = database.query("xa recover convert xid")
        return [f"X'{data[2 : 2 + 2 * cut]}',X'{data[2 + 2 * cut :]}',{number}" for number, cut, _, data in rows]
