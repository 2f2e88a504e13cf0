"""Tells the SQL that would end a transaction, or that moves within one, from the rest. No I/O."""

import re
from enum import Enum
from functools import lru_cache
from typing import NamedTuple


class Effect(Enum):
    WORK = "work"
    ENDS = "ends"
    SAVEPOINT = "savepoint"
    ROLLBACK_TO = "rollback to"


_LEADING = re.compile(
    r"\s*(?:(?P<ROLLBACK_TO>rollback\s+(?:(?:work|transaction)\s+)?to)|(?P<SAVEPOINT>savepoint)"
    r"|(?P<ENDS>commit|end|abort|rollback|xa|begin(?!\s+not\s+atomic)|(?:start|prepare)\s+transaction))\b",
    re.IGNORECASE,
)
_INERT = re.compile(
    r"""--[^\n]*|/\*.*?(?:\*/|\Z)|\b[eE]'(?:[^'\\]|\\.|'')*+'?|'[^']*+'?|"[^"]*+"?"""
    r"|(?<![\w$])(\$(?:[^\W\d]\w*)?\$).*?(?:\1|\Z)",
    re.DOTALL,
)
_SHORT = 2000
_SETTINGS = re.compile(r"read[\s_]+only|_timeout|reset\s+all", re.IGNORECASE)
_DIAGNOSTICS = re.compile(r"row_count|found_rows|diagnostics|warning|errors|error_count", re.IGNORECASE)
_DROPPING = re.compile(r"\b(drop|alter|rollback|deallocate)\b", re.IGNORECASE)
_FUNCTION_BODY = re.compile(r"\bbegin\s+atomic\b", re.IGNORECASE)


def split(sql: str) -> list[str]:
    """Its statements, less their comments and quoted text."""
    return [each for each in _INERT.sub(" ", sql).split(";") if each.strip()]


class Mentions(NamedTuple):
    # It may make the transaction read-only, or change the limits that later ones begin with.
    settings: bool
    # It asks MySQL about the statement before it, so that none of ours may come between.
    diagnostics: bool
    # It may drop prepared statements, or have psycopg do so.
    dropping: bool


def mentions(sql: str) -> Mentions:
    return _mentions(sql[:_SHORT])


@lru_cache(maxsize=256)
def _mentions(sql: str) -> Mentions:
    return Mentions(*(bool(each.search(sql)) for each in (_SETTINGS, _DIAGNOSTICS, _DROPPING)))


def effect_of(sql: str, *, several: bool) -> Effect:
    """`several` is for a driver that runs every statement of the text, and not only the first."""
    return _remembered(sql, several) if len(sql) <= _SHORT else _effect_of(sql, several)


def _effect_of(sql: str, several: bool) -> Effect:
    if "--" in sql or "/*" in sql or (several and ";" in sql):
        sql = _INERT.sub(" ", sql)
    found = Effect.WORK
    # The END of a function's body follows a semicolon too.
    bodies = len(_FUNCTION_BODY.findall(sql)) if several and ";" in sql else 0
    for statement in sql.split(";") if several else [sql.lstrip("; \t\r\n")]:
        if match := _LEADING.match(statement):
            if bodies and match[0].strip().lower() == "end":
                bodies -= 1
            elif (found := Effect[str(match.lastgroup)]) is Effect.ENDS:
                break
    return found


_remembered = lru_cache(maxsize=256)(_effect_of)
