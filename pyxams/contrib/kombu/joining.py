"""Puts a publish in the current transaction, or refuses it."""

import contextlib
import functools
import logging
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from pyxams.client.session import Session, transacted
from pyxams.contrib.kombu.envelope import Envelope
from pyxams.errors import TransactionStateError
from pyxams.manager.resources.brokers import NamedBroker
from pyxams.manager.transactions import current
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.message.destination import Destination, Queue
from pyxams.transports.interface import Transport
from pyxams.transports.url import BrokerUrl, parse_url

if TYPE_CHECKING:
    from pyxams.aio.visits import Visit

log = logging.getLogger("pyxams.kombu")


@contextlib.contextmanager
def dooming() -> Iterator[None]:
    """A failure on the way to a publish makes the current transaction roll back, even if the caller swallows it."""
    with contextlib.ExitStack() as stack:
        for managed, visit in _current().items():
            if visit is None or visit.takes_work():
                stack.enter_context(managed.dooming())
        yield


def _current() -> dict[ManagedTransaction, "Visit | None"]:
    """Each with its visit, if it is a task's whose thread this is not."""
    found: dict[ManagedTransaction, Visit | None] = dict.fromkeys(current.of_any_manager())
    if "pyxams.aio" in sys.modules:
        from pyxams.aio import visits

        for visit in visits.of_any_manager():
            # One that this task has outlived is refused, unless the task has begun another.
            if visit.is_current or not found:
                found.setdefault(visit.managed, visit)
    return found


class Joiner:
    def __init__(self, url: BrokerUrl, transport: Transport, resource: str | None) -> None:
        self._url = url
        self._transport = transport
        self._resource = resource

    def transaction_for(self, envelope: Envelope) -> ManagedTransaction | None:
        found = list(_current())
        if found and _is_retry(envelope) and not any(each.takes_retries for each in found):
            log.info("the retry of task %r is sent whatever becomes of its transaction", envelope.headers["id"])
            return None
        if len(found) > 1:
            raise TransactionStateError("cannot publish: transactions of several managers are current here")
        return found[0] if found else None

    def send(self, managed: ManagedTransaction, destinations: Iterable[Destination], envelope: Envelope) -> None:
        managed.site.check_process()
        body, options, targets = envelope.pack(), envelope.send_options(), list(destinations)

        def send() -> None:
            managed.check_working()
            session = self._session(managed)
            for destination in targets:
                # A transient message would not outlive a broker crash after the vote.
                options["persistent"] = isinstance(destination, Queue)
                session.send(destination, body, **options)

        if (visit := _current()[managed]) is None:
            send()
        else:
            visit.perform(send)

    def broker_in(self, managed: ManagedTransaction) -> NamedBroker | None:
        brokers = {name: each for name, each in managed.site.resources.items() if isinstance(each, NamedBroker)}
        name = named_or_at(self._resource, self._url, {name: each.url for name, each in brokers.items()})
        if name is None and self._resource is None:
            return next(filter(self._is_same_store, brokers.values()), None)
        return brokers.get(name or "")

    def _session(self, managed: ManagedTransaction) -> Session:
        if (broker := self.broker_in(managed)) is None:
            wanted = f"at {self._url}" if self._resource is None else f"named {self._resource!r}"
            raise TransactionStateError(
                f"cannot publish in transaction {managed.id}, which will roll back: its manager has no broker "
                f"{wanted}. Add that to its resources, or name the one that reaches it in the transport option "
                "'resource'"
            )
        return broker.session()

    def _is_same_store(self, resource: NamedBroker) -> bool:
        ours, theirs = self._transport.identity(), transacted(resource.session()).identity()
        # Over STOMP an identity ends in the connection's name, which does not change where a message goes.
        return ours == theirs or (ours.startswith("stomp:") and ours.rpartition(":")[0] == theirs.rpartition(":")[0])


def named_or_at(resource: str | None, url: BrokerUrl, brokers: Mapping[str, str]) -> str | None:
    """Which of a manager's brokers, given with their URLs, is meant. No I/O."""
    if resource is not None:
        return resource if resource in brokers else None
    return next((name for name, each in brokers.items() if _places(_parsed(each)) & _places(url)), None)


_parsed = functools.lru_cache(maxsize=32)(parse_url)


def _places(url: BrokerUrl) -> set[tuple[str, int]]:
    return {(endpoint.host, endpoint.port) for endpoint in url.endpoints}


def _is_retry(envelope: Envelope) -> bool:
    """`raise self.retry()` rolls the task's transaction back. A retry that joined it would be lost for good."""
    celery = sys.modules.get("celery")
    if celery is None or not (task := celery.current_task) or task.request.id is None:
        return False
    headers = envelope.headers
    return bool(headers.get("id") == task.request.id and headers.get("retries") == task.request.retries + 1)
