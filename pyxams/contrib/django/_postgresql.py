"""The link for Django's connection to PostgreSQL, apart so that a project on SQLite needs no psycopg."""

from typing import Any

import psycopg

from pyxams.databases.link import NoAnswerError
from pyxams.databases.postgresql import PostgresLink
from pyxams.xa.xid import Xid


class Postgresql(PostgresLink):
    owner: Any
    # The connection goes back to Django, which must find it idle.
    overlaps = False

    def begin(self, xid: Xid, patience: float) -> None:
        self.owner.open_block()
        try:
            # Through psycopg, which first sends BEGIN with the isolation level in Django's settings.
            self.raw.execute(self._new_mark(), prepare=False)
        except psycopg.Error as error:
            raise NoAnswerError(f"lost the connection to {self._url}: {error}") from None

    def has_failed(self) -> bool:
        return bool(self.owner.connection.needs_rollback) or super().has_failed()

    def is_open(self) -> bool:
        # With a pool, a connection that Django has closed may already be another thread's.
        if self.owner.connection.connection is not self.raw:
            self.closed = True
        return super().is_open()

    def interrupt(self) -> None:
        self.is_open()
        super().interrupt()

    def is_reusable(self) -> bool:
        self.is_open()
        return super().is_reusable()
