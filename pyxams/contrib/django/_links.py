"""Django's own connection as a branch's link: Django begins the transaction, and the manager ends it."""

import contextlib
from typing import Any

from django import db

from pyxams.databases.database import Database
from pyxams.databases.link import DatabaseLink, RefusedError
from pyxams.databases.sqlite import SqliteLink
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError
from pyxams.xa.xid import Xid


class Borrowed(Database):
    """Serves one transaction. `block` is Django's outermost atomic block, from the moment that it is entered."""

    def __init__(self, url: DatabaseUrl, timeout: float, connection: Any) -> None:
        super().__init__(url, timeout=timeout)
        self.connection = connection
        self.block: Any = None
        self.link: DatabaseLink | None = None

    def take(self, patience: float | None = None) -> DatabaseLink:
        self.end()
        try:
            return self._borrow()
        except ConnectionLostError:
            # A connection that was kept open may have died since.
            return self._borrow()

    def give_back(self, link: DatabaseLink) -> None:
        """It stays Django's."""

    def open_block(self) -> None:
        block = db.transaction.atomic(self.connection.alias)
        try:
            block.__enter__()
        except db.Error as error:
            raise RefusedError(f"{self.url}: {error}") from error
        self.block = block

    def end(self) -> None:
        """Tell Django that its block is over. Whatever the manager has not committed by now rolls back."""
        link, block, self.link, self.block = self.link, self.block, None, None
        connection = self.connection
        is_spoilt = link is not None and (not link.is_reusable() or link.has_hung_up())
        if link is not None and is_spoilt and (link.closed or self.url.kind != "sqlite"):
            with contextlib.suppress(db.Error):
                connection.close()
        if link is not None:
            link.closed = True
        if block is not None:
            del connection.savepoint_ids[:], connection.atomic_blocks[1:]
            connection.needs_rollback = True
            block.__exit__(None, None, None)

    def _borrow(self) -> DatabaseLink:
        connection = self.connection
        try:
            connection.close_if_health_check_failed()
            connection.ensure_connection()
            kind = _BorrowedSqlite if self.url.kind == "sqlite" else _postgresql()
            self.link = link = kind(self.url, self.timeout, private=False, raw=connection.connection)
        except (db.Error, ConnectionLostError) as error:
            with contextlib.suppress(db.Error):
                connection.close()
            raise ConnectionLostError(f"cannot use Django's connection to {self.url}: {error}") from error
        link.owner = self
        return link


class _BorrowedSqlite(SqliteLink):
    owner: Borrowed

    def begin(self, xid: Xid, patience: float) -> None:
        # Markers are cleared from another connection, so a lock that is taken only at the first write may be refused.
        connection = self.owner.connection
        before = connection.transaction_mode
        connection.transaction_mode = "EXCLUSIVE" if before == "EXCLUSIVE" else "IMMEDIATE"
        try:
            self.owner.open_block()
        finally:
            connection.transaction_mode = before
        self.execute("SAVEPOINT pyxams_branch")

    def has_failed(self) -> bool:
        return bool(self.owner.connection.needs_rollback)

    def is_open(self) -> bool:
        return not self.owner.connection.closed_in_transaction and super().is_open()

    def is_reusable(self) -> bool:
        return self.owner.connection.closed_in_transaction or super().is_reusable()


def _postgresql() -> Any:
    from pyxams.contrib.django._postgresql import BorrowedPostgresql

    return BorrowedPostgresql
