"""Reads pyxams.toml."""

import codecs
import contextlib
import dataclasses
import os
import pkgutil
import re
import sys
import tomllib
from typing import Any
from urllib.parse import quote

from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.errors import UsageError
from pyxams.manager.config import settings
from pyxams.manager.config.settings import Settings, at, unknown_key

VERSION = 1
_KEYS = {"version", "name", "log", "last_resource", "timeout", "lease", "resources"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_VARIABLE = re.compile(r"\$\$\{|\$\{([^}]*)(\}?)")
_IN_LOGIN = re.compile(r"://[^/@]*\Z")
_NUMBERS = {"timeout", "lease", "heartbeat", "pool_size", "pool_timeout"}
_NUMBERS |= {"max_redeliveries", "delay", "multiplier", "max_delay", "outage"}
_FLAGS = ("copy_empty_text", "allow_delay")
_MAX_BYTES = 1024 * 1024


def load_settings(path: str | os.PathLike[str]) -> Settings:
    folder = os.path.dirname(os.path.abspath(path))
    with at(os.fspath(path)):
        table = _parse(_decode(_read(path)))
        if table.get("version", VERSION) != VERSION:
            raise UsageError(f"version: this release reads version {VERSION} only")
        table.pop("version", None)
        for key in table:
            if key not in _KEYS:
                raise UsageError(f"{_plain(key)}: {unknown_key(key, _KEYS)}")
        for key in ("name", "resources"):
            if key not in table:
                raise UsageError(f"{key}: this key is missing; note that the keys below a [heading] belong to it")
        table = {key: _expand(key, value) for key, value in table.items()}
        if isinstance(table["resources"], dict):
            for name, resource in table["resources"].items():
                if name in ("log", "lease", "last_resource"):
                    raise UsageError(f"resources.{name}: move this key above the [resources] heading")
                if isinstance(resource, dict):
                    _build_options(f"resources.{_plain(name)}", resource, folder)
        if isinstance(table.get("log"), dict):
            _build_options("log", table["log"], folder)
        return settings.check(**table, folder=folder)


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read it: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise UsageError("a configuration has at most 1 MiB")
    return data


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"line {line} is not {encoding.removesuffix('-sig').upper()}; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise UsageError("it has NUL characters, as UTF-16 with no byte-order mark does; save the file as UTF-8")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UsageError("it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        # The line itself is not quoted, since it may hold a password.
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        key = re.match(r"\s*([\w.-]+)\s*=", line, re.ASCII)
        hint = ""
        if "\\" in line:
            hint = "; put a Windows path in 'single quotes', or write it with /"
        elif re.search("[“”‘’\xa0]", line):
            hint = "; it has a curly quote or a no-break space, where TOML wants a plain one"
        raise UsageError(f"{f'{key[1]}: ' if key else ''}not valid TOML: {error}{hint}") from None


def _expand(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _expand(f"{key}.{_plain(name)}", each) for name, each in value.items()}
    if not isinstance(value, str):
        return value
    if re.search(r"[\x00-\x1f]", value):
        raise UsageError(
            f"{key}: it has a control character; put a Windows path in 'single quotes', or write it with /"
        )

    def substitute(match: re.Match[str]) -> str:
        if match[1] is None:
            return "${"
        if not match[2] or not re.fullmatch(r"\w+", match[1], re.ASCII):
            raise UsageError(f"{key}: a variable is written ${{NAME}}, and a plain '${{' is written '$${{'")
        if match[1] not in os.environ:
            raise UsageError(f"{key}: the environment variable {match[1]} is not set")
        # Between "://" and "@" it is a user or a password, in which any character must stay text.
        in_login = _IN_LOGIN.search(value[: match.start()]) and "@" in value[match.end() :].split("/")[0]
        # A secret that was read from a file often keeps its line end.
        text = os.environ[match[1]].rstrip("\r\n")
        return quote(text, safe="", errors="surrogateescape") if in_login else text

    expanded = _VARIABLE.sub(substitute, value)
    return value if expanded == value else _typed(key, expanded)


def _typed(key: str, text: str) -> Any:
    """A variable is always text, also where the key takes a number or a flag. A resource may have such a name."""
    *path, name = key.split(".")
    if path != ["resources"] and name in _FLAGS:
        return {"true": True, "1": True, "false": False, "0": False}.get(text.strip().lower(), text)
    if path != ["resources"] and name in _NUMBERS:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
    return text


def _build_options(place: str, resource: dict[str, Any], folder: str) -> None:
    if "ssl_context" in resource:
        raise UsageError(
            f"{place}.ssl_context: in a file, write tls = {{ ca_file = ..., cert_file = ..., key_file = ... }}"
        )
    if "tls" in resource:
        resource["ssl_context"] = _tls(f"{place}.tls", resource.pop("tls"), folder)
    if "connect" in resource:
        resource["connect"] = _load(f"{place}.connect", resource["connect"], folder, "function")
    if isinstance(policy := resource.get("redelivery"), dict):
        known = {field.name for field in dataclasses.fields(RedeliveryPolicy)}
        for key in policy:
            if key not in known:
                raise UsageError(f"{place}.redelivery.{_plain(key)}: {unknown_key(key, known)}")
        if (limit := policy.get("max_redeliveries", 0)) == "unlimited":
            policy["max_redeliveries"] = None
        elif not isinstance(limit, int) or limit < 0:
            raise UsageError(f'{place}.redelivery: max_redeliveries is 0 or more, or "unlimited", not {limit!r}')
        if "never_retry" in policy:
            names = policy["never_retry"] if isinstance(policy["never_retry"], list) else [policy["never_retry"]]
            where = f"{place}.redelivery.never_retry"
            policy["never_retry"] = [_load(where, name, folder, "class") for name in names]
        with at(f"{place}.redelivery"):
            resource["redelivery"] = RedeliveryPolicy(**policy)


def _load(place: str, name: Any, folder: str, kind: str) -> Any:
    if not isinstance(name, str) or ":" not in name:
        raise UsageError(f'{place}: expected a {kind}\'s name, as in "module:{kind}"')
    # The command line has no other way to find a module that lies beside the file.
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise UsageError(f"{place}: cannot load {name!r}: {error}") from None


def _tls(place: str, table: Any, folder: str) -> Any:
    import ssl

    known = {"ca_file", "cert_file", "key_file", "key_password"}
    if not isinstance(table, dict) or not all(isinstance(value, str) for value in table.values()):
        raise UsageError(f"{place}: expected a table of texts, from {', '.join(sorted(known))}")
    for key in table:
        if key not in known:
            raise UsageError(f"{place}.{_plain(key)}: {unknown_key(key, known)}")
    files = {key: os.path.join(folder, os.path.expanduser(value)) for key, value in table.items()}
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=files.get(key))
        key = "cert_file"
        if key in files:
            context.load_cert_chain(files[key], files.get("key_file"), table.get("key_password", ""))
    except OSError as error:
        raise UsageError(f"{place}.{key}: cannot load it: {error}") from None
    return context


def _plain(key: str) -> str:
    return key if key.isprintable() else repr(key)
