"""MySQL and MariaDB through PyMySQL."""

import contextlib
import math
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pymysql

from pyxams.databases import mysql_commits, mysql_login
from pyxams.databases.link import (
    GRACE,
    DatabaseLink,
    LoginError,
    Meanwhile,
    NoAnswerError,
    Reason,
    RefusedError,
    Rows,
    Statement,
)
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, Error
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid

_NOTA, _FATAL, _ROLLED_BACK = 1397, 1401, 1402
_READ_ONLY = (1290, 1792, 1836)
_REASONS: dict[int, Reason] = {
    1049: "no-table",
    1146: "no-table",
    1205: "locked",
    **dict.fromkeys((1044, 1142, 1227, 1820), "denied"),
}
_CODES = {
    1213: codes.XA_RBDEADLOCK,
    1440: codes.XAER_DUPID,
    1613: codes.XA_RBTIMEOUT,
    1614: codes.XA_RBDEADLOCK,
}
# The server is going down or has killed the connection or the statement, or cannot say how far a commit got.
_NO_ANSWER = {1053, 1180, 1317, 1927, 1969, 3024, 4031}
# It hangs up after these: going down, a packet that is too large, a killed connection, an idle one.
_FAREWELLS = {1053, 1153, 1927, 4031}
# The only refusals of a one-phase commit that say that it was rolled back.
_NOT_COMMITTED = {1205, 1213, 1397, 1399, 1402, 1613, 1614, 3101, *_READ_ONLY}
# With these the server ends a transaction whose client is silent, and each wait in it. The number is their unit.
_LIMITS = {"wait_timeout": 1, "innodb_lock_wait_timeout": 1, "lock_wait_timeout": 1, "net_write_timeout": 1}
# Where the last three are set, they count in place of wait_timeout.
_MARIADB_LIMITS = dict.fromkeys(
    ("max_statement_time", *(f"idle_{kind}transaction_timeout" for kind in ("", "write_", "readonly_"))), 1
)
_LONGEST = 2_000_000
_SILENCE = 5


def _spell(xid: Xid) -> str:
    return f"X'{xid.gtrid.hex()}', X'{xid.bqual.hex()}', {xid.format_id}"


class _ServerError(RefusedError):
    number = 0


class MysqlLink(DatabaseLink):
    driver = pymysql.connections.Connection
    can_prepare = True
    check = staticmethod(mysql_login.check)

    def __init__(self, url: DatabaseUrl, timeout: float, *, private: bool) -> None:
        self._url = url
        self._timeout = timeout
        self.raw = mysql_login.connect(url, timeout)
        super().__init__()
        self._inside = False
        self._born = time.monotonic()
        self._writer, self._serial = secrets.token_hex(16), 0
        # Held, since one that is collected swallows the error in the rows that it had not read.
        self._unbuffered: list[Any] = []
        try:
            self._describe()
            self.identity = f"mysql:{self._store()}"
        except (NoAnswerError, RefusedError) as error:
            self.close()
            lasting = isinstance(error, RefusedError) and error.reason == "denied"
            raise (LoginError if lasting else ConnectionLostError)(
                f"cannot tell which store {url} is: {error}"
            ) from None

    def configure(self, setup: Callable[[Any], object]) -> None:
        self.raw._read_timeout = self._timeout
        setup(self.raw)
        self._describe()

    def is_farewell(self, error: BaseException | None) -> bool:
        return isinstance(error, pymysql.Error) and _number(error) in _FAREWELLS

    def execute(self, sql: str, values: Sequence[str | float] = ()) -> Rows:
        # Only our own statements are timed here. The application's end with the branch's timeout.
        self.raw._read_timeout = self._timeout
        try:
            cursor = pymysql.cursors.Cursor(self.raw)
            cursor.execute(self._bind((sql, values)) if values else sql)
            return list(cursor.fetchall())
        except pymysql.Error as error:
            number = _number(error)
            if not self.raw.open or number in _NO_ANSWER or not number or 2000 <= number < 3000:
                self.close()
                raise NoAnswerError(f"lost the connection to {self._url}: {error}") from None
            code = _CODES.get(number, codes.XA_RBROLLBACK)
            refusal = _ServerError(f"{self._url}: {error}", _REASONS.get(number, "other"), code)
            refusal.number = number
            raise refusal from error
        except BaseException:
            self.close()
            raise
        finally:
            self.raw._read_timeout = None

    def is_reusable(self) -> bool:
        # Without autocommit, the server refuses to finish another connection's branch.
        return self.is_open() and not self._inside and bool(self.raw.get_autocommit())

    def begin(self, xid: Xid, patience: float) -> None:
        if xid.format_id < 0:
            raise RefusedError("MySQL takes no negative format id", code=codes.XAER_INVAL)
        self._inside = True
        self.limit(patience)
        self.execute(f"XA START {_spell(xid)}")

    def limit(self, seconds: float) -> None:
        """MySQL has no setting that is local to a transaction, so `_leave` puts these back."""
        ours = math.ceil(min(_LONGEST, seconds + GRACE))
        lowered = (_lower(name, ours * unit) for name, unit in self._limits.items())
        self.execute(f"SET SESSION {', '.join(lowered)}")

    def is_open(self) -> bool:
        # The server itself refuses every statement that would end an XA transaction.
        return not self.closed and bool(self.raw.open)

    def is_failure(self, error: BaseException) -> bool:
        return isinstance(error, pymysql.Error) and _number(error) > 0

    def commit(
        self, xid: Xid, statements: Iterable[Statement] = (), *, ahead: bool = False, meanwhile: Meanwhile = None
    ) -> None:
        for statement in statements:
            self._before_the_vote(self._bind(statement))
        self._before_the_vote(f"XA END {_spell(xid)}")
        try:
            self.execute(f"XA COMMIT {_spell(xid)} ONE PHASE")
        except _ServerError as error:
            if error.number in _NOT_COMMITTED:
                raise
            self.close()
            raise NoAnswerError(f"the commit failed, and may have been stored first: {error}") from error
        self._leave()

    def rollback(self, xid: Xid) -> None:
        self._before_the_vote(f"XA END {_spell(xid)}")
        self.execute(f"XA ROLLBACK {_spell(xid)}")
        self._leave()

    def prepare(self, xid: Xid, meanwhile: Meanwhile = None) -> str | None:
        evidence = self._trace()
        self._before_the_vote(f"XA END {_spell(xid)}")
        self.execute(f"XA PREPARE {_spell(xid)}")
        return evidence

    def finish(self, xid: Xid, *, commit: bool, ahead: bool = False) -> None:
        if xid.format_id < 0:
            raise XAError(codes.XAER_NOTA, f"there is no branch {xid}")
        if not self._inside:
            self._check_source()
        try:
            self.execute(f"XA {'COMMIT' if commit else 'ROLLBACK'} {_spell(xid)}")
        except _ServerError as error:
            if error.number == _NOTA and xid in self.prepared():
                raise XAError(codes.XA_RETRY, f"branch {xid} is still held by the connection that made it") from error
            # MariaDB says "rolled back" of a prepared branch that only read. MySQL means it.
            if error.number != _ROLLED_BACK or (commit and not self._mariadb):
                code = {_NOTA: codes.XAER_NOTA, _ROLLED_BACK: codes.XA_RBROLLBACK}.get(error.number, codes.XAER_RMERR)
                raise XAError(code, f"branch {xid}: {error}") from error
        if self._inside:
            self._leave()

    def prepared(self) -> dict[Xid, float | None]:
        self._check_source()
        try:
            # MySQL calls the xid text, which it need not be.
            rows = self.execute("XA RECOVER" if self._mariadb else "XA RECOVER CONVERT XID")
        except _ServerError as error:
            if error.number != _FATAL or not any(int(row[1]) == 1227 for row in self.execute("SHOW WARNINGS")):
                raise
            raise RefusedError(f"cannot list the branches in {self._url}: grant XA_RECOVER_ADMIN", "denied") from None
        spelled = (
            (int(kind), int(cut), data if self._mariadb else bytes.fromhex(_text(data)[2:]))
            for kind, cut, _, data in rows
        )
        return {Xid(kind, data[:cut], data[cut:]): None for kind, cut, data in spelled if cut}

    def fate(self, evidence: str) -> bool | None:
        self._check_source()
        self._inside = True
        self.limit(2 * GRACE)
        try:
            # Well below the limit on the statement, whose expiry would read as a lost connection.
            self.execute("SET SESSION innodb_lock_wait_timeout = 1")
            return mysql_commits.fate(self.execute, evidence)
        except RefusedError as error:
            if error.reason != "locked":
                raise
            if not self._mariadb:
                raise XAError(codes.XA_RETRY, "the branch is still being finished") from None
            raise RefusedError(
                f"{self._url} no longer lists the branch, and still holds it open, as MariaDB can after a commit that "
                "meets the closing of its connection. Restart the server, which then lists it again",
                "damaged",
            ) from None
        finally:
            self._leave()

    def find_commits(self) -> None:
        mysql_commits.find_table(self.execute, self._commits_name)
        self.commits = self._commits_name

    def prune_commits(self) -> None:
        mysql_commits.prune(self._texts, self._commits_name)

    def transact(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        wait = math.ceil(self._timeout / 2 if patience is None else patience)
        self._check_source()
        self._inside = True
        try:
            # The second limit ends the transaction of a process that is paused in it.
            self.execute(f"SET SESSION innodb_lock_wait_timeout = {wait}, wait_timeout = {_SILENCE}")
            self.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            self.execute("START TRANSACTION")
            results = [self._texts(self._bind(each)) for each in statements]
            self.execute("COMMIT")
        except RefusedError:
            self.execute("ROLLBACK")
            raise
        finally:
            self._leave()
        return results

    def track(self, cursor: Any) -> None:
        if isinstance(cursor, pymysql.cursors.SSCursor):
            self._unbuffered.append(cursor)

    def has_buffered(self, cursor: Any) -> bool:
        return not isinstance(cursor, pymysql.cursors.SSCursor)

    def interrupt(self) -> None:
        if self.fileno() is None:
            return
        self._hang_up()
        # A server that is running a statement does not notice a closed socket.
        with contextlib.suppress(Error), contextlib.closing(MysqlLink(self._url, 2.0, private=True)) as other:
            [(_, uptime)] = other.execute("SHOW GLOBAL STATUS LIKE 'Uptime'")
            # Behind a proxy, on another server or after a restart, the number may be someone else's.
            same_life = other.address == self.address and int(uptime) + 1 >= time.monotonic() - self._born
            if same_life and self.session_id == self.raw.thread_id():
                other.execute(f"KILL CONNECTION {self.session_id}")

    def blockers(self, session_id: int) -> list[int]:
        rows = self.execute(f"SELECT blocking_pid FROM sys.innodb_lock_waits WHERE waiting_pid = {session_id}")
        return [int(each) for (each,) in rows]

    def fileno(self) -> int | None:
        return None if self.closed or not self.raw.open else int(self.raw._sock.fileno())

    def _texts(self, sql: str) -> Rows:
        """Whatever conversions the application has set."""
        return [tuple(None if each is None else _text(each) for each in row) for row in self.execute(sql)]

    def _bind(self, statement: Statement) -> str:
        sql, values = statement
        parts = [""] * (2 * len(values) + 1)
        parts[::2] = sql.rsplit("?", len(values))
        parts[1::2] = (self.raw.escape(each) if isinstance(each, str) else repr(each) for each in values)
        return "".join(parts)

    def _describe(self) -> None:
        if not self.raw.get_autocommit():
            self.execute("SET autocommit = 1")
        self.raw.autocommit_mode = True
        [(version, database, session, *self.address)] = self._texts(
            "SELECT VERSION(), COALESCE(DATABASE(), ''), CONNECTION_ID(), @@hostname, @@port"
        )
        self._mariadb, self.session_id = "MariaDB" in version, int(session)
        self._home = self._url.database or database
        self._commits_name = mysql_commits.name_in(self._home)
        self._limits = {**_LIMITS, **(_MARIADB_LIMITS if self._mariadb else {"max_execution_time": 1000})}
        [own] = self._texts(f"SELECT {', '.join(f'@@{name}' for name in self._limits)}")
        self._own_limits = ", ".join(f"{name} = {value}" for name, value in zip(self._limits, own, strict=True))

    def _leave(self) -> None:
        """The branch has ended, whatever becomes of this."""
        self._unbuffered.clear()
        with contextlib.suppress(Error):
            self.execute(f"SET SESSION {self._own_limits}")
            self._inside = False

    def _before_the_vote(self, sql: str) -> None:
        try:
            self.execute(sql)
        except NoAnswerError as error:
            raise RefusedError(str(error), code=codes.XA_RBCOMMFAIL) from None

    def _trace(self) -> str:
        if self.commits is None:
            return ""
        self._serial += 1
        # The driver first reads what the last statement left, and an error there is the application's.
        last = self.raw._result
        unread = last is not None and (last.has_next or last.unbuffered_active)
        try:
            self._before_the_vote(mysql_commits.insertion(self.commits, self._writer, self._serial))
        except _ServerError as error:
            if error.number in _READ_ONLY and not unread:
                return ""
            if "pyxams_commits" in str(error):
                self.close()
                error.code = codes.XA_RBTRANSIENT
            raise
        return f"{self._serial}@{self._writer}.{self._home.encode().hex()}"

    def _check_source(self) -> None:
        """A replica may lag, and a branch that was finished there would stop its replication."""
        if self._texts("SELECT @@read_only")[0][0] not in ("0", "OFF"):
            self.close()
            raise RefusedError(f"{self._url} is read-only, as a replica is", "standby")

    def _store(self) -> str:
        """MySQL keeps an id with its data. MariaDB has none that outlives a change of host, so we store one."""
        if not self._mariadb:
            return str(self._texts("SELECT @@server_uuid")[0][0])
        try:
            rows = self._texts("SELECT id FROM pyxams_store")
        except _ServerError as error:
            if error.reason != "no-table":
                raise
            rows = []
            self.execute("CREATE TABLE IF NOT EXISTS pyxams_store (one INT PRIMARY KEY, id CHAR(32)) ENGINE = InnoDB")
        if not rows:
            self.execute(f"INSERT IGNORE INTO pyxams_store VALUES (1, '{secrets.token_hex(16)}')")
            rows = self._texts("SELECT id FROM pyxams_store")
        return str(rows[0][0])


def _lower(name: str, most: int) -> str:
    """0 means no limit. Only MariaDB's limit on a statement takes a fraction."""
    least = f"LEAST(COALESCE(NULLIF(@@{name}, 0), {most}), {most})"
    return f"{name} = {least if name == 'max_statement_time' else f'CAST({least} AS UNSIGNED)'}"


def _number(error: pymysql.Error) -> int:
    return error.args[0] if error.args and isinstance(error.args[0], int) else 0


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
