"""List the branches that are in doubt, and the rows that wait in an inbox."""

import argparse
import contextlib
import glob
import json
import os
import sys
import time
from typing import NamedTuple

from pyxams.cli import inboxes, inventory, listing, selection, terminal, values
from pyxams.cli.doubts import Doubt
from pyxams.cli.inboxes import InboxSurvey, WaitingRow
from pyxams.cli.inventory import Inventory
from pyxams.cli.places import BrokerPlace, DatabasePlace, JournalPlace
from pyxams.errors import UsageError
from pyxams.manager.recovery.findings import LEAVE, PERSON
from pyxams.transports.stomp.journal import default_directory, default_path

# A live manager finishes a branch, or recovers a dead one's, within this time.
_GRACE = 5.0


class _Sight(NamedTuple):
    doubts: list[Doubt]
    # Those to list: the refused ones, or with --inbox all.
    rows: list[WaitingRow]
    notes: list[str]

    def needs_a_person(self) -> bool:
        return any(each.advice[0] == PERSON for each in self.doubts) or any(each.is_refused for each in self.rows)

    def as_json(self) -> list[dict[str, object]]:
        return [each.as_json() for each in self.doubts] + [each.as_json() for each in self.rows]


def configure(parser: argparse.ArgumentParser) -> None:
    inventory.add_options(parser)
    selection.add_filters(parser)
    parser.add_argument("--json", action="store_true", help="print one array of objects")
    parser.add_argument("--inbox", action="store_true", help="list the unstamped rows of the inbox, and no branches")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--check", action="store_true", help="exit with 3 if a branch is heuristic or stuck, or a row is refused")
    add("--watch", nargs="?", const=2.0, type=values.interval, metavar="TIME", help="look again so often (default: 2s)")


def run(arguments: argparse.Namespace) -> int:
    with Inventory(arguments) as stock:
        _check_usage(stock, arguments)
        if arguments.watch:
            return _watch(stock, arguments)
        sight = _look(stock, arguments)
        alarm = False
        if arguments.check:
            sight, alarm = _check(stock, sight, arguments)
        _report(stock, sight, arguments)
        for note in sight.notes:
            terminal.note(note)
        if stock.failures:
            _point_to_journals(stock)
        return 3 if alarm else 1 if stock.failures else 0


def _check_usage(stock: Inventory, arguments: argparse.Namespace) -> None:
    databases = [each for each in stock.places if isinstance(each, DatabasePlace)]
    if arguments.inbox and not databases:
        raise UsageError("an inbox is in a database; give its URL, or a configuration that has it")
    if arguments.inbox and arguments.transaction:
        raise UsageError("a row of the inbox has no transaction id; pyxams show takes the start of a row's id")
    if any(isinstance(each, JournalPlace) for each in stock.places):
        terminal.note("this is what the journal last knew; the broker has the last word")
    for place in databases:
        if place.database.url.kind == "sqlite" and not place.resource:
            survey = InboxSurvey([place], insist=True)
            if not survey.has_inbox and not survey.failures:
                raise UsageError(
                    f"SQLite prepares no branches, and there is no inbox in {place}; to see its decisions, use --config"
                )


def _look(stock: Inventory, arguments: argparse.Namespace) -> _Sight:
    if arguments.inbox:
        stock.failures, doubts = [], []
    else:
        doubts = _branches(stock, arguments)
    if arguments.transaction:
        return _Sight(doubts, [], [])
    survey = InboxSurvey([each for each in stock.places if each not in stock.unreachable], insist=arguments.inbox)
    stock.failures += [each for each in survey.failures if each not in stock.failures]
    least = inboxes.GRACE if arguments.older_than is None else arguments.older_than
    rows = [each for each in survey.rows if each.is_refused or each.age >= least]
    if arguments.inbox:
        empty = "no row waits in the inbox" if survey.has_inbox else "there is no inbox"
        return _Sight([], rows, [] if rows or stock.failures else [empty])
    notes, left = survey.warnings, [each for each in rows if not each.is_refused]
    for where in dict.fromkeys(each.where for each in left):
        counts = inboxes.by_source(each for each in left if each.where == where)
        notes.append(f"unstamped in the inbox of {where}, and harmless as a rule: {counts}; --inbox lists them")
    return _Sight(doubts, [each for each in rows if each.is_refused], notes)


def _branches(stock: Inventory, arguments: argparse.Namespace) -> list[Doubt]:
    at_any_age = argparse.Namespace(**vars(arguments) | {"older_than": None})
    return [
        doubt
        for doubt in stock.look()
        if selection.matches(doubt, at_any_age if doubt.advice[0] == PERSON else arguments, unknown=True)
    ]


def _check(stock: Inventory, sight: _Sight, arguments: argparse.Namespace) -> tuple[_Sight, bool]:
    """A healthy system always has a few prepared branches, so one is stuck only if it lasts."""
    if sight.needs_a_person():
        return sight, True
    grace = _GRACE if arguments.older_than is None else arguments.older_than
    suspects = [each for each in sight.doubts if arguments.older_than is not None or each.advice[0] != LEAVE]
    if not suspects:
        return sight, False
    if (oldest := max(each.branch.age_seconds or 0 for each in suspects)) >= grace:
        return sight, True
    time.sleep(min(_GRACE, grace - oldest))
    sight, earlier = _look(stock, arguments), {each.branch.xid for each in suspects}
    return sight, sight.needs_a_person() or any(each.branch.xid in earlier for each in sight.doubts)


def _watch(stock: Inventory, arguments: argparse.Namespace) -> int:
    shown, noted = None, list[str]()
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            sight = _look(stock, arguments)
            now = [each | {"age_seconds": None} for each in sight.as_json()], sorted(stock.failures)
            if now != shown:
                if not arguments.json:
                    terminal.say(time.strftime("%Y-%m-%d %H:%M:%S"), "bold")
                _report(stock, sight, arguments)
                shown = now
            for note in sight.notes:
                if note not in noted:
                    terminal.note(note)
            noted = sight.notes
            time.sleep(arguments.watch)
    return 0


def _report(stock: Inventory, sight: _Sight, arguments: argparse.Namespace) -> None:
    doubts, rows, _ = sight
    if not doubts and not rows and stock.failures:
        # An empty list would pass for "nothing is in doubt".
        pass
    elif arguments.json:
        print(json.dumps(sight.as_json()), flush=True)
    elif arguments.inbox:
        if rows:
            listing.print_rows(rows)
    elif not doubts and not rows:
        filtered = arguments.older_than or arguments.transaction or arguments.resource
        terminal.note("no branch matches" if filtered else "nothing is in doubt")
        if stock.settings is None and terminal.is_terminal(sys.stderr) and isinstance(stock.places[0], BrokerPlace):
            terminal.note("stomp:// and tcp:// do not see each other's branches; scan with the application's")
    else:
        listing.print_with_refused(doubts, rows, judged=stock.settings is not None)
        if doubts and stock.settings is None and terminal.is_terminal(sys.stdout):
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
