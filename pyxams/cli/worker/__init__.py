"""Run an application's handlers, in this process or in supervised children."""

import argparse
import os
from typing import TYPE_CHECKING

from pyxams.cli import values
from pyxams.errors import UsageError

if TYPE_CHECKING:
    from pyxams.cli.worker.child import Loader

_MOST_PROCESSES = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "application", metavar="MODULE:NAME", help="a TransactionManager with handlers, as in billing:tm"
    )
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--processes", type=values.positive, metavar="N", help="run this many children, and replace any that dies")
    add("--http", metavar="HOST:PORT", help="answer /live, /ready and /metrics there (default: listen nowhere)")
    add(
        "--grace",
        type=values.duration,
        default=25.0,
        metavar="TIME",
        help="after SIGTERM or Ctrl-C, roll back what is still running then (default: 25s)",
    )
    add("--reload", action="store_true", help="for development: restart when a .py or .toml file below here changes")


def run(arguments: argparse.Namespace) -> int:
    from pyxams.cli.worker import loading

    loading.check_name(name := arguments.application)
    again = ["-m", "pyxams", "worker", name, "--grace", f"{arguments.grace:f}"]
    return start(arguments, name, lambda: loading.loaded(name), again)


def start(arguments: argparse.Namespace, name: str, load: "Loader", again: list[str], *, quiet: bool = False) -> int:
    """`again` has the arguments with which a child's Python gets here. With `quiet`, output is left to the caller."""
    from pyxams.cli.worker import child, supervisor
    from pyxams.manager.monitoring.http import parse_address

    if arguments.http is not None:
        parse_address(arguments.http)
    if child.LINE in os.environ or (arguments.processes is None and not arguments.reload):
        return child.run(load, arguments.grace, arguments.http, quiet=quiet)
    if (arguments.processes or 1) > _MOST_PROCESSES:
        raise UsageError(f"--processes is at most {_MOST_PROCESSES:,}")
    if os.name != "posix":
        raise UsageError("--processes and --reload need a POSIX system")
    return supervisor.run(arguments, name, again)
