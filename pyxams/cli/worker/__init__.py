"""Run an application's handlers, in this process or in supervised children."""

import argparse
import os

from pyxams.cli import values
from pyxams.errors import UsageError

_MOST_PROCESSES = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("application", metavar="MODULE:NAME", help="a TransactionManager with handlers, as in billing:tm")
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
    from pyxams.cli.worker import child, loading, supervisor
    from pyxams.manager.monitoring.http import parse_address

    loading.check_name(arguments.application)
    if arguments.http is not None:
        parse_address(arguments.http)
    if arguments.processes is None and not arguments.reload:
        return child.run(arguments.application, arguments.grace, arguments.http)
    if (arguments.processes or 1) > _MOST_PROCESSES:
        raise UsageError(f"--processes is at most {_MOST_PROCESSES:,}")
    if os.name != "posix":
        raise UsageError("--processes and --reload need a POSIX system")
    return supervisor.run(arguments)
