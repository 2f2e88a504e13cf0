"""Django's database as a resource, for the manager's own connections, which recover and clear markers."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import quote, urlencode

from django.core.exceptions import ImproperlyConfigured


def as_resource(connection: Any) -> dict[str, Any]:
    given = connection.settings_dict
    if not given["AUTOCOMMIT"]:
        raise ImproperlyConfigured(f"DATABASES[{connection.alias!r}]: pyxams needs AUTOCOMMIT on, as it is by default")
    if connection.vendor == "sqlite":
        if connection.is_in_memory_db() or str(given["NAME"]).startswith("file:"):
            raise ImproperlyConfigured(
                f"DATABASES[{connection.alias!r}]: pyxams needs the path of a file; for tests, set TEST['NAME'] to one"
            )
        return {"url": f"sqlite:///{os.path.abspath(given['NAME'])}"}
    if connection.vendor != "postgresql" or connection.Database.__name__ != "psycopg":
        raise ImproperlyConfigured(f"DATABASES[{connection.alias!r}]: pyxams needs SQLite, or PostgreSQL on psycopg 3")
    login = {key.lower(): given[key] for key in ("HOST", "PORT", "USER", "PASSWORD") if given[key]}
    options = _for_libpq(_with_role({**given["OPTIONS"], **login}, given))
    return {
        "url": f"postgresql:///{quote(given['NAME'] or '', safe='')}?{urlencode(options)}",
        "connect": functools.partial(_connect, type(connection), connection.alias, given, given["NAME"]),
    }


def _connect(backend: Any, alias: str, given: Mapping[str, Any], name: str, open_connection: Callable[..., Any]) -> Any:
    """Ask the backend each time, since it may make a password that soon expires."""
    from django.db.backends.postgresql.base import DatabaseWrapper

    # The test runner changes NAME in place, and Django's pool is for requests.
    options = {key: value for key, value in given["OPTIONS"].items() if key != "pool"}
    wrapper = backend({**given, "NAME": name, "OPTIONS": options}, alias)
    parameters = _with_role(wrapper.get_connection_params(), given)
    if backend.get_new_connection is DatabaseWrapper.get_new_connection:
        return open_connection(**_for_libpq(parameters))
    return wrapper.get_new_connection({"connect_timeout": 10, **parameters})


def _with_role(parameters: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    if not (role := given["OPTIONS"].get("assume_role")):
        return parameters
    spelled = role.replace("\\", "\\\\").replace(" ", "\\ ")
    return parameters | {"options": f"{parameters.get('options', '')} -c role={spelled}"}


def _for_libpq(parameters: Mapping[str, Any]) -> dict[str, Any]:
    from psycopg import pq

    known = {each.keyword.decode() for each in pq.Conninfo.get_defaults()}
    return {key: value for key, value in parameters.items() if key in known}
