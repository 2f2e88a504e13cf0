"""Finish what crashes left, as the decision log says."""

import argparse
import contextlib
import os
import signal
import sys
import time
from typing import TYPE_CHECKING

from pyxams.cli import terminal

if TYPE_CHECKING:
    from pyxams.manager.transactions.runtime import Runtime


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", default="pyxams.toml", metavar="FILE", help="the manager's file (%(default)s)")
    parser.add_argument("--dry-run", action="store_true", help="say what would be done, and change nothing")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--watch",
        nargs="?",
        const=2.0,
        type=_interval,
        metavar="SECONDS",
        help="recover again at this interval (%(const)g), until Ctrl-C or SIGTERM",
    )
    mode.add_argument(
        "--forget",
        metavar="TRANSACTION",
        help="once the data is repaired, drop a heuristic outcome or give up a branch whose store is lost",
    )
    mode.add_argument(
        "--adopt",
        action="store_true",
        help="first accept that the log or a last resource was moved here on purpose; the old one must be out of use",
    )
    parser.epilog = "Exit status: 0 done, 1 something must be tried again, 2 wrong usage, 3 something needs a person."


def run(arguments: argparse.Namespace) -> int:
    from pyxams.errors import UsageError
    from pyxams.manager.config.file import load_settings
    from pyxams.manager.recovery import recovery
    from pyxams.manager.recovery.findings import as_line, as_text, exit_status
    from pyxams.manager.transactions.runtime import Runtime

    if (arguments.forget is not None or arguments.adopt) and arguments.dry_run:
        flag = "--adopt" if arguments.adopt else "--forget"
        raise UsageError(f"{flag} changes the log, so it does not go with --dry-run")
    if not os.path.exists(arguments.config):
        raise UsageError(
            f"there is no {arguments.config}; give --config a file with the manager's name, log and resources"
        )
    with contextlib.closing(Runtime(load_settings(arguments.config))) as runtime:
        if arguments.forget is not None:
            recovery.forget(runtime, arguments.forget)
            print(f"forgot transaction {arguments.forget}")
            return 0
        if arguments.adopt:
            recovery.adopt(runtime)
        for resource in runtime.resources.values():
            if resource.is_unmade():
                terminal.note(f"note: the SQLite file of {resource.name} does not exist; check its URL")
        if arguments.watch is None:
            _warn_of_other_names(runtime)
            findings = recovery.recover_all(runtime, act=not arguments.dry_run)
            print(as_text(findings))
            if not findings and runtime.log.ledger.view(members=False).identity is None:
                print(f"note: there is no decision log at {runtime.log.ledger.url}", file=sys.stderr)
            return exit_status(findings)
        findings, shown = [], set[str]()
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            while True:
                findings = recovery.recover_all(runtime, act=not arguments.dry_run)
                lines = [as_line(finding) for finding in findings if finding.action != "leave"]
                for line in lines:
                    if line not in shown:
                        print(time.strftime("%Y-%m-%d %H:%M:%S"), line, flush=True)
                shown = set(lines)
                time.sleep(arguments.watch)
        except KeyboardInterrupt:
            return exit_status(findings)
        finally:
            signal.signal(signal.SIGTERM, before)


def _warn_of_other_names(runtime: "Runtime") -> None:
    """With a mistyped name recovery would find nothing, and pass for an all-clear."""
    from pyxams.errors import Error

    with contextlib.suppress(Error):
        view = runtime.log.ledger.everything()
        names = {each.name for each in view.rows} | {each.name for each in view.deciders}
        names |= {member.process.partition(" ")[0] for member in view.members.values()}
        if names and runtime.name not in names:
            others = ", ".join(map(repr, sorted(names)))
            terminal.note(f"note: this log knows {others} and not {runtime.name!r}; only the latter is recovered")


def _interval(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0.1 <= float(text) <= 86400:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected seconds from 0.1 to 86400, not {text!r}")
