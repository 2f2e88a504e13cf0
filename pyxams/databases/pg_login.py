"""Opening a connection to PostgreSQL, and learning what is at its other end."""

import re
from typing import Any, NamedTuple

import psycopg
from psycopg import pq

from pyxams.databases import hook
from pyxams.databases.libpq import Line
from pyxams.databases.link import LoginError, NoAnswerError, RefusedError
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, UsageError

STORE = (
    "'postgresql:' || (pg_control_system()).system_identifier || ':' || "
    "(SELECT oid FROM pg_database WHERE datname = current_database())"
)
_DESCRIBE = f"""SELECT {STORE}, current_setting('max_prepared_transactions') <> '0' OR pg_is_in_recovery(),
    current_setting('role'), pg_backend_pid(), version() ILIKE '%linux%'"""
# libpq gives no code for a failure to connect. A server that speaks another language is simply asked again.
_LASTING = re.compile(
    r"authentication failed|pg_hba\.conf|does not exist|permission denied|not permitted to log in|no password supplied"
    r"|no such (user|database)|startup parameter|certificate|does not support SSL|SSL required|channel binding"
    r"|authentication method|GSSAPI encryption|definition of service|unrecognized configuration parameter"
    r"|may not be used with",
    re.IGNORECASE,
)
_WRONG_VALUE = re.compile(r"invalid (\w+ value|value for|integer value|port number)|bad value for|could not match")


class Server(NamedTuple):
    """As the first transaction found it. Whatever safety rests on is checked again in the one that needs it."""

    identity: str
    can_prepare: bool
    role: str
    # The session's process, or None behind a pooler, where each transaction may get another.
    backend: int | None
    on_linux: bool


def check(url: DatabaseUrl) -> None:
    _conninfo(url, {})


def connect(url: DatabaseUrl, timeout: float, *, private: bool) -> psycopg.Connection[Any]:
    configured: list[psycopg.Connection[Any]] = []

    def configure(raw: psycopg.Connection[Any]) -> psycopg.Connection[Any]:
        # Behind a pooler, a statement that psycopg prepared could be found under its name by another client.
        if describe(raw, Line(raw, url, timeout, raw.close), url).backend is None:
            raw.prepare_threshold = None
        configured.append(raw)
        return raw

    def open_connection(**changes: Any) -> psycopg.Connection[Any]:
        return configure(_open(url, timeout, changes, private))

    raw = hook.connect(url, open_connection, psycopg.Connection, _is_lasting)
    try:
        settle(raw, url, timeout)
    except BaseException:
        raw.close()
        raise
    return raw if raw in configured else configure(raw)


def settle(raw: psycopg.Connection[Any], url: DatabaseUrl, timeout: float) -> None:
    """Commit what the application ran to set the connection up, or the first rollback would undo it."""
    if raw.closed or raw.pgconn.transaction_status == pq.TransactionStatus.INERROR:
        raise UsageError(f"setting up a connection to {url} left it closed, or in a failed transaction")
    if raw.pgconn.transaction_status != pq.TransactionStatus.IDLE:
        Line(raw, url, timeout, raw.close).exchange("COMMIT")


def describe(raw: psycopg.Connection[Any], line: Line, url: DatabaseUrl) -> Server:
    try:
        [(identity, can_prepare, role, backend, linux)] = line.rows(line.exchange(_DESCRIBE)[0])
    except (NoAnswerError, RefusedError) as error:
        raw.close()
        raise _refusal(url, error) from None
    # A pooler makes up the process id that it gives at login, since it must route cancellations itself.
    direct = int(backend) == raw.pgconn.backend_pid
    return Server(identity, can_prepare == "t", role, int(backend) if direct else None, linux == "t")


def _open(url: DatabaseUrl, timeout: float, changes: dict[str, Any], private: bool) -> psycopg.Connection[Any]:
    conninfo = _conninfo(url, {"connect_timeout": max(2, min(10, round(timeout)))})
    tries = [changes]
    if "," in url.options.get("host", "") and "target_session_attrs" not in url.options:
        # libpq would take the first that answers, which after a failover is likely a standby.
        tries = [{"target_session_attrs": "read-write", **changes}, *[changes] * (not private)]
    while True:
        try:
            return psycopg.connect(conninfo, **tries.pop(0))
        except psycopg.Error as error:
            if isinstance(error, psycopg.ProgrammingError) or _WRONG_VALUE.search(str(error)):
                raise _wrong_option(url, error) from None
            if not tries:
                raise _refusal(url, error) from None


def _conninfo(url: DatabaseUrl, defaults: dict[str, Any]) -> str:
    given = {"host": url.host, "port": url.port, "user": url.user, "password": url.password, "dbname": url.database}
    options = dict(url.options)
    # libpq takes this of JDBC's in a URL, and not among keywords.
    if options.get("ssl", "").lower() in ("true", "require") and options.get("sslmode", "require")[:3] in (
        "req",
        "ver",
    ):
        del options["ssl"]
        options.setdefault("sslmode", "require")
    settings = {**defaults, **{key: value for key, value in given.items() if value}, **options}
    try:
        return psycopg.conninfo.make_conninfo("", **settings)
    except psycopg.ProgrammingError as error:
        raise _wrong_option(url, error) from None


def _wrong_option(url: DatabaseUrl, error: Exception) -> UsageError:
    return UsageError(f"the URL of {url} has a wrong option: {' '.join(str(error).split())}")


def _is_lasting(error: BaseException) -> bool:
    return bool(_LASTING.search(str(error)))


def _refusal(url: DatabaseUrl, error: Exception) -> ConnectionLostError:
    text = " ".join(str(error).split())
    return (LoginError if _is_lasting(error) else ConnectionLostError)(f"cannot connect to {url}: {text}")
