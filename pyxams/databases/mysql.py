"""MySQL and MariaDB through PyMySQL."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any

import pymysql
from pymysql.constants import CLIENT

from pyxams.databases.link import Link, NoAnswerError, RefusedError, Rows, Statement
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, UsageError
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid

_NO_TABLE, _NOTA, _ROLLED_BACK = 1146, 1397, 1402
_CODES = {
    1213: codes.XA_RBDEADLOCK,
    1440: codes.XAER_DUPID,
    1613: codes.XA_RBTIMEOUT,
    1614: codes.XA_RBDEADLOCK,
}
# The server is going down or has killed the connection, or (1180, 1401) cannot say how far a commit got.
_NO_ANSWER = {1053, 1180, 1317, 1401, 1927, 4031}


def _flag(text: str) -> bool:
    return {"true": True, "1": True, "false": False, "0": False}[text.lower()]


_OPTIONS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("unix_socket", "charset", "collation", "init_command", "sql_mode", "read_default_file"), str),
    **dict.fromkeys(("ssl_ca", "ssl_cert", "ssl_key"), str),
    **dict.fromkeys(("ssl_disabled", "ssl_verify_cert", "ssl_verify_identity"), _flag),
    "connect_timeout": float,
}


def _spell(xid: Xid) -> str:
    return f"X'{xid.gtrid.hex()}', X'{xid.bqual.hex()}', {xid.format_id}"


class _ServerError(RefusedError):
    number = 0


class MysqlLink(Link):
    can_prepare = True

    def __init__(self, url: DatabaseUrl, timeout: float, *, private: bool) -> None:
        self._url = url
        self._timeout = timeout
        given = {"host": url.host, "port": url.port, "user": url.user, "password": url.password.encode()}
        settings: dict[str, Any] = {"connect_timeout": min(10, timeout), **{k: v for k, v in given.items() if v}}
        # An UPDATE counts the rows that it matched, as in the other databases and as ORMs require.
        settings["client_flag"] = CLIENT.FOUND_ROWS
        for key, text in url.options.items():
            try:
                settings[key] = _OPTIONS[key](text)
            except (KeyError, ValueError):
                raise UsageError(f"the URL of {url} has a wrong option {key!r}; it takes {sorted(_OPTIONS)}") from None
        try:
            # Without autocommit, the server refuses to finish another connection's branch.
            self.raw = pymysql.connect(
                database=url.database or None, autocommit=True, read_timeout=timeout, write_timeout=timeout, **settings
            )
        except (pymysql.Error, OSError) as error:
            raise ConnectionLostError(f"cannot connect to {url}: {error}") from None
        super().__init__()
        self._inside = False
        try:
            self.identity = f"mysql:{self._store()}"
        except (NoAnswerError, RefusedError) as error:
            self.close()
            raise ConnectionLostError(f"cannot tell which store {url} is: {error}") from None

    def execute(self, sql: str) -> Rows:
        # Only our own statements are timed here. The application's end with the branch's timeout.
        self.raw._read_timeout = self._timeout
        try:
            cursor = pymysql.cursors.Cursor(self.raw)
            cursor.execute(sql)
            return list(cursor.fetchall())
        except pymysql.Error as error:
            number = error.args[0] if error.args and isinstance(error.args[0], int) else 0
            if not self.raw.open or number in _NO_ANSWER or not number or 2000 <= number < 3000:
                self.close()
                raise NoAnswerError(f"lost the connection to {self._url}: {error}") from None
            refusal = _ServerError(f"{self._url}: {error}", code=_CODES.get(number, codes.XA_RBROLLBACK))
            refusal.number = number
            raise refusal from error
        except BaseException:
            self.close()
            raise
        finally:
            self.raw._read_timeout = None

    def is_reusable(self) -> bool:
        return not self.closed and bool(self.raw.open) and not self._inside

    def begin(self, xid: Xid, patience: float) -> None:
        if xid.format_id < 0:
            raise RefusedError("MySQL takes no negative format id", code=codes.XAER_INVAL)
        self.execute(f"XA START {_spell(xid)}")
        self._inside = True

    def is_open(self) -> bool:
        # The server itself refuses every statement that would end an XA transaction.
        return not self.closed and bool(self.raw.open)

    def commit(self, xid: Xid, statements: Sequence[Statement] = (), *, ahead: bool = False) -> None:
        self._end(xid)
        self.execute(f"XA COMMIT {_spell(xid)} ONE PHASE")
        self._inside = False

    def rollback(self, xid: Xid) -> None:
        self._end(xid)
        self.execute(f"XA ROLLBACK {_spell(xid)}")
        self._inside = False

    def prepare(self, xid: Xid, meanwhile: Callable[[], None] | None = None) -> str | None:
        self._end(xid)
        self.execute(f"XA PREPARE {_spell(xid)}")
        return ""

    def finish(self, xid: Xid, *, commit: bool, ahead: bool = False) -> None:
        if xid.format_id < 0:
            raise XAError(codes.XAER_NOTA, f"there is no branch {xid}")
        try:
            self.execute(f"XA {'COMMIT' if commit else 'ROLLBACK'} {_spell(xid)}")
        except _ServerError as error:
            if error.number == _NOTA and xid in self.prepared():
                raise XAError(codes.XA_RETRY, f"branch {xid} is still held by the connection that made it") from error
            # "Rolled back" is the answer for a prepared branch that only read, and so had nothing to commit.
            if error.number != _ROLLED_BACK:
                code = codes.XAER_NOTA if error.number == _NOTA else codes.XAER_RMERR
                raise XAError(code, f"branch {xid}: {error}") from error
        self._inside = False

    def prepared(self) -> dict[Xid, float | None]:
        rows = self.execute("XA RECOVER")
        return {Xid(format_id, data[:cut], data[cut:]): None for format_id, cut, _, data in rows if cut}

    def interrupt(self) -> None:
        self._hang_up()

    def fileno(self) -> int | None:
        return None if self.closed or not self.raw.open else int(self.raw._sock.fileno())

    def _end(self, xid: Xid) -> None:
        try:
            self.execute(f"XA END {_spell(xid)}")
        except NoAnswerError as error:
            raise RefusedError(str(error), code=codes.XA_RBCOMMFAIL) from None

    def _store(self) -> str:
        """MySQL keeps an id with its data. MariaDB has none that outlives a change of host, so we store one."""
        if "MariaDB" not in self.raw.get_server_info():
            return str(self.execute("SELECT @@server_uuid")[0][0])
        try:
            rows = self.execute("SELECT id FROM pyxams_store")
        except _ServerError as error:
            if error.number != _NO_TABLE:
                raise
            rows = []
            self.execute("CREATE TABLE IF NOT EXISTS pyxams_store (one INT PRIMARY KEY, id CHAR(32)) ENGINE = InnoDB")
        if not rows:
            self.execute(f"INSERT IGNORE INTO pyxams_store VALUES (1, '{secrets.token_hex(16)}')")
            rows = self.execute("SELECT id FROM pyxams_store")
        return str(rows[0][0])
