"""Picking branches by an xid, a prefix of one, or a filter."""

import argparse
import contextlib
import re

from pyxams.cli import terminal, values
from pyxams.cli.doubts import Doubt
from pyxams.cli.inventory import Inventory
from pyxams.errors import Error, UsageError
from pyxams.manager.log import xids
from pyxams.xa.xid import Xid

_PREFIX = re.compile(r"-?[0-9]+(:[0-9a-f]*){0,2}", re.I)


def add_xid(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("xid", nargs="?", metavar="XID", help="as scan prints it, or enough of its start to be unique")


def add_filters(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("filters")
    add = group.add_argument
    add("--older-than", type=values.duration, metavar="TIME", help="only branches of this age, such as 90s, 10m or 2h")
    add("--transaction", type=_hexadecimal, metavar="ID", help="only the branches whose gtrid starts so")
    add("--resource", metavar="NAME", help="only the branches in this resource of the configuration")
    return group


def sort_out_arguments(arguments: argparse.Namespace) -> None:
    """With a configuration there need be no URL, and then the xid comes first."""
    if arguments.xid is None and _PREFIX.fullmatch(arguments.where or ""):
        arguments.where, arguments.xid = None, arguments.where
    if arguments.xid is not None and not _PREFIX.fullmatch(arguments.xid):
        raise UsageError(f"{arguments.xid!r} is not an xid or the start of one; one looks like 1:6f726465722d3137:6d71")


def matches(doubt: Doubt, arguments: argparse.Namespace, *, unknown: bool) -> bool:
    """`unknown` is the answer where the resource does not tell a branch's name or age."""
    branch = doubt.branch
    if arguments.name is not None:
        if branch.name is not None:
            named = branch.name == arguments.name
        else:
            named = xids.is_named(branch.xid, xids.digest(arguments.name)) or (unknown and not doubt.manager)
        if not named:
            return False
    if arguments.older_than and not (
        unknown if branch.age_seconds is None else branch.age_seconds >= arguments.older_than
    ):
        return False
    return doubt.transaction.startswith(arguments.transaction or "")


def select(inventory: Inventory, arguments: argparse.Namespace, *, many: bool) -> list[Doubt]:
    """Never empty for an xid. A filter alone takes no branch that it is unsure of, and none that is another's."""
    doubts = inventory.look()
    if arguments.xid is None:
        _require_all(inventory)
        chosen = [each for each in doubts if matches(each, arguments, unknown=False) and each.ours is not False]
        if unsure := sum(matches(each, arguments, unknown=True) for each in doubts) - len(chosen):
            terminal.note(
                f"left out {terminal.count(unsure, 'branch')} of other applications, or of unknown name or age"
            )
        return chosen
    prefix = arguments.xid.lower()
    doubts = [each for each in doubts if str(each.branch.xid).startswith(prefix)]
    doubts = [each for each in doubts if matches(each, arguments, unknown=not many and not arguments.older_than)]
    if not many and (
        exact := [each for each in doubts if str(each.branch.xid) == prefix] or _find(inventory, arguments)
    ):
        doubts = exact
    else:
        _require_all(inventory)
    if not doubts:
        raise Error(f"no branch in doubt matches {arguments.xid}; it may have been finished")
    if len(doubts) > 1 and not many:
        some = ", ".join(f"{each.branch.xid} ({each.branch.name or each.where})" for each in doubts[:5])
        raise UsageError(f"{arguments.xid} matches {len(doubts)} branches, such as {some}; be more exact")
    return doubts


def _find(inventory: Inventory, arguments: argparse.Namespace) -> list[Doubt]:
    """A list fails if one holder is silent. A whole xid may still be found with the others."""
    found = []
    for place in inventory.places if inventory.failures else ():
        with contextlib.suppress(Error):
            if branch := place.find(Xid.parse(arguments.xid), arguments.name):
                found.append(Doubt(branch, place))
    return [each for each in inventory.judge(found) if matches(each, arguments, unknown=not arguments.older_than)]


def _require_all(inventory: Inventory) -> None:
    if inventory.failures:
        raise Error(f"cannot list every branch: {'; '.join(dict.fromkeys(inventory.failures))}")


def _hexadecimal(text: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F]+", text):
        raise argparse.ArgumentTypeError(f"expected hexadecimal digits, as scan prints them, not {text!r}")
    return text.lower()
