"""Send arguments, files or lines, all in one transaction."""

import argparse
import os
import sys

from pyxams.cli import login, terminal, text, values
from pyxams.client.connection import connect
from pyxams.errors import UsageError
from pyxams.message import destination as destinations

_HEADERS = ("correlation_id", "reply_to", "type", "group_id", "priority", "ttl", "persistent")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="the broker: tcp://, ssl://, stomp://, stomp+ssl:// or failover:(a,b)")
    add("destination", metavar="DEST", help="a queue's name, or topic://NAME")
    add("bodies", nargs="*", default=[], metavar="BODY", help="a message (default: each line of standard input)")
    add("--file", action="append", default=[], metavar="FILE", help="send a file as one message; - is standard input")
    add("--lines", action="append", default=[], metavar="FILE", help="send each line of a file that is not blank")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--binary", action="store_true", help="send bytes untouched; standard input is then one message")
    form("--encoding", help="of text with no byte-order mark (default: utf-8)")
    add = parser.add_argument_group("headers").add_argument
    add("--property", action="append", default=[], type=_property, metavar="NAME=VALUE", help="a text property")
    add("--correlation-id", metavar="ID")
    add("--reply-to", metavar="DEST")
    add("--type")
    add("--group-id", metavar="ID")
    add("--priority", type=int, choices=range(10), default=4, metavar="0-9", help="default: 4")
    add("--ttl", type=values.duration, metavar="TIME", help="time to live (default: for ever)")
    add("--non-persistent", dest="persistent", action="store_false", help="a restart of the broker may lose them")
    login.add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    options = login.broker_options(arguments.url, arguments)
    destination = destinations.target(arguments.destination)
    # All is read before connecting, so that a slow pipe holds nothing open and a bad file sends nothing.
    bodies = _bodies(arguments)
    headers = {name: getattr(arguments, name) for name in _HEADERS}
    with connect(arguments.url, name=arguments.name or "default", **options) as connection:
        session = connection.session()
        with terminal.Progress("sending", len(bodies)) as progress, session.transaction():
            for number, body in enumerate(bodies, 1):
                session.send(destination, body, properties=dict(arguments.property), **headers)
                progress.show(number)
    terminal.say(f"sent {terminal.count(len(bodies), 'message')} to {destination}")
    return 0


def _bodies(arguments: argparse.Namespace) -> list[str | bytes]:
    whole, by_line = arguments.file, arguments.lines
    if arguments.binary and by_line:
        raise UsageError("--binary sends bytes untouched, so it does not go with --lines; use --file")
    if not (arguments.bodies or whole or by_line):
        whole, by_line = (["-"], []) if arguments.binary else ([], ["-"])
    readers = [*whole, *by_line, arguments.password_file].count("-")
    if readers > 1:
        raise UsageError("standard input can be read only once")
    if readers and terminal.is_terminal(sys.stdin):
        terminal.note("reading standard input; Ctrl-D sends, and Ctrl-C sends nothing")
    if arguments.binary:
        return [*map(os.fsencode, arguments.bodies), *map(_whole, whole)]
    files = [_text(path, _whole(path), arguments.encoding) for path in whole]
    lines = [line for path in by_line for line in text.lines(_text(path, text.read(path), arguments.encoding))]
    return [*arguments.bodies, *files, *lines]


def _whole(path: str) -> bytes:
    if not (data := text.read(path)):
        # More likely a failed export than a message.
        raise UsageError(f"{text.label(path)} is empty, so nothing was sent; an empty message is the argument ''")
    return data


def _text(path: str, data: bytes, encoding: str | None) -> str:
    try:
        return text.decode(data, encoding)
    except UsageError as error:
        raise UsageError(
            f"{text.label(path)}: {error}. Nothing was sent; name the encoding, as in --encoding cp1252 or "
            "--encoding utf-16-le, or send bytes with --binary"
        ) from None


def _property(argument: str) -> tuple[str, str]:
    name, equals, value = argument.partition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {argument!r}")
    return name, value
