"""Our requests to PostgreSQL outside any branch, and the checks that they carry.

A pooler may give each transaction another session, and a failover another server. So every setting is local to its
transaction, and what an answer means is checked in the transaction that gives it.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import psycopg
from psycopg import pq

from pyxams.databases import pg_commits, pg_login
from pyxams.databases.deadlines import deadlines
from pyxams.databases.libpq import Line, Results, ServerError, bind, demand, literal
from pyxams.databases.link import DatabaseLink, Meanwhile, NoAnswerError, RefusedError, Rows, Statement
from pyxams.databases.pg_commits import LIFE, OWN_LEVEL
from pyxams.databases.url import DatabaseUrl
from pyxams.xa import codes

# Two columns, after which the commit waits for the disk and any synchronous standby, and says if that is cancelled.
SYNCED = (
    "set_config('client_min_messages', 'warning', true), set_config('synchronous_commit', "
    "CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true)"
)
OTHER_STORE, _STANDBY, _REPLACED = "another server", "a standby", "the server was replaced meanwhile"


class CheckedLink(DatabaseLink):
    driver = psycopg.Connection
    check = staticmethod(pg_login.check)

    def __init__(self, url: DatabaseUrl, timeout: float, raw: Any) -> None:
        self._url = url
        self._timeout = timeout
        self.raw = raw
        super().__init__()
        self._pg: pq.abc.PGconn = raw.pgconn
        self._line = Line(raw, url, timeout, self.close)
        # The server's life and its standbys, as the last `transact` found them.
        self._seen: Sequence[str] = ("0", "")
        self._describe()

    def confirm(self) -> None:
        if self.pooled:
            self._exchange(f"SELECT {self._same_store}")

    def configure(self, setup: Callable[[Any], object]) -> None:
        self.fall_back()
        with self._timed():
            setup(self.raw)
        pg_login.settle(self.raw, self._url, self._timeout)
        self._describe()

    def execute(self, sql: str, values: Sequence[str | float] = ()) -> Rows:
        return self._line.rows(self._exchange(bind((sql, values)) if values else sql)[-1])

    def fall_back(self) -> None:
        if self.ahead_for is not None:
            self.ahead_for = None
            self._line.exchange("ROLLBACK")

    def fate(self, evidence: str) -> bool | None:
        self.fall_back()
        with self._heeding_demands():
            committed, self._seen = pg_commits.fate(self._line, evidence, self._on_primary)
        self.await_standbys()
        return committed

    def blockers(self, session_id: int) -> list[int]:
        return [int(each) for (each,) in self.execute(f"SELECT unnest(pg_blocking_pids({session_id}))")]

    def find_commits(self) -> None:
        self.fall_back()
        self.commits = pg_commits.find_table(self._line, create=True)

    def prune_commits(self) -> None:
        self.fall_back()
        pg_commits.prune(self._line)

    def transact(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        # The statements of one request are one transaction. The first of the caller's may still set its level.
        wait = round(1000 * (self._timeout / 2 if patience is None else patience))
        request = [
            OWN_LEVEL,
            f"SET LOCAL lock_timeout = {wait}",
            *map(bind, statements),
            f"{self._on_primary}, {SYNCED}",
        ]
        results = self._exchange("; ".join(request))
        self._seen = self._line.rows(results[-1])[0]
        return [self._line.rows(result) for result in results[2:-1]]

    def await_standbys(self) -> None:
        if self._seen[1]:
            self._write_through(f"{LIFE} = {int(self._seen[0])}")

    def fileno(self) -> int | None:
        return None if self.closed or self.raw.closed else self._line.socket

    def _describe(self) -> None:
        self._server = server = pg_login.describe(self.raw, self._line, self._url)
        self.identity, self.can_prepare, self.pooled = server.identity, server.can_prepare, server.backend is None
        self.session_id = server.backend
        # A session never leaves its database, and its process is quicker to check.
        same = f"{pg_login.STORE} = '{self.identity}'" if self.pooled else f"pg_backend_pid() = {server.backend}"
        self._same_store = demand(same, OTHER_STORE)
        self._on_primary = (
            f"SELECT {LIFE}, current_setting('synchronous_standby_names'), {self._same_store}, "
            f"{demand('NOT pg_is_in_recovery()', _STANDBY)}"
        )
        # A role that the application took may not write a marker, and would own the prepared branch, which we could
        # then never finish. Its deferred triggers run first, so that they do not get our rights.
        scope = "LOCAL" if self.pooled else "SESSION"
        self._own_role = f"SET CONSTRAINTS ALL IMMEDIATE; SET {scope} role = {literal(server.role)}"

    def _write_through(self, condition: str) -> None:
        """Commit a record that means nothing. Once the standbys have it, they have all that came before."""
        write = f"SELECT {demand(condition, _REPLACED)}, pg_logical_emit_message(true, 'pyxams', '')"
        self._exchange(f"{OWN_LEVEL}; {self._on_primary}, {SYNCED}; {write}")

    def _exchange(self, request: str) -> Results:
        with self._heeding_demands():
            return self._send(request)

    def _send(self, request: str | list[str], meanwhile: Meanwhile = None) -> Results:
        if self.closed:
            raise NoAnswerError(f"the connection to {self._url} is closed")
        if self.ahead_for is not None:
            self.fall_back()
        return self._line.exchange(request, meanwhile)

    @contextlib.contextmanager
    def _heeding_demands(self) -> Iterator[None]:
        """In each case a new connection may do better."""
        try:
            yield
        except ServerError as error:
            if error.is_about(OTHER_STORE) or error.is_about(_REPLACED):
                self.close()
                raise NoAnswerError(f"{self._url} now leads to another server") from None
            if error.is_about(_STANDBY):
                self.close()
                raise RefusedError(f"{self._url} is a standby", "standby", codes.XA_RBTRANSIENT) from None
            if error.state == "25006":
                self.close()
            raise

    @contextlib.contextmanager
    def _through_psycopg(self) -> Iterator[None]:
        """For a statement of ours that the driver must see."""
        try:
            with self._timed():
                yield
        except psycopg.Error as error:
            if error.sqlstate and not self.raw.closed:
                raise RefusedError(f"{self._url}: {error}") from error
            self.close()
            raise NoAnswerError(f"lost the connection to {self._url}: {error}") from None

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        """psycopg's own waits have no timeout."""
        deadlines.set(self._line, time.monotonic() + self._timeout, self._hang_up)
        try:
            yield
        finally:
            deadlines.cancel(self._line)
