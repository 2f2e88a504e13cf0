"""Database URLs, spelled as in SQLAlchemy or libpq."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote, unquote_plus

from pyxams import pasted
from pyxams.errors import UsageError

_KINDS = {
    "postgresql": "postgresql",
    "postgres": "postgresql",
    "mysql": "mysql",
    "mariadb": "mysql",
    "sqlite": "sqlite",
}
_SCHEME = re.compile(r"([a-z]+)(?:\+\w+)?://", re.IGNORECASE)
_HOST = r"(\[[^\]/?@]+\]|[^:/?@,]*)(?::([0-9]{1,5}))?"
_HOSTS = rf"{_HOST}(?:,{_HOST})*"
# As in SQLAlchemy, a password may hold a slash or a question mark. But in host:port/database?key=a@b there is none.
_REST = re.compile(
    rf"(?:(?!{_HOSTS}(?:/[^?@]*)?\?\w+=)(?P<user>[^:/?]*)(?::(?P<password>[^@]*))?@)?"
    rf"(?P<hosts>{_HOSTS})(?:/(?P<database>[^?]*))?(?:\?(?P<query>.*))?"
)
_SECURITY = re.compile(r"ssl|tls|gss|require|channel_binding", re.IGNORECASE)
# As a part of a name or a value it would be ignored, or quoted in an error.
_STRAY_OPTION = re.compile(rf"[&;?](?:use)?(?:{_SECURITY.pattern}|passw|pwd)[\w-]*=", re.IGNORECASE)
# For libpq, these are optional files, and an empty one is none.
_MAY_BE_EMPTY = ("sslcert", "sslkey", "sslpassword", "sslrootcert", "sslcrl", "sslcrldir")
_FREE_TEXT = re.compile(
    r"(?:^|&)(?:ssl\w+|\w*application_name|options|passfile|host|read_default_file|unix_socket)=[^&]*"
)

# The application's hook. It is given a function that opens the driver's connection, and returns a connection.
Connect = Callable[[Callable[..., Any]], Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class DatabaseUrl:
    """How to reach a database. For SQLite, `database` is the absolute path of the file.

    Several hosts are in `options`, as libpq takes them, and `host` then only shows them.
    """

    kind: str
    database: str = ""
    host: str = ""
    port: int | None = None
    user: str = ""
    password: str = field(default="", repr=False)
    options: Mapping[str, str] = field(default_factory=dict, repr=False)
    connect: Connect | None = field(default=None, repr=False)

    def with_login(self, user: str = "", password: str = "") -> "DatabaseUrl":
        return replace(self, user=user or self.user, password=password or self.password)

    def __str__(self) -> str:
        return f"{self.kind}://{self.host}{f':{self.port}' if self.port else ''}/{self.database}"


def is_database_url(text: str) -> bool:
    scheme = _SCHEME.match(text.strip())
    return scheme is not None and scheme[1].lower() in _KINDS


def sqlite_url(path: str | os.PathLike[str]) -> DatabaseUrl:
    return DatabaseUrl(kind="sqlite", database=os.path.realpath(os.path.expanduser(path)))


def parse_database_url(text: str, *, folder: str = "") -> DatabaseUrl:
    """`folder` is where a relative SQLite path starts. No error quotes the URL, which may hold a password."""
    if not is_database_url(text):
        raise UsageError(
            f"a database URL starts with postgresql://, mysql://, mariadb:// or sqlite://{pasted.hint(text)}"
        )
    scheme, _, rest = text.strip().partition("://")
    kind = _KINDS[scheme.partition("+")[0].lower()]
    if "\0" in unquote(rest):
        raise UsageError("a database URL cannot hold a NUL character")
    if re.search(r"[\r\n]", rest):
        raise UsageError(
            "the database URL has a line end inside it; a password that was read from a file may end in one"
        )
    return _file(rest, folder) if kind == "sqlite" else _server(kind, rest)


def _file(rest: str, folder: str) -> DatabaseUrl:
    path, _, query = rest.partition("?")
    if not path.startswith("/") or path in ("/", "/:memory:"):
        raise UsageError("an SQLite URL names a file: sqlite:///relative.db or sqlite:////absolute.db")
    if query not in ("", "foreign_keys=on"):
        raise UsageError("the only option of an SQLite URL is ?foreign_keys=on")
    file = sqlite_url(os.path.join(folder, os.path.expanduser(path[1:])))
    return replace(file, options={"foreign_keys": "on"} if query else {})


def _server(kind: str, rest: str) -> DatabaseUrl:
    parts = _REST.fullmatch(rest)
    hosts = [_address(each) for each in parts["hosts"].split(",")] if parts else []
    if parts is None or _has_split_password(parts) or any(int(port or 0) > 65535 for _, port in hosts):
        raise UsageError(
            f"a database URL looks like {kind}://user:password@host:port/database; write @ in a password as %40"
        )
    if any(map(_STRAY_OPTION.search, [parts["database"] or "", *(parts["query"] or "").split("&")])):
        raise UsageError(
            "the options of a database URL begin with ? and are parted by &, and this one has another mark"
        )
    options = _options(parts["query"] or "")
    host, port = hosts[0]
    if len(hosts) > 1 or "," in options.get("host", ""):
        if kind == "mysql":
            raise UsageError("PyMySQL takes one host, and not several; name a proxy, or choose one in a connect hook")
        host, port = _list_hosts(hosts, options), ""
    elif "host" in options:
        options["host"], own = _address(options["host"])
        options |= {"port": own} if own else {}
    return DatabaseUrl(
        kind=kind,
        database=unquote(parts["database"] or ""),
        host=unquote(host),
        port=int(port) if port else None,
        user=unquote(parts["user"] or ""),
        password=unquote(parts["password"] or ""),
        options=options,
    )


def _has_split_password(parts: re.Match[str]) -> bool:
    """Whether a later @ could as well end the password, so that what we took for the host is a part of it."""
    database, query = parts["database"], parts["query"] or ""
    later = (
        "@" in query if database is None else "@" in database or re.search(r"@[^&=]*[/:]", _FREE_TEXT.sub("", query))
    )
    return parts["password"] is not None and bool(later)


def _address(text: str) -> tuple[str, str]:
    """A host and its port. What is no such pair is a bare IPv6 address or a socket's folder."""
    match = re.fullmatch(_HOST, text.strip())
    return (match[1].strip("[]"), match[2] or "") if match else (text, "")


def _options(query: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for item in filter(None, query.split("&")):
        key, _, value = map(unquote_plus, item.partition("="))
        if not value:
            if _SECURITY.search(key) and key not in _MAY_BE_EMPTY:
                raise UsageError(f"the option {key!r} of the database URL has no value")
        elif key in ("host", "hostaddr", "port") and key in options:
            options[key] += f",{value}"
        elif _SECURITY.search(key) and options.get(key, value) != value:
            raise UsageError(f"the database URL repeats the option {key!r} with another value")
        else:
            options[key] = value
    return options


def _list_hosts(hosts: list[tuple[str, str]], options: dict[str, str]) -> str:
    """Put the hosts into the options as two lists, and give them as text."""
    default = hosts[0][1] if len(hosts) == 1 else ""
    if "host" in options:
        hosts = [_address(each) for each in options["host"].split(",")]
    else:
        hosts = [(unquote(host), port) for host, port in hosts]
    given = options.get("port", default).split(",")
    if len(given) not in (1, len(hosts)) or not all(host for host, _ in hosts):
        raise UsageError("in a list of hosts none is empty, and there is one port for all or one for each")
    hosts = [(host, port or given[number % len(given)]) for number, (host, port) in enumerate(hosts)]
    options["host"], options["port"] = (",".join(column) for column in zip(*hosts, strict=True))
    return ",".join(f"{host}:{port}" if port else host for host, port in hosts)
