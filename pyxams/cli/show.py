"""Print a branch or a row of an inbox, and its messages."""

import argparse
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyxams.cli import inventory, listing, messages, selection, terminal
from pyxams.cli.doubts import Doubt
from pyxams.cli.inboxes import InboxSurvey, WaitingRow
from pyxams.cli.inventory import Inventory
from pyxams.errors import Error, UsageError
from pyxams.manager.inbox import outputs
from pyxams.message.message import Message

_PREVIEW_BYTES = 2000
_ROW_PREFIX = re.compile(r"[0-9a-f]{1,40}", re.I)


def configure(parser: argparse.ArgumentParser) -> None:
    inventory.add_options(parser)
    parser.add_argument(
        "xid", nargs="?", metavar="XID", help="or a row's id, as scan prints it, or enough of its start to be unique"
    )
    selection.add_filters(parser)
    parser.add_argument("--json", action="store_true", help="print one object, with the messages whole")
    parser.add_argument("--full", action="store_true", help=f"print more of a body than {_PREVIEW_BYTES:,} bytes")


def run(arguments: argparse.Namespace) -> int:
    if arguments.xid is None and _ROW_PREFIX.fullmatch(arguments.where or ""):
        arguments.where, arguments.xid = None, arguments.where
    if not (may_be_row := _ROW_PREFIX.fullmatch(arguments.xid or "")):
        selection.sort_out_arguments(arguments)
    if arguments.xid is None:
        raise UsageError("give the branch's XID or the row's id, as pyxams scan prints it")
    with Inventory(arguments) as stock:
        if may_be_row and (row := _select_row(stock, arguments.xid.lower())):
            _show_row(row, arguments)
            return 0
        [doubt] = selection.select(stock, arguments, many=False)
        if doubt.place is not None:
            if (whole := doubt.place.find(doubt.branch.xid, doubt.branch.name)) is None:
                raise Error(f"branch {doubt.branch.xid} has just been finished")
            doubt = replace(doubt, branch=whole)
    if arguments.json:
        sides = {"inputs": doubt.branch.inputs, "outputs": doubt.branch.outputs}
        contents = {side: held and [messages.as_json(each) for each in held] for side, held in sides.items()}
        print(json.dumps(doubt.as_json() | contents))
    else:
        _print(doubt, None if arguments.full else _PREVIEW_BYTES)
    return 0


def _select_row(stock: Inventory, prefix: str) -> WaitingRow | None:
    """None if it stands for a branch. Digits alone may start an xid too, and then the branch comes first."""
    may_be_xid = prefix.isdigit()
    survey = InboxSurvey(stock.places, insist=not may_be_xid)
    rows = [each for each in survey.rows if each.id.startswith(prefix)]
    if may_be_xid and (not rows or any(str(each.branch.xid).startswith(prefix) for each in stock.look())):
        return None
    if survey.failures and not any(each.id == prefix for each in rows):
        raise Error(f"cannot read every inbox: {'; '.join(survey.failures)}")
    if not survey.has_inbox:
        raise UsageError(f"{prefix} is not an xid, and there is no inbox here; for a row, give its database's URL")
    if len(rows) > 1:
        some = ", ".join(f"{each.id} ({each.where})" for each in rows[:5])
        raise UsageError(f"{prefix} matches {len(rows)} rows, such as {some}; be more exact")
    if not rows or (whole := rows[0].table.peek(rows[0].id)) is None:
        raise Error(f"no unstamped row of the inbox matches {prefix}; it may have been settled")
    return replace(rows[0], kept=whole)


def _show_row(row: WaitingRow, arguments: argparse.Namespace) -> None:
    stored = row.kept.row
    if arguments.json:
        held = [messages.as_json(each) for each in outputs.load(stored.outputs)]
        print(json.dumps(row.as_json() | {"inputs": None, "outputs": held}))
        return
    facts = {
        "row": row.id,
        "state": row.state,
        "where": row.where,
        "source": stored.source,
        "message": stored.message,
        "outcome": stored.outcome,
        "age": terminal.age(row.age),
        "found": f"{terminal.count(row.kept.found, 'time')} since" if row.kept.found else None,
    }
    # Before the outputs are read, since they may be damaged.
    _print_facts(facts, row)
    if not (sent := outputs.load(stored.outputs)):
        terminal.say(f"{'outputs':10}none")
    _print_messages("sends to", sent, None if arguments.full else _PREVIEW_BYTES)


def _print(doubt: Doubt, limit: int | None) -> None:
    branch = doubt.branch
    facts = {
        "xid": branch.xid,
        "as text": _as_text(branch.xid.gtrid, branch.xid.bqual),
        "state": branch.state,
        "where": doubt.where,
        "name": branch.name,
        "age": terminal.age(branch.age_seconds),
        "manager": doubt.manager,
        "owner": listing.owner_of(doubt),
        "decision": doubt.finding and (doubt.finding.decision or "none logged"),
    }
    _print_facts(facts, doubt)
    if branch.inputs is None and branch.outputs is None:
        terminal.say(f"{'contents':10}not available: only STOMP keeps them readable, until the branch is finished")
    _print_messages("received from", branch.inputs or (), limit)
    _print_messages("sends to", branch.outputs or (), limit)


def _print_facts(facts: Mapping[str, object], subject: Doubt | WaitingRow) -> None:
    for label, value in facts.items():
        if value is not None:
            terminal.say(f"{label:10}{value}")
    terminal.say(f"{'action':10}{listing.advice_of(subject)}", listing.style_of(subject))


def _print_messages(verb: str, held: Sequence[Message], limit: int | None) -> None:
    for message in held:
        terminal.say()
        terminal.say(f"{verb} {message.destination}", "bold")
        for line in messages.describe(message, limit):
            terminal.say(f"  {line}")


def _as_text(gtrid: bytes, bqual: bytes) -> str | None:
    text = (gtrid + b" : " + bqual).decode("latin-1")
    return text if text.isascii() and text.isprintable() else None
