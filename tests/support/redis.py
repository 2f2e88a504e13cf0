"""The system's Redis, as a result backend for Celery and as a peer in the benchmark."""

import signal

import pytest
import redis

from pyxams.testing.ports import HOST
from tests.support import programs
from tests.support.databases import Server


class Redis(Server):
    quit_signal = signal.SIGKILL

    def __init__(self, **settings):
        if not (program := programs.system("redis-server")):
            pytest.skip("needs Redis: apt install redis-server")
        super().__init__()
        self._program, self._settings = program, {"port": self.port, "bind": HOST, "save": "", **settings}
        self.url = f"redis://{HOST}:{self.port}"

    def client(self):
        return redis.Redis(HOST, self.port, socket_timeout=30, retry=None)

    def _command(self):
        return [self._program, *(str(word) for name, value in self._settings.items() for word in (f"--{name}", value))]

    def _accepts(self):
        try:
            with self.client() as client:
                return client.ping()
        except redis.ConnectionError:
            return False
