"""Opening a connection to MySQL or MariaDB, with the security that its URL asks for."""

import configparser
import os
import ssl
from collections.abc import Callable
from typing import Any

import pymysql
from pymysql.charset import charset_by_name
from pymysql.constants import CLIENT
from pymysql.optionfile import Parser

from pyxams.databases import hook
from pyxams.databases.link import LoginError
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, UsageError

# Access denied, an unknown database, a host that is not allowed, an expired or locked account, TLS, and
# the URL's own sql_mode, collation or init_command.
_LASTING = {1044, 1045, 1049, 1130, 1251, 1524, 1698, 1820, 1862, 2026, 2059, 3118, 3159, 4151}
_LASTING |= {1064, 1115, 1193, 1227, 1231, 1232, 1253, 1273}


def _flag(text: str) -> bool:
    return {"true": True, "1": True, "false": False, "0": False}[text.lower()]


def _seconds(text: str) -> float:
    if not 0 < float(text) <= 31536000:
        raise ValueError(text)
    return float(text)


def _charset(text: str) -> str:
    if not charset_by_name(text):
        raise ValueError(text)
    return text


# As MySQL's own programs spell it, and as hosting services print it.
_MODES: dict[str, dict[str, bool]] = {
    "disabled": {"ssl_disabled": True},
    "preferred": {},
    "required": {"ssl": True},
    "verify_ca": {"ssl_verify_cert": True},
    "verify_identity": {"ssl_verify_identity": True},
}
_OPTIONS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("unix_socket", "collation", "init_command", "sql_mode", "read_default_file"), str),
    **dict.fromkeys(("ssl_ca", "ssl_cert", "ssl_key"), str),
    **dict.fromkeys(("ssl", "ssl_disabled", "ssl_verify_cert", "ssl_verify_identity"), _flag),
    "ssl_mode": lambda text: _MODES[text.lower()],
    "connect_timeout": _seconds,
    "charset": _charset,
}
_SPELLINGS = {
    "sslmode": "ssl_mode",
    "usessl": "ssl",
    **dict.fromkeys(("ssl_check_hostname", "ssl_verify_server_cert"), "ssl_verify_identity"),
}


def check(url: DatabaseUrl) -> None:
    _options(url)


def connect(url: DatabaseUrl, timeout: float) -> Any:
    options, tls = _options(url)
    given = {"host": url.host, "port": url.port, "user": url.user, "password": url.password.encode()}
    settings = {"connect_timeout": min(10, timeout), **{key: value for key, value in given.items() if value}, **options}
    settings |= {"database": url.database or None, "read_timeout": timeout, "write_timeout": timeout}
    # An UPDATE counts the rows that it matched, as in the other databases and as ORMs require.
    settings |= {"client_flag": CLIENT.FOUND_ROWS, "autocommit": True}

    def open_connection(**changes: Any) -> Any:
        try:
            return pymysql.connect(**{**settings, **({"ssl": _context(url, tls)} if tls else {}), **changes})
        except (pymysql.Error, OSError) as error:
            raise (LoginError if _is_lasting(error) else ConnectionLostError)(
                f"cannot connect to {url}: {error}"
            ) from None
        except RuntimeError as error:
            raise UsageError(f"cannot log in to {url}: {error}; install pyxams with the extra [mysql]") from None

    raw = hook.connect(url, open_connection, pymysql.connections.Connection, _is_lasting)
    # A hook may have gone round the options, and older drivers go on in plain text if the server has no TLS.
    if tls and not isinstance(raw._sock, ssl.SSLSocket):  # type: ignore[attr-defined]
        raw.close()
        raise LoginError(f"cannot connect to {url}: its URL asks for TLS, and the connection has none")
    return raw


def _options(url: DatabaseUrl) -> tuple[dict[str, Any], dict[str, Any]]:
    """The driver's arguments, and apart from them those that ask for TLS."""
    options: dict[str, Any] = {}
    for given, text in [*url.options.items(), *_tls_in_file(url)]:
        key = given.lower().replace("-", "_")
        key = _SPELLINGS.get(key, key)
        try:
            value = _OPTIONS[key](text)
        except (KeyError, ValueError):
            wrong = f"cannot be {text!r}" if key in _OPTIONS else f"is unknown; it takes {sorted(_OPTIONS)}"
            raise UsageError(f"the URL of {url} has a wrong option: {given!r} {wrong}") from None
        for name, each in value.items() if isinstance(value, dict) else [(key, value)]:
            if options.setdefault(name, each) != each:
                raise UsageError(f"the URL of {url} has a wrong option: {given!r} contradicts another")
    tls = {key: options.pop(key) for key in list(options) if key.startswith("ssl") and key != "ssl_disabled"}
    if not any(tls.values()):
        return options, {}
    if options.get("ssl_disabled") or tls.get("ssl") is False:
        raise UsageError(f"the URL of {url} both asks for TLS and turns it off")
    return options, tls


def _tls_in_file(url: DatabaseUrl) -> list[tuple[str, str]]:
    """PyMySQL reads only the certificates from an option file, and none once the URL asks for TLS too."""
    parser = Parser()
    try:
        parser.read(os.path.expanduser(url.options.get("read_default_file", os.devnull)))
        keys = [key for key in parser.options("client") if key.startswith(("ssl", "tls"))]
    except configparser.Error:
        return []
    # A key with no value turns its option on.
    found = {
        key.replace("_", "-"): (text or "true").strip("'\"") for key, text in parser.items("client") if key in keys
    }
    understood = {f"ssl-{each}" for each in ("ca", "capath", "cert", "key", "password", "cipher")}
    if found.keys() <= understood and not any("ssl" in key.lower() for key in url.options):
        return []
    return list(found.items())


def _is_lasting(error: BaseException) -> bool:
    code = error.args[0] if isinstance(error, pymysql.Error) and error.args else 0
    return code in _LASTING or "CERTIFICATE" in str(error)


def _context(url: DatabaseUrl, tls: dict[str, Any]) -> ssl.SSLContext:
    """Our own, since PyMySQL checks no host name without ssl_ca, and no certificate with ssl_ca alone."""
    try:
        context = ssl.create_default_context(cafile=tls.get("ssl_ca"))
        if "ssl_cert" in tls or "ssl_key" in tls:
            context.load_cert_chain(tls.get("ssl_cert", ""), tls.get("ssl_key"), "")
    except OSError as error:
        raise UsageError(f"cannot load the certificates that the URL of {url} names: {error}") from None
    # The certificates that MySQL makes for itself are not strict.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.check_hostname = bool(tls.get("ssl_verify_identity"))
    if not (context.check_hostname or tls.get("ssl_verify_cert", "ssl_ca" in tls)):
        context.verify_mode = ssl.CERT_NONE
    return context
