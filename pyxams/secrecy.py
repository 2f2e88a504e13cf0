"""Taking passwords out of text that the application wrote, before it is stored or logged."""

import json
import logging
import os
import re
from urllib.parse import quote

_NAME = r"pass(?:word|wd|phrase)|pwd|secret|token|api[_-]?key|access[_-]?key|credentials?"
_QUOTED = r"""(?P<mark>["'])(?:\\.|(?!(?P=mark))[^\\\n])*(?P=mark)"""
# In a query, up to the next parameter.
_BARE = r"(?:[^\s&]|&(?![\w.-]{1,50}=))+"
_PATTERNS = (
    # Over HTTP a key often stands in the user's place.
    re.compile(r"(https?://)[^\s/:@]{1,1000}(?=:?@)"),
    re.compile(r"(://[^\s/:]{0,200}:)\S{1,1000}(?=@)"),
    re.compile(r"(\b(?:[Bb]earer|BEARER|Basic) )[\w.~+/=-]{8,}"),
    re.compile(rf"""((?:{_NAME})\\?["']?\s{{0,9}}[=:]\s{{0,9}}b?)(?:{_QUOTED}|{_BARE})""", re.IGNORECASE),
)
_SECRET_VARIABLE = re.compile(_NAME.replace("pwd", "_pwd") + r"|_PASS\Z", re.IGNORECASE)

_known: set[str] = set()


def remember(*passwords: str | None) -> None:
    """These are taken out wherever they stand."""
    _known.update(spelling for each in passwords if each for spelling in _spellings(each))


def scrub(text: str) -> str:
    given = (value for name, value in os.environ.items() if len(value) >= 6 and _SECRET_VARIABLE.search(name))
    # The longest first, since one may hold another.
    for secret in sorted({*_known, *given}, key=len, reverse=True):
        if len(secret) >= 8:
            text = text.replace(secret, "***")
        elif secret in text:
            # A short one is also a part of ordinary words.
            text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", text)
    for pattern in _PATTERNS:
        text = pattern.sub(r"\1***", text)
    return text


def logger(name: str) -> logging.Logger:
    """One whose tracebacks are scrubbed, for any formatter that uses a record's `exc_text` as Python's does."""
    (found := logging.getLogger(name)).addFilter(_scrub_traceback)
    return found


def _scrub_traceback(record: logging.LogRecord) -> bool:
    if record.exc_info:
        record.exc_text = scrub(logging.Formatter().formatException(record.exc_info))
    return True


def _spellings(password: str) -> set[str]:
    data = password.encode(errors="backslashreplace")
    return {password, repr(password)[1:-1], repr(data)[2:-1], json.dumps(password)[1:-1], quote(data, safe="")}
