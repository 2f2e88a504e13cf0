"""A manager's arguments, checked before anything connects. Each error names the argument, as pyxams.toml spells it."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyxams import pasted, secrecy
from pyxams.calls import check_plain, ran
from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.databases.hook import Setups
from pyxams.databases.pool import PoolLimits
from pyxams.databases.url import DatabaseUrl, is_database_url, parse_database_url, sqlite_url
from pyxams.errors import UsageError
from pyxams.transports.url import is_broker_url, parse_url
from pyxams.xa.resource import XAResource

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
_VERBS = ("start", "end", "prepare", "commit", "rollback", "recover", "forget")
_TEXT, _NUMBER, _FLAG = ((str,), "text"), ((int, float), "a number"), ((bool,), "true or false")
_Options = dict[str, tuple[tuple[type, ...], str]]
_LOG_OPTIONS: _Options = {"user": _TEXT, "password": _TEXT, "connect": ((object,), "a function")}
_POOL_OPTIONS: _Options = {"pool_size": ((int,), "a whole number"), "pool_timeout": _NUMBER}
_DATABASE_OPTIONS: _Options = {**_LOG_OPTIONS, **_POOL_OPTIONS, "timeout": _NUMBER}
_BROKER_OPTIONS: _Options = {
    **_POOL_OPTIONS,
    "user": _TEXT,
    "password": _TEXT,
    "timeout": _NUMBER,
    "client_id": _TEXT,
    "heartbeat": _NUMBER,
    "copy_empty_text": _FLAG,
    "allow_delay": _FLAG,
    "journal": ((str, os.PathLike), "a path"),
    "redelivery": ((RedeliveryPolicy,), "a RedeliveryPolicy"),
    "ssl_context": ((object,), "an SSLContext"),
}


@dataclass(frozen=True, slots=True)
class BrokerSettings:
    url: str = field(repr=False)
    options: Mapping[str, Any] = field(repr=False)
    pool: PoolLimits


@dataclass(frozen=True, slots=True)
class DatabaseSettings:
    url: DatabaseUrl
    timeout: float
    pool: PoolLimits
    setups: Setups = field(default_factory=Setups, repr=False, compare=False)


ResourceSettings = BrokerSettings | DatabaseSettings | Callable[[], XAResource]


@dataclass(frozen=True, slots=True)
class Settings:
    name: str
    resources: Mapping[str, ResourceSettings]
    log: DatabaseUrl
    last_resource: str | None
    timeout: float
    lease: float

    @property
    def brokers(self) -> dict[str, BrokerSettings]:
        return {name: each for name, each in self.resources.items() if isinstance(each, BrokerSettings)}

    @property
    def databases(self) -> dict[str, DatabaseSettings]:
        return {name: each for name, each in self.resources.items() if isinstance(each, DatabaseSettings)}


@contextlib.contextmanager
def at(key: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{key}: {error}") from None


def seconds(key: str, value: object, least: float = 0) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value < math.inf:
        raise UsageError(f"{key}: expected a number of seconds from {least:g} up, not {value!r}")
    return float(value)


def is_resource(value: object) -> bool:
    return not isinstance(value, type) and all(callable(getattr(value, verb, None)) for verb in _VERBS)


def check_verbs(resource: object) -> None:
    for verb in _VERBS:
        check_plain(getattr(resource, verb), f"a resource's {verb}")


def unknown_key(key: object, known: Mapping[str, object] | set[str]) -> str:
    import difflib

    close = difflib.get_close_matches(str(key).lower(), list(known), 1)
    return f"unknown key; did you mean {close[0]}?" if close else f"unknown key; choose from {', '.join(sorted(known))}"


def check(
    name: object,
    resources: object,
    *,
    log: object = None,
    last_resource: object = None,
    timeout: object = 300,
    lease: object = 30,
    folder: str = "",
) -> Settings:
    """`folder` is where relative paths start."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise UsageError(f"name: expected 1 to 64 letters, digits, '_' and '-', not {name!r}")
    if not isinstance(resources, Mapping):
        raise UsageError(f"resources: expected names with their URLs, not {type(resources).__name__}")
    checked = {key: _resource(key, value, name, folder) for key, value in resources.items()}
    log_options = dict(log) if isinstance(log, Mapping) else {"url": log}
    with at("log.url" if isinstance(log, Mapping) else "log"):
        log_url = _log(log_options.pop("url", ""), name, folder)
    _check_options("log", log_options, _LOG_OPTIONS)
    log_url = _with_options(log_url, log_options)
    databases = {key: each.url for key, each in checked.items() if isinstance(each, DatabaseSettings)}
    for key, url in databases.items():
        if url.kind == log_url.kind == "sqlite" and url.database == log_url.database:
            raise UsageError(f"log: it needs a file of its own, since a transaction in {key} locks the whole file")
    if last_resource is not None and not (
        isinstance(last_resource, str) and last_resource in databases and databases[last_resource].kind != "mysql"
    ):
        raise UsageError("last_resource: expected the name of a PostgreSQL or SQLite resource")
    settings = Settings(
        name, checked, log_url, last_resource, seconds("timeout", timeout) or 300, seconds("lease", lease, 1)
    )
    pasted.warn_of_milliseconds("timeout", settings.timeout)
    pasted.warn_of_milliseconds("lease", settings.lease)
    return settings


def _with_options(url: DatabaseUrl, options: dict[str, Any]) -> DatabaseUrl:
    url = replace(url, connect=options.pop("connect", None)).with_login(**options)
    secrecy.remember(url.password, *(value for name, value in url.options.items() if "password" in name))
    return url


def _log(log: object, name: str, folder: str) -> DatabaseUrl:
    if log is None:
        import platformdirs

        return sqlite_url(os.path.join(platformdirs.user_state_dir("pyxams"), f"{name}.log"))
    if isinstance(log, os.PathLike):
        return sqlite_url(log)
    if (
        not isinstance(log, str)
        or not is_database_url(log)
        or (url := parse_database_url(log, folder=folder)).kind == "mysql"
    ):
        raise UsageError(
            f"expected a URL such as sqlite:///billing.log or postgresql://host/database{pasted.hint(log)}"
        )
    return url


def _resource(key: object, value: Any, name: str, folder: str) -> ResourceSettings:
    if not isinstance(key, str) or not _NAME.fullmatch(key):
        raise UsageError(f"resources: a resource's name has 1 to 64 letters, digits, '_' and '-', unlike {key!r}")
    place = f"resources.{key}"
    if is_resource(value):
        with at(place):
            check_verbs(value)
        return lambda: value
    if callable(value):
        check_plain(value, place)
        return lambda: ran(value(), place)
    if not isinstance(value, str | Mapping):
        raise UsageError(f"{place}: expected a URL, a table with a url, or an XAResource, not {type(value).__name__}")
    options: dict[str, Any] = {"url": value} if isinstance(value, str) else dict(value)
    url = options.pop("url", None)
    with at(place if isinstance(value, str) else f"{place}.url"):
        if not isinstance(url, str) or not (is_database_url(url) or is_broker_url(url)):
            raise UsageError(
                "expected a URL that starts with stomp://, stomp+ssl://, tcp://, ssl://, failover:, "
                f"postgresql://, mysql://, mariadb:// or sqlite://{pasted.hint(url)}"
            )
        address = parse_database_url(url, folder=folder) if is_database_url(url) else parse_url(url)
    _check_options(place, options, _DATABASE_OPTIONS if isinstance(address, DatabaseUrl) else _BROKER_OPTIONS)
    pool = PoolLimits(timeout=options.pop("pool_timeout", PoolLimits().timeout))
    if "pool_size" in options:
        pool = replace(pool, size=options.pop("pool_size"), stretches=False)
    if isinstance(address, DatabaseUrl):
        timeout = options.pop("timeout", 30)
        return DatabaseSettings(_with_options(address, options), timeout, pool)
    secrecy.remember(options.get("password"), *(each.password for each in address.endpoints))
    if "journal" in options:
        options["journal"] = os.path.abspath(os.path.join(folder, os.path.expanduser(options["journal"])))
    return BrokerSettings(url, {"name": name, **options}, pool)


def _check_options(place: str, options: Mapping[str, Any], known: _Options) -> None:
    for option, value in options.items():
        if option not in known:
            raise UsageError(f"{place}.{option}: {unknown_key(option, {*known, 'url'})}")
        types, described = known[option]
        if not isinstance(value, types):
            raise UsageError(f"{place}.{option}: expected {described}, not {type(value).__name__}")
        if option == "timeout" or (option == "heartbeat" and value != 0):
            pasted.warn_of_milliseconds(f"{place}.{option}", seconds(f"{place}.{option}", value, 0.1))
        if option == "pool_timeout":
            pasted.warn_of_milliseconds(f"{place}.{option}", seconds(f"{place}.{option}", value))
        if option == "pool_size" and not (type(value) is int and value > 0):
            raise UsageError(f"{place}.pool_size: expected a whole number from 1 up, not {value!r}")
        if option == "connect":
            check_plain(value, f"{place}.connect")
