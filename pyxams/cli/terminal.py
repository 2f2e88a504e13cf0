"""Writing for people: tables on a terminal, plain text in a pipe, and nobody's text taken for a control code."""

import os
import re
import shutil
import sys
import time
from collections.abc import Sequence
from typing import Self, TextIO

from pyxams.errors import UsageError

_STYLES = {"bold": "1", "red": "31", "green": "32", "yellow": "33"}
_LOGIN = re.compile(r"(?<=://)[^\s/:@]*:\S*@")
_QUERY_PASSWORD = re.compile(r"(?<=password=)[^\s&]+", re.I)


def harmless(text: str) -> str:
    """One line with no control, format or direction character."""
    return text if text.isprintable() else "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def styled(text: str, style: str | None) -> str:
    if style is None or not is_terminal(sys.stdout) or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb":
        return text
    return f"\x1b[{_STYLES[style]}m{text}\x1b[0m"


def say(text: str = "", style: str | None = None) -> None:
    print(styled(harmless(text), style), flush=True)


def note(text: str) -> None:
    """To standard error. An error may quote an argument that was a URL in the wrong place."""
    text = _QUERY_PASSWORD.sub("***", _LOGIN.sub("***@", text))
    print(harmless(text), file=sys.stderr, flush=True)


def table(
    header: Sequence[str], rows: Sequence[Sequence[object]], styles: Sequence[str | None] = (), *, align: bool = False
) -> None:
    """In a pipe the cells are separated by tabs, unless `align` is given. `styles` has one entry for each row."""
    lines = [["-" if cell is None else harmless(str(cell)) for cell in row] for row in (header, *rows)]
    if not align and not is_terminal(sys.stdout):
        print("\n".join(map("\t".join, lines)), flush=True)
        return
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    if not align and sum(widths) + 2 * len(widths) - 2 > shutil.get_terminal_size((1000, 0)).columns:
        # Wrapped columns do not line up, so each row becomes a block.
        for line, style in zip(lines[1:], styles or [None] * len(rows), strict=True):
            say(line[0], style or "bold")
            say("  " + "  ".join(f"{name.lower()} {cell}" for name, cell in zip(header[1:], line[1:], strict=True)))
        return
    for line, style in zip(lines, ("bold", *(styles or [None] * len(rows))), strict=True):
        say("  ".join(map(str.ljust, line, widths)).rstrip(), style)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith(('ch', 'ss')) else 's'}"


def age(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    units = ((86400, "d"), (3600, "h"), (60, "m"))
    return next((f"{int(seconds / size)}{unit}" for size, unit in units if seconds >= 2 * size), f"{int(seconds)}s")


def confirm(question: str) -> bool:
    if not is_terminal(sys.stdin):
        raise UsageError("nothing was done: there is no terminal to ask on, so add --yes")
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


class Progress:
    """A bar on standard error, or in a log a line now and then. With no `total` it shows the count alone."""

    def __init__(self, label: str, total: int | None = None) -> None:
        self._label = label
        self._total = total
        self._live = is_terminal(sys.stderr)
        self._began = time.monotonic()
        self._due = self._began + (0 if self._live else 10)
        self._width = 0

    def show(self, done: int) -> None:
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + (0.1 if self._live else 10)
        line = f"{self._label} {done:,}"
        if self._total and done <= self._total:
            line += f" of {self._total:,} [{'#' * (30 * done // self._total):.<30}]"
        if 1 < now - self._began < done:
            line += f" {done / (now - self._began):,.0f}/s"
        if self._live:
            self._width = max(self._width, len(line))
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
        else:
            note(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
