"""List the branches that are in doubt."""

import argparse
import contextlib
import glob
import json
import os
import sys
import time

from pyxams.cli import inventory, listing, selection, terminal, values
from pyxams.cli.doubts import Doubt
from pyxams.cli.inventory import Inventory
from pyxams.cli.places import BrokerPlace, DatabasePlace, JournalPlace
from pyxams.errors import UsageError
from pyxams.manager.recovery.findings import LEAVE, PERSON
from pyxams.transports.stomp.journal import default_directory, default_path

# A live manager finishes a branch, or recovers a dead one's, within this time.
_GRACE = 5.0


def configure(parser: argparse.ArgumentParser) -> None:
    inventory.add_options(parser)
    selection.add_filters(parser)
    parser.add_argument("--json", action="store_true", help="print one array of objects")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--check", action="store_true", help="exit with 3 if a branch is heuristic or stuck")
    add("--watch", nargs="?", const=2.0, type=values.interval, metavar="TIME", help="look again so often (default: 2s)")


def run(arguments: argparse.Namespace) -> int:
    with Inventory(arguments) as stock:
        for place in stock.places:
            if isinstance(place, JournalPlace):
                terminal.note("this is what the journal last knew; the broker has the last word")
            if isinstance(place, DatabasePlace) and place.database.url.kind == "sqlite" and not place.resource:
                raise UsageError("SQLite prepares no branches; to see the decisions in it, use --config")
        if arguments.watch:
            return _watch(stock, arguments)
        doubts = _look(stock, arguments)
        alarm = False
        if arguments.check:
            doubts, alarm = _check(stock, doubts, arguments)
        _report(stock, doubts, arguments)
        if stock.failures:
            _point_to_journals(stock)
        return 3 if alarm else 1 if stock.failures else 0


def _look(stock: Inventory, arguments: argparse.Namespace) -> list[Doubt]:
    at_any_age = argparse.Namespace(**vars(arguments) | {"older_than": None})
    return [
        doubt
        for doubt in stock.look()
        if selection.matches(doubt, at_any_age if doubt.advice[0] == PERSON else arguments, unknown=True)
    ]


def _check(stock: Inventory, doubts: list[Doubt], arguments: argparse.Namespace) -> tuple[list[Doubt], bool]:
    """A healthy system always has a few prepared branches, so one is stuck only if it lasts."""
    if any(each.advice[0] == PERSON for each in doubts):
        return doubts, True
    grace = _GRACE if arguments.older_than is None else arguments.older_than
    suspects = [each for each in doubts if arguments.older_than is not None or each.advice[0] != LEAVE]
    if not suspects:
        return doubts, False
    if (oldest := max(each.branch.age_seconds or 0 for each in suspects)) >= grace:
        return doubts, True
    time.sleep(min(_GRACE, grace - oldest))
    doubts, earlier = _look(stock, arguments), {each.branch.xid for each in suspects}
    return doubts, any(each.branch.xid in earlier or each.advice[0] == PERSON for each in doubts)


def _watch(stock: Inventory, arguments: argparse.Namespace) -> int:
    shown = None
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            doubts = _look(stock, arguments)
            now = [each.as_json() | {"age_seconds": None} for each in doubts], sorted(stock.failures)
            if now != shown:
                if not arguments.json:
                    terminal.say(time.strftime("%Y-%m-%d %H:%M:%S"), "bold")
                _report(stock, doubts, arguments)
                shown = now
            time.sleep(arguments.watch)
    return 0


def _report(stock: Inventory, doubts: list[Doubt], arguments: argparse.Namespace) -> None:
    if not doubts and stock.failures:
        # An empty list would pass for "nothing is in doubt".
        pass
    elif arguments.json:
        print(json.dumps([each.as_json() for each in doubts]), flush=True)
    elif not doubts:
        filtered = arguments.older_than or arguments.transaction or arguments.resource
        terminal.note("no branch matches" if filtered else "nothing is in doubt")
        if stock.settings is None and terminal.is_terminal(sys.stderr) and isinstance(stock.places[0], BrokerPlace):
            terminal.note("stomp:// and tcp:// do not see each other's branches; scan with the application's")
    else:
        listing.print_all(doubts)
        if stock.settings is None and terminal.is_terminal(sys.stdout):
            terminal.say()
            for reason in dict.fromkeys(f"{each.branch.state}: {each.advice[1]}" for each in doubts):
                terminal.say(reason)
    for failure in stock.failures:
        terminal.note(f"pyxams scan: the list is not complete: {failure}")


def _point_to_journals(stock: Inventory) -> None:
    for place in stock.unreachable:
        if isinstance(place, BrokerPlace) and place.address.endpoints[0].protocol == "stomp":
            given = place.options.get("journal") or (place.name != "default" and default_path(place.name))
            pattern = glob.escape(given) if given else os.path.join(glob.escape(default_directory()), "*.journal")
            for path in sorted(glob.glob(pattern)):
                terminal.note(f"with the broker down, try: pyxams scan {path}")
