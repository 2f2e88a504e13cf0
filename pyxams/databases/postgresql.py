"""PostgreSQL through psycopg 3.

Our own statements go through psycopg's libpq layer: several share one round trip, and each wait has a timeout.
"""

import binascii
import contextlib
import time
import weakref
from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any

import psycopg
from psycopg import pq

from pyxams.databases.link import ENDED_EARLY, Link, NoAnswerError, Reason, RefusedError, Rows, Statement
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, UsageError
from pyxams.transports.polling import Poll, poller
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid

_IDLE, _ACTIVE = pq.TransactionStatus.IDLE, pq.TransactionStatus.ACTIVE
_IN_TRANSACTION, _FAILED = pq.TransactionStatus.INTRANS, pq.TransactionStatus.INERROR
_FATAL = pq.ExecStatus.FATAL_ERROR
_LONGEST = 86400.0
_REASONS: dict[str, Reason] = {"42P01": "no-table", "3F000": "no-table", "23502": "null", "55P03": "locked"}
_CODES = {"23": codes.XA_RBINTEGRITY, "40": codes.XA_RBDEADLOCK, "53": codes.XA_RBTRANSIENT}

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


def _bind(statement: Statement) -> str:
    sql, values = statement
    if not values:
        return sql
    parts = [""] * (2 * len(values) + 1)
    parts[::2], parts[1::2] = sql.rsplit("?", len(values)), map(_literal, values)
    return "".join(parts)


def _literal(value: str | float) -> str:
    if isinstance(value, str):
        return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'"
    return repr(value)


class _ServerError(RefusedError):
    state = ""
    # How many statements of the request came before the one that failed.
    position = 0


class PostgresLink(Link):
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
        self._socket = self._pg.socket
        self._encoding: str = self.raw.info.encoding
        self._cursors: weakref.WeakSet[psycopg.ServerCursor[Any]] = weakref.WeakSet()
        self._readable = poller(read=(self._socket,))
        self._named: tuple[Xid | None, str] = (None, "")
        try:
            described = self.execute(f"{_OWN_SESSION}; {_DESCRIBE}" if private else _DESCRIBE)
        except (NoAnswerError, RefusedError) as error:
            self.close()
            raise ConnectionLostError(f"cannot connect to {url}: {error}") from None
        system, slots, standby, database, role = described[0]
        self.identity = f"postgresql:{system}:{database}"
        # A role that the application took may not write a marker, and would own the prepared branch, which we could
        # then never finish. Its deferred triggers run first, so that they do not get our rights.
        self._own_role = f"SET CONSTRAINTS ALL IMMEDIATE; SET role = {_literal(role)}"
        # A standby only reads, so it can always vote.
        self._standby = standby == "t"
        self.can_prepare = int(slots) > 0 or self._standby

    def execute(self, sql: str) -> Rows:
        return self._rows(self._exchange(sql)[-1])

    def is_reusable(self) -> bool:
        # An idle server says nothing, unless it is hanging up.
        return not self.closed and self._pg.transaction_status == _IDLE and not self._readable(0)

    def begin(self, xid: Xid, patience: float) -> None:
        self._exchange(f"BEGIN; SET LOCAL pyxams.branch = '{self._gid(xid)}'")

    def is_open(self) -> bool:
        return not self.closed and self._pg.transaction_status in (_IN_TRANSACTION, _FAILED, _ACTIVE)

    def has_failed(self) -> bool:
        return not self.closed and self._pg.transaction_status == _FAILED

    def commit(self, xid: Xid, statements: Sequence[Statement] = ()) -> None:
        # One request, so a paused process never holds the locks that the statements take.
        ours = [self._own_role, *map(_bind, statements)] if statements else []
        self._conclude(xid, _SYNCED.format("true"), *ours, "COMMIT")

    def rollback(self, xid: Xid) -> None:
        self._close_cursors()
        if self._pg.transaction_status != _IDLE:
            self._exchange("ROLLBACK")

    def prepare(self, xid: Xid) -> str | None:
        # In a failed transaction PREPARE would roll back and report success. The check before it fails there.
        number = self._conclude(
            xid, "COMMIT" if self._standby else f"{self._own_role}; PREPARE TRANSACTION '{self._gid(xid)}'"
        )
        if number is None and not self._standby:
            # It wrote no row. It was prepared all the same, since that refuses a NOTIFY or a write to a foreign
            # table, which a plain commit would let out before the decision.
            self._exchange(f"COMMIT PREPARED '{self._gid(xid)}'")
        return number

    def finish(self, xid: Xid, *, commit: bool) -> None:
        try:
            self._exchange(f"{'COMMIT' if commit else 'ROLLBACK'} PREPARED '{self._gid(xid)}'")
        except _ServerError as error:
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
        results = self._exchange("; ".join([f"SET LOCAL lock_timeout = {wait}", *map(_bind, statements)]))
        return [self._rows(result) for result in results[1:]]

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
        return None if self.closed or self.raw.closed else self._socket

    def _gid(self, xid: Xid) -> str:
        if self._named[0] is not xid:
            self._named = (xid, gid(xid))
        return self._named[1]

    def _close_cursors(self) -> None:
        """On our side only. A later FETCH or CLOSE would run in whichever transaction has the connection by then."""
        while self._cursors:
            with contextlib.suppress(KeyError):
                psycopg.Cursor.close(self._cursors.pop())

    def _conclude(self, xid: Xid, *sql: str) -> str | None:
        """Run `sql` if the transaction is the branch's. Gives its number, which it has only if it wrote."""
        self._close_cursors()
        if self._pg.transaction_status == _ACTIVE or self._pg.pipeline_status:
            self.close()
            raise RefusedError("a query, COPY or pipeline was still running")
        try:
            check = self._exchange("; ".join([_SAME_TRANSACTION.format(self._gid(xid)), *sql]))[0]
        except _ServerError as error:
            if error.position == 0 and error.state == "22012":
                raise RefusedError(ENDED_EARLY, code=codes.XA_RBPROTO) from None
            raise
        number = check.get_value(0, 1)
        return None if number is None else number.decode()

    def _exchange(self, sql: str) -> list[pq.abc.PGresult]:
        if self.closed:
            raise NoAnswerError(f"the connection to {self._url} is closed")
        try:
            results = self._results(sql.encode(self._encoding))
        except (psycopg.Error, OSError) as error:
            self.close()
            raise NoAnswerError(f"lost the connection to {self._url}: {' '.join(str(error).split())}") from None
        except BaseException:
            self.close()
            raise
        for position, result in enumerate(results):
            if result.status == _FATAL:
                raise self._failure(result, position)
        return results

    def _results(self, request: bytes) -> list[pq.abc.PGresult]:
        pg, deadline = self._pg, time.monotonic() + self._timeout
        pg.send_query(request)
        while pg.flush():
            self._wait(poller(read=(self._socket,), write=(self._socket,)), deadline)
        results: list[pq.abc.PGresult] = []
        while True:
            while pg.is_busy():
                self._wait(self._readable, deadline)
            if (result := pg.get_result()) is None:
                return results
            results.append(result)

    def _wait(self, ready: Poll, deadline: float) -> None:
        left = deadline - time.monotonic()
        if not ready(1000 * min(left, _LONGEST) if left > 0 else 0) and left < _LONGEST:
            raise TimeoutError(f"no answer in {self._timeout:g} s")
        self._pg.consume_input()

    def _rows(self, result: pq.abc.PGresult) -> Rows:
        def text(row: int, column: int) -> str | None:
            value = result.get_value(row, column)
            return None if value is None else value.decode(self._encoding)

        return [tuple(text(row, column) for column in range(result.nfields)) for row in range(result.ntuples)]

    def _failure(self, result: pq.abc.PGresult, position: int) -> Exception:
        message = " ".join(result.error_message.decode(self._encoding, "replace").split())
        # Only a plain ERROR says that the request failed. A server that is going down may have committed first.
        if result.error_field(pq.DiagnosticField.SEVERITY_NONLOCALIZED) != b"ERROR":
            self.close()
            return NoAnswerError(f"lost the connection to {self._url}: {message}")
        state = (result.error_field(pq.DiagnosticField.SQLSTATE) or b"").decode()
        code = _CODES.get(state[:2], codes.XA_RBROLLBACK)
        error = _ServerError(f"{self._url}: {message}", _REASONS.get(state, "other"), code)
        error.state, error.position = state, position
        with contextlib.suppress(KeyError):
            error.__cause__ = psycopg.errors.lookup(state)(message)
        return error
