"""Move messages exactly once, within a broker or between two."""

import argparse
import contextlib
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyxams.cli import intake, login, signals, terminal, values
from pyxams.cli.routes import BetweenBrokers, Route, WithinBroker
from pyxams.client.connection import connect, transport_of
from pyxams.errors import BrokerError, CannotCommitError, Error, UsageError
from pyxams.manager.recovery.findings import PERSON
from pyxams.message import destination as destinations
from pyxams.message.destination import Queue
from pyxams.message.message import Message, is_copy, is_opaque
from pyxams.transports.url import parse_url

_MAX_BATCH = 10_000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("from_url", metavar="FROM_URL", help="the source's broker; only tcp:// carries every kind of message intact")
    add("from_queue", metavar="FROM_QUEUE")
    add("to_url", metavar="TO_URL", help="the target's broker, which may be the same")
    add("to_queue", metavar="TO_QUEUE")
    add("--limit", type=values.positive, metavar="N", help="move at most this many")
    add("--batch-size", type=values.positive, default=100, metavar="N", help="messages a transaction (default: 100)")
    intake.add_options(parser)
    add("--log", metavar="URL", help="the decision log between two brokers (default: in the user's state folder)")
    login.add_options(parser, name="the name of its branches and of its log (default: move)")
    login.add_credentials(parser, "connection to a second broker, which is never given the first one's login", "to-")


def run(arguments: argparse.Namespace) -> int:
    source, target = _queue(arguments.from_queue), _queue(arguments.to_queue)
    if arguments.batch_size > _MAX_BATCH:
        raise UsageError(f"--batch-size is at most {_MAX_BATCH:,}")
    with contextlib.ExitStack() as stack:
        route = _open(arguments, same_queue=source == target, stack=stack)
        # First, since a rollback of what a killed run left puts messages back on the source.
        route.settle(arguments.timeout)
        mover = _Mover(route, source, target, arguments)
        try:
            with signals.deferred() as stopped:
                status = mover.run(stopped)
        except Error as error:
            terminal.note(f"pyxams move: {error}")
            terminal.note("nothing is lost or repeated; run it again to go on")
            status = 2 if isinstance(error, UsageError) and not mover.started else 1
        terminal.say(f"moved {terminal.count(mover.moved, 'message')} from {source} to {target}")
        unsettled = route.settle(min(5.0, arguments.timeout) if status else arguments.timeout)
    for finding in unsettled:
        terminal.note(f"unfinished: {finding}")
    if any(each.action == PERSON for each in unsettled):
        return 3
    if unsettled:
        terminal.note("messages in an unfinished transaction are on neither queue until this is run again")
    return status or int(bool(unsettled))


class _CameBackError(Error):
    """A message that this run has moved is on the source again."""


class _Mover:
    def __init__(self, route: Route, source: Queue, target: Queue, arguments: argparse.Namespace) -> None:
        self.moved = 0
        self.started = False
        self._route = route
        self._source = source
        self._target = target
        self._arguments = arguments
        self._seen: set[int] = set()

    def run(self, stopped: Callable[[], bool]) -> int:
        arguments = self._arguments
        limit = arguments.limit or sys.maxsize
        total = arguments.limit or self._estimate()
        inflow = intake.Intake(
            self._route.source,
            self._source,
            selector=arguments.selector,
            prefetch=min(limit, 2 * arguments.batch_size),
            stopped=stopped,
        )
        self.started = True
        # After a batch fails, its messages go one at a time, so that only the one at fault stops the move.
        singly = 0
        with terminal.Progress("moved", total) as progress:
            while self.moved < limit and inflow.wait(arguments.wait):
                batch: list[Message] = []
                try:
                    self._move(inflow, 1 if singly else min(arguments.batch_size, limit - self.moved), batch)
                    singly = max(0, singly - 1)
                except (CannotCommitError, BrokerError, UsageError, _CameBackError) as error:
                    if len(batch) < 2:
                        raise Error(f"{f'stopped at message {batch[0].id!r}: ' if batch else ''}{error}") from error
                    singly = len(batch)
                progress.show(self.moved)
        if stopped():
            terminal.note("pyxams move: interrupted; run it again to go on")
            return 130
        return 0 if self.moved == limit or inflow.is_complete() else 1

    def _move(self, inflow: intake.Intake, most: int, batch: list[Message]) -> None:
        with self._route.transaction():
            for message in inflow.batch(most):
                batch.append(message)
                self._check(message)
                self._route.target.forward(message, self._target)
        self.moved += len(batch)
        if self._arguments.limit is None:
            self._seen.update(map(_fingerprint, batch))

    def _check(self, message: Message) -> None:
        if is_copy(message) and _fingerprint(message) in self._seen:
            raise _CameBackError(
                f"one with this id has been moved already, so messages may be coming back to {self._source} in a "
                "loop. If they only share an id, give a --limit"
            )
        if is_opaque(message):
            raise BrokerError(
                "it came with no body, as a Map, Stream or Object message does over STOMP. Use tcp:// URLs, or "
                "--copy-empty-text if it is just empty"
            )

    def _estimate(self) -> int | None:
        """For the bar. Only a browse tells a queue's length, so a long queue gets a count without a bar."""
        if not terminal.is_terminal(sys.stderr):
            return None
        with contextlib.suppress(Error):
            return intake.measure(self._route.source, self._source, self._arguments.selector)
        return None


def _fingerprint(message: Message) -> int:
    """Each subscriber of a virtual topic gets the same id, and may dead-letter it."""
    return hash((message.id, str(message.properties.get("dlqOriginalDestination"))))


def _queue(name: str) -> Queue:
    queue = destinations.source(name)
    if not isinstance(queue, Queue) or destinations.is_wildcard(queue):
        raise UsageError(f"move takes one queue on each side, and {queue} is not one")
    return queue


def _open(arguments: argparse.Namespace, *, same_queue: bool, stack: contextlib.ExitStack) -> Route:
    name = arguments.name or "move"
    source = login.broker_options(arguments.from_url, arguments) | {"copy_empty_text": arguments.copy_empty_text}
    target = login.broker_options(arguments.to_url, arguments, "to-")
    ours, theirs = parse_url(arguments.from_url).endpoints, parse_url(arguments.to_url).endpoints
    anonymous = tuple(replace(each, user=None, password=None) for each in ours)
    one_login = theirs in (ours, anonymous) and not target.keys() & {"user", "password", "ssl_context"}
    if same_queue and (one_login or _are_one_broker(arguments, name, source, target)):
        raise UsageError("the source and the target are the same queue")
    if one_login:
        return WithinBroker(arguments.from_url, source, name, stack)
    resources = {"source": source | {"url": arguments.from_url}, "target": target | {"url": arguments.to_url}}
    return BetweenBrokers(resources, name, arguments.log, stack)


def _are_one_broker(arguments: argparse.Namespace, name: str, source: dict[str, Any], target: dict[str, Any]) -> bool:
    with (
        connect(arguments.from_url, name=name, **source) as first,
        connect(arguments.to_url, name=name, **target) as second,
    ):
        here, there = transport_of(first), transport_of(second)
        if intake.is_artemis(here) != intake.is_artemis(there):
            return False
        if type(here) is type(there):
            return here.identity() == there.identity()
        # The two protocols name a store differently, but a temporary queue exists on one broker only.
        with contextlib.suppress(Error):
            session = first.session(transacted=False)
            listener = session.consumer(session.temporary_queue())
            second.session(transacted=False).send(listener.destination, "probe", persistent=False)
            return listener.receive(timeout=1) is not None
    return False
