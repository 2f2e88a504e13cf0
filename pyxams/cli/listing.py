"""Branches in doubt and rows of an inbox, printed for a person or for a pipe."""

import itertools
import sys
from collections.abc import Sequence

from pyxams.cli import terminal
from pyxams.cli.doubts import Doubt
from pyxams.cli.inboxes import WaitingRow
from pyxams.manager.recovery.findings import PERSON

_ACTIONS = {
    None: "unknown",
    "commit": "commit (pyxams recover does it)",
    "rollback": "roll back (pyxams recover does it)",
    "leave": "leave it alone",
    "wait": "wait",
    PERSON: "needs a person",
}
_BRANCH = ("XID", "STATE", "NAME", "AGE", "SENDS", "RECEIVES", "MANAGER")
_VERDICT = ("RESOURCE", "TRANSACTION", "OWNER", "DECISION", "ACTION", "REASON")
_ROW = ("ID", "STATE", "RESOURCE", "SOURCE", "AGE", "OUTCOME", "MESSAGE", "REFUSAL")


def print_all(doubts: Sequence[Doubt]) -> None:
    if doubts[0].ours is None:
        terminal.table(_BRANCH, [_branch(each) for each in doubts], [style_of(each) for each in doubts])
    elif terminal.is_terminal(sys.stdout):
        for _, group in itertools.groupby(doubts, lambda each: (each.branch.xid.format_id, each.transaction)):
            _print_transaction(list(group))
    else:
        terminal.table((*_BRANCH, *_VERDICT), [(*_branch(each), *_verdict(each)) for each in doubts])


def print_with_refused(doubts: Sequence[Doubt], rows: Sequence[WaitingRow], *, judged: bool) -> None:
    """A pipe gets one table, with the columns that it has for branches."""
    if terminal.is_terminal(sys.stdout):
        if doubts:
            print_all(doubts)
        for row in rows:
            _print_refused(row)
        return
    header = (*_BRANCH, *_VERDICT) if judged else _BRANCH
    lines = [*((*_branch(each), *_verdict(each)) for each in doubts), *map(_as_branch, rows)]
    terminal.table(header, [line[: len(header)] for line in lines])
    for row in () if judged else rows:
        terminal.note(f"row {row.id} of the inbox {advice_of(row)}")


def print_rows(rows: Sequence[WaitingRow]) -> None:
    terminal.table(_ROW, [_row(each) for each in rows], [style_of(each) for each in rows])


def style_of(doubt: Doubt | WaitingRow) -> str | None:
    return "red" if doubt.advice[0] == PERSON else None


def advice_of(doubt: Doubt | WaitingRow) -> str:
    action, reason = doubt.advice
    return f"{_ACTIONS[action]}: {reason}"


def owner_of(doubt: Doubt) -> str | None:
    if doubt.finding is None or doubt.finding.owner is None:
        return "another application" if doubt.ours is False else None
    alive = {True: "alive", False: "dead", None: "unknown to this log"}[doubt.finding.owner_alive]
    return f"{doubt.finding.owner} ({alive})"


def _branch(doubt: Doubt) -> tuple[object, ...]:
    branch = doubt.branch
    age = terminal.age(branch.age_seconds)
    return branch.xid, branch.state, branch.name, age, branch.sends, branch.receives, doubt.manager


def _verdict(doubt: Doubt) -> tuple[object, ...]:
    return doubt.where, doubt.transaction, owner_of(doubt), doubt.finding and doubt.finding.decision, *doubt.advice


def _as_branch(row: WaitingRow) -> tuple[object, ...]:
    branch = row.id, row.state, None, terminal.age(row.age), None, None, "pyxams"
    return *branch, row.where, None, None, "commit", *row.advice


def _row(row: WaitingRow) -> tuple[object, ...]:
    stored, age = row.kept.row, terminal.age(row.age)
    return row.id, row.state, row.where, stored.source, age, stored.outcome, stored.message, row.kept.refusal


def _print_refused(row: WaitingRow) -> None:
    terminal.say(f"row {row.id}", "bold")
    for label, value in (("age", terminal.age(row.age)), ("inbox", row.where), ("source", row.kept.row.source)):
        terminal.say(f"  {label:10}{value}")
    terminal.say(f"  {'action':10}{advice_of(row)}", style_of(row))
    terminal.say()


def _print_transaction(group: list[Doubt]) -> None:
    first = next((each for each in group if each.place), group[0])
    ages = [each.branch.age_seconds for each in group if each.branch.age_seconds is not None]
    terminal.say(f"transaction {first.transaction}", "bold")
    facts = [("age", terminal.age(max(ages, default=None)) or "unknown"), ("owner", owner_of(first) or "unknown")]
    if first.finding:
        facts.append(("decision", first.finding.decision or "none logged"))
    facts += [("branch", f"{each.where}: {each.branch.state} {each.branch.xid}") for each in group if each.place]
    facts += [("outcome", each.branch.state) for each in group if not each.place]
    for label, value in facts:
        terminal.say(f"  {label:10}{value}")
    for advice, style in {advice_of(each): style_of(each) for each in group}.items():
        terminal.say(f"  {'action':10}{advice}", style or "green")
    terminal.say()
