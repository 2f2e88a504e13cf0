"""The link for Django's connection to PostgreSQL, apart so that a project on SQLite needs no psycopg."""

from typing import Any

from pyxams.databases.postgresql import PostgresLink
from pyxams.xa.xid import Xid


class BorrowedPostgresql(PostgresLink):
    owner: Any
    # The connection goes back to Django, which must find it idle.
    overlaps = False

    def begin(self, xid: Xid, patience: float) -> None:
        self.owner.open_block()
        super().begin(xid, patience)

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
