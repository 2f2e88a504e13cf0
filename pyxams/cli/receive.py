"""Print messages, and commit only once they are written."""

import argparse
import io
import itertools
import json
import math
import os
import stat
import sys
from collections.abc import Callable, Iterable

from pyxams.cli import intake, login, messages, signals, terminal, values
from pyxams.client.connection import connect
from pyxams.client.session import Session
from pyxams.errors import BrokerError, CannotCommitError, Error, OutcomeUnknownError, UsageError
from pyxams.message import destination as destinations
from pyxams.message.message import Message, is_opaque

_BATCH = 100


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="the broker: tcp://, ssl://, stomp://, stomp+ssl:// or failover:(a,b)")
    add("destination", metavar="DEST", help="a queue's name, or topic://NAME")
    amount = parser.add_mutually_exclusive_group().add_argument
    amount("--count", type=values.positive, metavar="N", help="take this many, and fail if fewer come (default: 1)")
    amount("--all", action="store_true", help="take messages until the queue is quiet")
    amount("--follow", action="store_true", help="take messages until Ctrl-C")
    add("--browse", action="store_true", help="look at a queue's messages, and leave them there")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print one object a line, with the headers")
    form("--binary", action="store_true", help="print the bodies with no newline after them")
    intake.add_options(parser)
    login.add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    options = login.broker_options(arguments.url, arguments) | {"copy_empty_text": arguments.copy_empty_text}
    source = destinations.named(arguments.destination)
    if arguments.browse and arguments.follow:
        raise UsageError("--browse ends with the queue, so it does not go with --follow")
    if sys.stdout is None:
        raise UsageError("standard output is closed")
    with connect(arguments.url, name=arguments.name or "default", **options) as connection:
        session = connection.session()
        if arguments.browse:
            found = session.browse(arguments.destination, selector=arguments.selector)
            _write(itertools.islice(found, arguments.count), arguments)
            return 0
        wanted = sys.maxsize if arguments.all or arguments.follow else arguments.count or 1
        with signals.deferred() as stopped:
            prefetch = min(wanted, _BATCH)
            inflow = intake.Intake(session, source, selector=arguments.selector, prefetch=prefetch, stopped=stopped)
            taken = _take(session, inflow, wanted, arguments)
            return 0 if taken == wanted else _fell_short(inflow, taken, stopped, arguments)


def _take(session: Session, inflow: intake.Intake, wanted: int, arguments: argparse.Namespace) -> int:
    taken, most = 0, _BATCH
    while taken < wanted and inflow.wait(math.inf if arguments.follow else arguments.wait):
        batch = list(inflow.batch(min(most, wanted - taken)))
        if unreadable := [index for index, message in enumerate(batch) if is_opaque(message)]:
            if not (most := unreadable[0]):
                raise BrokerError(
                    f"message {batch[0].id!r} stays on the queue: it came with no body, as a Map, Stream or Object "
                    "message does over STOMP. Use a tcp:// URL, or --copy-empty-text if it is just empty"
                )
            session.rollback()
            continue
        try:
            _write(batch, arguments)
            _sync()
        except OSError as error:
            raise Error(f"cannot write the output, so its last messages were not consumed: {error}") from error
        try:
            session.commit()
        except (CannotCommitError, OutcomeUnknownError) as error:
            raise Error(f"the last {terminal.count(len(batch), 'message')} printed may come again: {error}") from error
        taken += len(batch)
    return taken


def _fell_short(inflow: intake.Intake, taken: int, stopped: Callable[[], bool], arguments: argparse.Namespace) -> int:
    if arguments.follow:
        return 0
    if stopped():
        raise KeyboardInterrupt
    complete = inflow.is_complete()
    if arguments.all:
        return 0 if complete else 1
    terminal.note(f"received {taken} of {arguments.count or 1}: no message came for {arguments.wait:g} s")
    return 1


def _write(batch: Iterable[Message], arguments: argparse.Namespace) -> None:
    for message in batch:
        if arguments.json:
            data = json.dumps(messages.as_json(message)).encode() + b"\n"
        elif terminal.is_terminal(sys.stdout):
            data = "\n".join([*messages.body_lines(message), ""]).encode(sys.stdout.encoding, "backslashreplace")
        else:
            data = messages.as_bytes(message) + (b"" if arguments.binary else b"\n")
        left = memoryview(data)
        # With PYTHONUNBUFFERED this is a raw file, which may take only a part.
        while left:
            left = left[sys.stdout.buffer.write(left) or 0 :]
    sys.stdout.flush()


def _sync() -> None:
    try:
        descriptor = sys.stdout.fileno()
    except io.UnsupportedOperation:
        return
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.fsync(descriptor)
