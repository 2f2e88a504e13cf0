"""Our own requests to PostgreSQL, through psycopg's libpq layer: statements share a round trip, and waits time out."""

import contextlib
import functools
import time
from collections.abc import Callable, Sequence

import psycopg
from psycopg import pq

from pyxams.databases.link import Meanwhile, NoAnswerError, Reason, RefusedError, Rows, Statement
from pyxams.databases.url import DatabaseUrl
from pyxams.transports.polling import Poll, poller
from pyxams.xa import codes

Results = list[pq.abc.PGresult]

_FATAL, _SYNC = pq.ExecStatus.FATAL_ERROR, pq.ExecStatus.PIPELINE_SYNC
_LONGEST = 86400.0
_REASONS: dict[str, Reason] = {
    **dict.fromkeys(("42P01", "3F000"), "no-table"),
    **dict.fromkeys(("42703", "42804", "42883", "XX001", "XX002"), "damaged"),
    "23502": "null",
    "55P03": "locked",
    "42501": "denied",
}
# A pooler, or the server itself, lost the way to the answer.
_UNKNOWN = ("08", "57P0", "40003")
_CODES = {"23": codes.XA_RBINTEGRITY, "40": codes.XA_RBDEADLOCK, "53": codes.XA_RBTRANSIENT}


class ServerError(RefusedError):
    state = ""
    # The results of the request's statements that came before the one that failed.
    before: Sequence[pq.abc.PGresult] = ()

    def is_about(self, complaint: str) -> bool:
        """Whether it comes from `demand`."""
        return self.state == "22P02" and f"pyxams: {complaint}" in str(self)


def bind(statement: Statement) -> str:
    sql, values = statement
    return _template(sql, len(values)) % tuple(map(literal, values))


@functools.lru_cache(maxsize=64)
def _template(sql: str, count: int) -> str:
    return "%s".join(sql.replace("%", "%%").rsplit("?", count))


def demand(condition: str, complaint: str) -> str:
    """An expression that fails unless the condition holds, so that the rest of its request is not run."""
    return f"CAST(CASE WHEN {condition} THEN NULL ELSE 'pyxams: {complaint}' END AS integer)"


def literal(value: str | float) -> str:
    if isinstance(value, str):
        if "\\" in value or "'" in value:
            value = value.replace("\\", "\\\\").replace("'", "''")
        return f"E'{value}'"
    return repr(value)


class Line:
    """Raises ServerError, or else calls `hang_up` and raises NoAnswerError."""

    def __init__(self, raw: psycopg.Connection, url: DatabaseUrl, timeout: float, hang_up: Callable[[], None]) -> None:
        self._pg = raw.pgconn
        self.socket = self._pg.socket
        self.readable = poller(read=(self.socket,))
        self._info = raw.info
        self._unreplicated = False
        self._handler = self._pg.notice_handler
        self._url = url
        self._timeout = timeout
        self._hang_up = hang_up

    def exchange(self, request: str | Sequence[str], meanwhile: Meanwhile = None) -> Results:
        """Several strings go as a pipeline, for a statement that must be alone. `meanwhile` runs before the wait."""
        self._handler, self._unreplicated = self._pg.notice_handler, False
        self._pg.notice_handler = self._notice
        try:
            results = self._query(request, meanwhile) if isinstance(request, str) else self._pipeline(request)
        except (psycopg.Error, OSError) as error:
            self._hang_up()
            raise NoAnswerError(f"lost the connection to {self._url}: {' '.join(str(error).split())}") from None
        except BaseException:
            self._hang_up()
            raise
        finally:
            self._pg.notice_handler = self._handler
        if self._unreplicated:
            self._hang_up()
            raise NoAnswerError(f"the wait of {self._url} for its standby was cancelled, so a failover may undo this")
        for position, result in enumerate(results):
            if result.status == _FATAL:
                raise self._failure(result, results[:position])
        return results

    def rows(self, result: pq.abc.PGresult) -> Rows:
        def text(row: int, column: int) -> str | None:
            value = result.get_value(row, column)
            return None if value is None else value.decode("ascii" if value.isascii() else self._info.encoding)

        return [tuple(text(row, column) for column in range(result.nfields)) for row in range(result.ntuples)]

    def _encode(self, sql: str) -> bytes:
        return sql.encode("ascii" if sql.isascii() else self._info.encoding)

    def _notice(self, notice: pq.abc.PGresult) -> None:
        # The server then reports success, with only this warning. The function's name is the same in any language.
        self._unreplicated |= notice.error_field(pq.DiagnosticField.SOURCE_FUNCTION) == b"SyncRepWaitForLSN"
        if self._handler is not None:
            self._handler(notice)

    def _query(self, sql: str, meanwhile: Meanwhile) -> Results:
        pg = self._pg
        pg.send_query(self._encode(sql))
        self._flush()
        if meanwhile is not None:
            meanwhile()
        results: Results = []
        deadline = time.monotonic() + self._timeout
        while True:
            while pg.is_busy():
                self._wait(self.readable, deadline)
            if (result := pg.get_result()) is None:
                return results
            results.append(result)

    def _pipeline(self, statements: Sequence[str]) -> Results:
        pg = self._pg
        pg.enter_pipeline_mode()
        for sql in statements:
            pg.send_query_params(self._encode(sql), None)
        pg.pipeline_sync()
        self._flush()
        results: Results = []
        deadline = time.monotonic() + self._timeout
        # Each statement's result is followed by None.
        for _ in range(2 * len(statements) + 1):
            while pg.is_busy():
                self._wait(self.readable, deadline)
            if (result := pg.get_result()) is not None and result.status != _SYNC:
                results.append(result)
        pg.exit_pipeline_mode()
        if len(results) != len(statements):
            raise ConnectionError("a statement got no result")
        return results

    def _flush(self) -> None:
        deadline = time.monotonic() + self._timeout
        while self._pg.flush():
            self._wait(poller(read=(self.socket,), write=(self.socket,)), deadline)

    def _wait(self, ready: Poll, deadline: float) -> None:
        left = deadline - time.monotonic()
        if not ready(1000 * min(left, _LONGEST) if left > 0 else 0) and left < _LONGEST:
            raise TimeoutError(f"no answer in {self._timeout:g} s")
        self._pg.consume_input()

    def _failure(self, result: pq.abc.PGresult, before: Results) -> Exception:
        message = " ".join(result.error_message.decode(self._info.encoding, "replace").split())
        state = (result.error_field(pq.DiagnosticField.SQLSTATE) or b"").decode()
        # Only a plain ERROR says that the request failed. A server that is going down may have committed first.
        if result.error_field(pq.DiagnosticField.SEVERITY_NONLOCALIZED) != b"ERROR" or state.startswith(_UNKNOWN):
            self._hang_up()
            return NoAnswerError(f"lost the connection to {self._url}: {message}")
        code = _CODES.get(state[:2], codes.XA_RBROLLBACK)
        error = ServerError(f"{self._url}: {message}", _REASONS.get(state, "other"), code)
        error.state, error.before = state, before
        with contextlib.suppress(KeyError):
            error.__cause__ = psycopg.errors.lookup(state)(message)
        return error
