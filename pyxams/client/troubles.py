"""Recognising a server's trouble in an error, by its codes alone, so that no driver is imported. No I/O."""

import re
from enum import Enum, auto

from pyxams.errors import BrokerError, ConnectionLostError, OutcomeUnknownError, StorageError, causes
from pyxams.transports.fitness import UnfitError
from pyxams.xa import codes
from pyxams.xa.codes import XAError


class Trouble(Enum):
    # Out of reach, or out of connections.
    DOWN = auto()
    # The same, by the application's word alone, so it may be a server that is not in the transaction.
    ELSEWHERE = auto()
    FULL = auto()
    READ_ONLY = auto()
    # With another transaction: a deadlock, a serialization failure, a lock that did not come free.
    CONFLICT = auto()


_XA = {
    **dict.fromkeys((codes.XAER_RMFAIL, codes.XA_RBCOMMFAIL, codes.XA_RBTRANSIENT), Trouble.DOWN),
    codes.XA_RBDEADLOCK: Trouble.CONFLICT,
}
_SQLSTATES = {
    **dict.fromkeys(("53300", "57P03"), Trouble.DOWN),
    "53100": Trouble.FULL,
    "25006": Trouble.READ_ONLY,
    **dict.fromkeys(("40001", "40P01", "55P03"), Trouble.CONFLICT),
}
_MYSQL = {
    **dict.fromkeys((1040, 1203, 1226, 2003), Trouble.DOWN),
    **dict.fromkeys((1021, 1114), Trouble.FULL),
    **dict.fromkeys((1792, 1836), Trouble.READ_ONLY),
    **dict.fromkeys((1020, 1205, 1213, 3572), Trouble.CONFLICT),
}
# "The server runs with an option that prevents this", which has other uses too.
_MYSQL_OPTION = 1290
_SQLITE = {5: Trouble.CONFLICT, 8: Trouble.READ_ONLY, 13: Trouble.FULL}
_BROKER_IS_FULL = re.compile(r"\bis full\b|memory limit|ResourceAllocationException|AMQ229119", re.IGNORECASE)
# libpq has no code for a failure to connect.
_NO_POSTGRESQL = re.compile(
    r"connection (failed|timeout).*(refused|expired|too many clients|connection slots|the database system is)", re.S
)
# Where PostgreSQL says that a cancelled statement was waiting for another transaction's row.
_WAITING_FOR_A_ROW = re.compile(r"while (updating|deleting|locking|inserting index|rechecking updated) tuple")


def trouble_of(error: BaseException, *, of_a_resource: bool) -> Trouble | None:
    """Of the error, or of one that it was raised from. The application's own may be about a damaged token."""
    for each in causes(error):
        if trouble := _of_a_driver(each) or (_XA.get(each.code) if isinstance(each, XAError) else None):
            return trouble
        if isinstance(each, BrokerError) and _BROKER_IS_FULL.search(str(each)):
            return Trouble.FULL
        # Behind a branch's no stands the refusal itself, which is no failure of the store.
        of_a_resource &= not isinstance(each, XAError)
        if isinstance(each, ConnectionLostError | OutcomeUnknownError | UnfitError):
            return Trouble.DOWN
        if isinstance(each, StorageError) and of_a_resource:
            return Trouble.DOWN
    return None


def _of_a_driver(error: BaseException) -> Trouble | None:
    driver = type(error).__module__.partition(".")[0]
    if driver in ("pymysql", "MySQLdb"):
        number = error.args[0] if error.args and isinstance(error.args[0], int) else 0
        return Trouble.READ_ONLY if number == _MYSQL_OPTION and "read-only" in str(error) else _MYSQL.get(number)
    if driver == "sqlite3":
        return _SQLITE.get(getattr(error, "sqlite_errorcode", 0) & 0xFF)
    if driver not in ("psycopg", "psycopg2", "asyncpg"):
        return None
    state = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
    if state is None:
        return Trouble.DOWN if _NO_POSTGRESQL.match(str(error)) else None
    return Trouble.CONFLICT if state == "57014" and _WAITING_FOR_A_ROW.search(str(error)) else _SQLSTATES.get(state)
