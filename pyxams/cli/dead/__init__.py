"""Look at dead letters, send them back, or drop them."""

import argparse

from pyxams.cli import login, values
from pyxams.cli.dead import acting, showing
from pyxams.cli.dead.choice import Choice
from pyxams.client.connection import connect
from pyxams.errors import UsageError

_ACTIONS = {"list": showing.summarise, "show": showing.show, "retry": acting.run, "drop": acting.run}
# The actions that each option goes with.
_FITS = {"json": ("list", "show"), "full": ("show",), "to": ("retry",), "yes": ("retry", "drop")}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("action", choices=list(_ACTIONS), help="count them by queue and cause; print them; send them back; delete them")
    add("url", metavar="URL", help="the broker; only tcp:// carries every kind of message intact")
    add("--dlq", default="ActiveMQ.DLQ", metavar="QUEUE", help="where they are, or a wildcard (default: %(default)s)")
    choose = parser.add_argument_group("choosing").add_argument
    choose("--queue", action="append", metavar="QUEUE", help="those that came from this queue; may be repeated")
    choose("--cause", action="append", metavar="TYPE", help="those with this cause, as list shows it; may be repeated")
    choose("--text", metavar="TEXT", help="those whose error's text has this in it")
    choose("--id", action="append", metavar="ID", help="the one with this id; may be repeated")
    choose("--older-than", type=values.duration, metavar="TIME", help="those dead for longer, as in 2h or 30d")
    choose("--newer-than", type=values.duration, metavar="TIME", help="those dead for less long")
    choose("--limit", type=values.positive, metavar="N", help="only the first that many")
    add("--json", action="store_true", help="for list, one array; for show, one object a line")
    add("--full", action="store_true", help="for show: the whole of each body")
    add("--to", metavar="QUEUE", help="for retry: send them there, and not each to its own queue")
    add("--yes", action="store_true", help="for retry and drop: do not ask")
    add("--copy-empty-text", action="store_true", help="over STOMP, an empty message is not a Map, Stream or Object")
    login.add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    for option, actions in _FITS.items():
        if getattr(arguments, option) and arguments.action not in actions:
            raise UsageError(f"--{option} goes with {' and '.join(actions)}, and not with {arguments.action}")
    choice = Choice(arguments)
    options = login.broker_options(arguments.url, arguments) | {"copy_empty_text": arguments.copy_empty_text}
    with connect(arguments.url, name=arguments.name or "default", **options) as connection:
        return _ACTIONS[arguments.action](connection, choice, arguments)
