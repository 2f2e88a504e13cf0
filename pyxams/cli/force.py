"""`commit`, `rollback` and `forget`: finish branches on an operator's word."""

import argparse

from pyxams.cli import inventory, selection, terminal
from pyxams.cli.doubts import Doubt
from pyxams.cli.places import BrokerPlace, DatabasePlace, JournalPlace
from pyxams.errors import Error, UsageError
from pyxams.manager.log.records import COMMIT, HAZARD, ROLLBACK
from pyxams.xa.codes import HEURISTIC_CODES, XAError

_VERBS = {"commit": "commit", "rollback": "roll back", "forget": "forget"}
_DONE = {"commit": "committed", "rollback": "rolled back", "forget": "forgot"}
_LISTED = 20


def configure(parser: argparse.ArgumentParser, command: str) -> None:
    inventory.add_options(parser)
    selection.add_xid(parser)
    selection.add_filters(parser).add_argument("--all", action="store_true", help="every branch that matches")
    add = parser.add_argument
    add("--yes", action="store_true", help="do not ask")
    add("--dry-run", action="store_true", help="say what would be done, and change nothing")
    add("--force", action="store_true", help="go against the decision log, or go on without it")
    if command == "forget":
        parser.set_defaults(from_journal=False)
    else:
        add("--from-journal", action="store_true", help="replay a hazard, which the broker lost, from the journal")


def run(arguments: argparse.Namespace) -> int:
    selection.sort_out_arguments(arguments)
    filtered = arguments.all or arguments.transaction or arguments.older_than is not None
    if arguments.xid is None and not filtered:
        raise UsageError("give an XID, --transaction, --older-than or --all")
    with inventory.Inventory(arguments) as stock:
        if any(isinstance(place, JournalPlace) for place in stock.places):
            raise UsageError("a journal is only for looking; give the broker's URL, and the journal with --journal")
        many = arguments.all or arguments.xid is None
        doubts = selection.select(stock, arguments, many=many)
        if not many and (obstacle := _obstacle(doubts[0], arguments)):
            terminal.note(f"cannot {_VERBS[arguments.command]} {doubts[0].branch.xid}: {obstacle}")
            return 3 if doubts[0].is_heuristic else 1
        doubts = [each for each in doubts if not _obstacle(each, arguments)]
        if not doubts:
            terminal.note(f"there is no branch to {_VERBS[arguments.command]}")
            return 0
        _print_plan(doubts, arguments)
        if _refuses(doubts, arguments):
            return 3
        if arguments.dry_run:
            return 0
        question = f"{_VERBS[arguments.command].capitalize()} {terminal.count(len(doubts), 'branch')}?"
        if not arguments.yes and not terminal.confirm(question):
            terminal.note("nothing was done")
            return 1
        # Until it is fenced, an owner that looked dead could still wake up and decide.
        doubts = stock.judge(doubts, fence=True)
        if not arguments.force and _refuses(doubts, arguments):
            return 3
        return _carry_out(doubts, arguments)


def _obstacle(doubt: Doubt, arguments: argparse.Namespace) -> str | None:
    """Why the command does not apply to the branch at all."""
    state = doubt.branch.state
    if doubt.place is None:
        return f"only the log has it; once the data is right, run: pyxams recover --forget {doubt.transaction}"
    if arguments.command == "forget":
        return None if doubt.is_heuristic else "it is prepared, and stays so; commit it or roll it back"
    if arguments.from_journal:
        return None if state == HAZARD else f"it is {state}, and --from-journal is for a branch that the broker lost"
    return f"it is {state}: {doubt.advice[1]}" if doubt.is_heuristic else None


def _objection(doubt: Doubt, command: str) -> str | None:
    """Why the command may go against the decision on a branch of our own manager."""
    finding = doubt.finding
    if doubt.manager != "pyxams":
        return None
    if finding is None and command == "forget" and doubt.ours is None:
        return "its manager would no longer hear of this outcome; once the whole transaction is right, add --force"
    if finding is None:
        return "it is another application's, whose log has the decision" if doubt.ours is False else doubt.advice[1]
    decision = next((each for each in (finding.action, finding.decision) if each in (COMMIT, ROLLBACK)), None)
    if command != "forget":
        if decision is None:
            return f"it is not safe yet: {finding.reason}"
        return None if decision == command else f"the log says {_VERBS[decision]}: {finding.reason}"
    if doubt.branch.state == f"heuristic-{decision}":
        return None
    # Its manager would take the branch's absence for success.
    return f"it may not have followed the log; run pyxams recover, then pyxams recover --forget {doubt.transaction}"


def _refuses(doubts: list[Doubt], arguments: argparse.Namespace) -> bool:
    objections = [(each, text) for each in doubts if (text := _objection(each, arguments.command))]
    for doubt, text in objections[:_LISTED]:
        terminal.note(f"{'warning' if arguments.force else 'refused'}: {doubt.branch.xid}: {text}")
    if objections and not arguments.force:
        risk = "hide that a transaction is" if arguments.command == "forget" else "leave a transaction"
        terminal.note(f"nothing was done. --force overrides this, and may {risk} half committed")
        return True
    return False


def _print_plan(doubts: list[Doubt], arguments: argparse.Namespace) -> None:
    verb = f"{'would' if arguments.dry_run else 'to'} {_VERBS[arguments.command]}"
    shown = doubts if arguments.dry_run else doubts[:_LISTED]
    for doubt in shown:
        terminal.say(f"{verb}: {doubt.branch.xid} at {doubt.where}: {_effect(doubt, arguments.command)}")
    if more := len(doubts) - len(shown):
        terminal.say(f"and {more:,} more, which --dry-run lists")
    for manager in sorted({each.manager for each in doubts if each.manager not in (None, "pyxams")}, key=str):
        terminal.note(f"warning: {manager} made some of these, and its log may hold the opposite decision")


def _effect(doubt: Doubt, command: str) -> str:
    branch = doubt.branch
    if command == "forget":
        lost = ", and with it the only copy of its messages" if branch.state == HAZARD and branch.name else ""
        return f"the outcome {branch.state} is dropped{lost}"
    if branch.sends is None or branch.receives is None:
        return "its work takes effect" if command == "commit" else "its work is undone"
    inputs, outputs = terminal.count(branch.receives, "input"), terminal.count(branch.sends, "output")
    return f"{inputs} consumed, {outputs} sent" if command == "commit" else f"{inputs} put back, {outputs} dropped"


def _carry_out(doubts: list[Doubt], arguments: argparse.Namespace) -> int:
    command, done, remembered, status = arguments.command, 0, 0, 0
    with terminal.Progress(_DONE[command], len(doubts)) as progress:
        for doubt in doubts:
            try:
                remembered += _apply(doubt, arguments)
                done += 1
            except Error as error:
                terminal.note(f"could not {_VERBS[command]} {doubt.branch.xid}: {error}")
                heuristic = isinstance(error, XAError) and error.code in HEURISTIC_CODES.values()
                status = max(status, 3 if heuristic else 1)
            progress.show(done)
    terminal.say(f"{_DONE[command]} {terminal.count(done, 'branch')}")
    if remembered:
        terminal.say("the broker reports the outcome to the branch's manager, and scan lists it, until: pyxams forget")
    return status


def _apply(doubt: Doubt, arguments: argparse.Namespace) -> bool:
    assert isinstance(doubt.place, BrokerPlace | DatabasePlace)
    if arguments.command == "forget":
        doubt.place.forget(doubt.branch)
        return False
    # To do what the log says is plain recovery, and leaves no heuristic outcome.
    forced = doubt.finding is None or doubt.finding.action != arguments.command
    commit = arguments.command == "commit"
    return doubt.place.finish(doubt.branch, commit=commit, forced=forced, from_journal=arguments.from_journal)
