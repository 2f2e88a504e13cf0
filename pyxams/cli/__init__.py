"""The `pyxams` command. Exit status: 0 done, 1 failed, 2 wrong usage, 3 something needs a person."""

import contextlib
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence

from pyxams.cli import signals, terminal
from pyxams.cli.commands import parse
from pyxams.errors import Error, HeuristicError, UsageError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        run, arguments = parse(sys.argv[1:] if argv is None else list(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        # A worker's log is its application's.
        notes = contextlib.nullcontext() if arguments.command == "worker" else _plain_warnings()
        with notes, signals.handled(signal.default_int_handler, signal.SIGTERM):
            status = run(arguments)
        if sys.stdout is not None:
            sys.stdout.flush()
    except KeyboardInterrupt:
        terminal.note(f"pyxams {arguments.command}: interrupted")
        return 130
    except (Error, OSError) as error:
        _drop_unwritable_output()
        if not isinstance(error, BrokenPipeError):
            terminal.note(f"pyxams {arguments.command}: {error}")
        return status_of(error)
    return status


def status_of(error: Exception) -> int:
    return 2 if isinstance(error, UsageError) else 3 if isinstance(error, HeuristicError) else 1


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        terminal.note(f"warning: {record.getMessage()}")


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    logger, handler = logging.getLogger("pyxams"), _Notes(logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.note(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)


def _drop_unwritable_output() -> None:
    """Or Python would try again as it exits, and print a traceback."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
