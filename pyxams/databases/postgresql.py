"""PostgreSQL through psycopg 3."""

import binascii
import contextlib
import itertools
import threading
import time
import weakref
from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from typing import Any

import psycopg
from psycopg import pq

from pyxams.databases.libpq import Line, Results, ServerError, bind, literal
from pyxams.databases.link import ENDED_EARLY, Link, NoAnswerError, RefusedError, Rows, Statement
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, UsageError
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid

_IDLE, _ACTIVE = pq.TransactionStatus.IDLE, pq.TransactionStatus.ACTIVE
_IN_TRANSACTION, _FAILED = pq.TransactionStatus.INTRANS, pq.TransactionStatus.INERROR
_CAN_PIPELINE = psycopg.Pipeline.is_supported()
# A transaction's now() is when it began, so one that was begun ahead serves only for this long.
_FRESH = 0.02

_marks = itertools.count(1)

_DESCRIBE = """SELECT system_identifier, current_setting('max_prepared_transactions'), pg_is_in_recovery(),
    (SELECT oid FROM pg_database WHERE datname = current_database()), current_setting('role')
    FROM pg_control_system()"""
_SYNCED = "SELECT set_config('synchronous_commit', 'local', {}) WHERE current_setting('synchronous_commit') = 'off'"
_OWN_SESSION = f"SET default_transaction_isolation = 'read committed'; {_SYNCED.format('false')}"
# SET LOCAL lasts as long as its transaction. In any other this divides by zero, and the rest is not run.
_SAME_TRANSACTION = "SELECT 1 / (current_setting('pyxams.branch') = '{}')::int, pg_current_xact_id_if_assigned()"


def gid(xid: Xid) -> str:
    """The spelling of pgjdbc and psycopg."""
    return f"{xid.format_id}_{b64encode(xid.gtrid).decode()}_{b64encode(xid.bqual).decode()}"


def xid_of(text: str) -> Xid | None:
    try:
        format_id, gtrid, bqual = text.split("_")
        xid = Xid(int(format_id), b64decode(gtrid), b64decode(bqual))
    except (ValueError, binascii.Error):
        return None
    return xid if gid(xid) == text else None


class PostgresLink(Link):
    overlaps = True

    def __init__(self, url: DatabaseUrl, timeout: float, *, private: bool, raw: Any = None) -> None:
        """`raw` is a connection to use in place of a new one."""
        self._url = url
        self._timeout = timeout
        given = {"host": url.host, "port": url.port, "user": url.user, "password": url.password, "dbname": url.database}
        settings = {"connect_timeout": max(2, min(10, round(timeout))), **{k: v for k, v in given.items() if v}}
        try:
            self.raw = raw or psycopg.connect(psycopg.conninfo.make_conninfo("", **{**settings, **url.options}))
        except psycopg.ProgrammingError as error:
            raise UsageError(f"the URL of {url} has a wrong option: {str(error).strip()}") from None
        except psycopg.Error as error:
            raise ConnectionLostError(f"cannot connect to {url}: {' '.join(str(error).split())}") from None
        super().__init__()
        self._pg: pq.abc.PGconn = self.raw.pgconn
        self._line = Line(self.raw, url, timeout, self.close)
        self._cursors: weakref.WeakSet[psycopg.ServerCursor[Any]] = weakref.WeakSet()
        # The value of pyxams.branch in the open transaction, and in no other on this connection.
        self._mark = ""
        self._ahead_since = 0.0
        try:
            described = self.execute(f"{_OWN_SESSION}; {_DESCRIBE}" if private else _DESCRIBE)
        except (NoAnswerError, RefusedError) as error:
            self.close()
            raise ConnectionLostError(f"cannot connect to {url}: {error}") from None
        system, slots, standby, database, role = described[0]
        self.identity = f"postgresql:{system}:{database}"
        # A role that the application took may not write a marker, and would own the prepared branch, which we could
        # then never finish. Its deferred triggers run first, so that they do not get our rights.
        self._own_role = f"SET CONSTRAINTS ALL IMMEDIATE; SET role = {literal(role)}"
        # A standby only reads, so it can always vote.
        self._standby = standby == "t"
        self.can_prepare = int(slots) > 0 or self._standby

    def execute(self, sql: str) -> Rows:
        return self._line.rows(self._exchange(sql)[-1])

    def is_reusable(self) -> bool:
        expected = _IDLE if self.ahead_for is None else _IN_TRANSACTION
        # An idle server says nothing, unless it is hanging up.
        return not self.closed and self._pg.transaction_status == expected and not self._line.readable(0)

    def begin(self, xid: Xid, patience: float) -> None:
        if self.ahead_for == threading.get_ident() and time.monotonic() - self._ahead_since < _FRESH:
            self.ahead_for = None
        else:
            self._exchange(f"BEGIN; {self._new_mark()}")

    def fall_back(self) -> None:
        if self.ahead_for is not None:
            self.ahead_for = None
            self._line.exchange("ROLLBACK")

    def is_open(self) -> bool:
        return not self.closed and self._pg.transaction_status in (_IN_TRANSACTION, _FAILED, _ACTIVE)

    def has_failed(self) -> bool:
        return not self.closed and self._pg.transaction_status == _FAILED

    def commit(self, xid: Xid, statements: Sequence[Statement] = (), *, ahead: bool = False) -> None:
        # One request, so a paused process never holds the locks that the statements take.
        ours = [self._own_role, *map(bind, statements)] if statements else []
        self._conclude([_SYNCED.format("true"), *ours, "COMMIT"], ahead=ahead)

    def rollback(self, xid: Xid) -> None:
        self._close_cursors()
        if self._pg.transaction_status != _IDLE:
            self._exchange("ROLLBACK")

    def prepare(self, xid: Xid, meanwhile: Callable[[], None] | None = None) -> str | None:
        name = gid(xid)
        # In a failed transaction PREPARE would roll back and report success. The check before it fails there.
        sql = ["COMMIT"] if self._standby else [self._own_role, f"PREPARE TRANSACTION '{name}'"]
        number = self._conclude(sql, meanwhile)
        if number is None and not self._standby:
            # It wrote no row. It was prepared all the same, since that refuses a NOTIFY or a write to a foreign
            # table, which a plain commit would let out before the decision.
            self._exchange(f"COMMIT PREPARED '{name}'")
        return number

    def finish(self, xid: Xid, *, commit: bool, ahead: bool = False) -> None:
        sql = f"{'COMMIT' if commit else 'ROLLBACK'} PREPARED '{gid(xid)}'"
        try:
            if ahead and _CAN_PIPELINE:
                self._run_ahead([sql, "BEGIN", self._new_mark()])
            else:
                self._exchange(sql)
        except ServerError as error:
            if error.state == "42501":
                # A role was left set on this connection. The next try gets another.
                self.close()
            # 0A000: the branch is in another database of the cluster. 55000: someone else is finishing it.
            known = {"42704": codes.XAER_NOTA, "0A000": codes.XAER_NOTA, "55000": codes.XA_RETRY}
            raise XAError(known.get(error.state, codes.XAER_RMERR), f"branch {xid}: {error}") from error

    def prepared(self) -> dict[Xid, float | None]:
        rows = self.execute(
            "SELECT gid, extract(epoch FROM now() - prepared) FROM pg_prepared_xacts "
            "WHERE database = current_database()"
        )
        return {xid: float(age) for text, age in rows if (xid := xid_of(text))}

    def fate(self, evidence: str) -> bool | None:
        status = self.execute(f"SELECT pg_xact_status('{int(evidence)}')")[0][0]
        if status == "in progress":
            raise XAError(codes.XA_RETRY, f"transaction {evidence} of {self._url} is still in progress")
        return {"committed": True, "aborted": False}.get(status)

    def transact(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        # The statements of one request are one transaction.
        wait = round(1000 * (self._timeout / 2 if patience is None else patience))
        results = self._exchange("; ".join([f"SET LOCAL lock_timeout = {wait}", *map(bind, statements)]))
        return [self._line.rows(result) for result in results[1:]]

    def track(self, cursor: Any) -> None:
        if isinstance(cursor, psycopg.ServerCursor):
            self._cursors.add(cursor)

    def interrupt(self) -> None:
        if not self.closed and self._pg.transaction_status == _ACTIVE:
            # A server that waits for a lock does not notice a closed socket.
            with contextlib.suppress(psycopg.Error):
                self.raw.cancel_safe(timeout=2)
        self._hang_up()

    def fileno(self) -> int | None:
        return None if self.closed or self.raw.closed else self._line.socket

    def _new_mark(self) -> str:
        self._mark = f"b{next(_marks)}"
        return f"SET LOCAL pyxams.branch = '{self._mark}'"

    def _close_cursors(self) -> None:
        """On our side only. A later FETCH or CLOSE would run in whichever transaction has the connection by then."""
        while self._cursors:
            with contextlib.suppress(KeyError):
                psycopg.Cursor.close(self._cursors.pop())

    def _conclude(
        self, sql: list[str], meanwhile: Callable[[], None] | None = None, *, ahead: bool = False
    ) -> str | None:
        """Run `sql` if the transaction is the branch's. Gives its number, which it has only if it wrote."""
        self._close_cursors()
        if self._pg.transaction_status == _ACTIVE or self._pg.pipeline_status:
            self.close()
            raise RefusedError("a query, COPY or pipeline was still running")
        request = "; ".join([_SAME_TRANSACTION.format(self._mark), *sql])
        try:
            if ahead:
                results = self._run_ahead(f"{request}; BEGIN; {self._new_mark()}")
            else:
                results = self._exchange(request, meanwhile)
        except ServerError as error:
            if not error.before and error.state == "22012":
                raise RefusedError(ENDED_EARLY, code=codes.XA_RBPROTO) from None
            raise
        number = results[0].get_value(0, 1)
        return None if number is None else number.decode()

    def _run_ahead(self, request: str | list[str]) -> Results:
        """For a request that commits, and then begins the next transaction. That part may fail and do no harm."""
        sent = time.monotonic()
        try:
            results = self._exchange(request)
        except ServerError as error:
            if not any((result.command_status or b"").startswith(b"COMMIT") for result in error.before):
                raise
            self.close()
            return list(error.before)
        self.ahead_for, self._ahead_since = threading.get_ident(), sent
        return results

    def _exchange(self, request: str | list[str], meanwhile: Callable[[], None] | None = None) -> Results:
        if self.closed:
            raise NoAnswerError(f"the connection to {self._url} is closed")
        if self.ahead_for is not None:
            self.fall_back()
        return self._line.exchange(request, meanwhile)
