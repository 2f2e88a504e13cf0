"""The class that kombu loads."""

import importlib.metadata
import itertools
import logging
from collections.abc import Mapping
from typing import Any

from kombu.transport import base

from pyxams.contrib.kombu import address
from pyxams.contrib.kombu.bindings import KINDS
from pyxams.contrib.kombu.channel import KombuChannel
from pyxams.contrib.kombu.connection import KombuConnection
from pyxams.contrib.kombu.joining import dooming, named_or_at
from pyxams.errors import BrokerError, ConnectionLostError, OutcomeUnknownError, UsageError
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.transports.url import parse_url, redact

log = logging.getLogger("pyxams.kombu")


class Transport(base.Transport):  # type: ignore[misc]
    """ActiveMQ for kombu and Celery: `broker_transport = "pyxams.contrib.kombu:Transport"`."""

    can_parse_url = True
    driver_type = driver_name = "pyxams"
    # The link keeps its own heart-beats, on a thread of its own.
    implements = base.Transport.implements.extend(asynchronous=True, exchange_type=KINDS, heartbeats=False)
    connection_errors = (*base.Transport.connection_errors, ConnectionLostError, OutcomeUnknownError)
    channel_errors = (*base.Transport.channel_errors, BrokerError)
    # Not a refusal: it would come again.
    recoverable_connection_errors = connection_errors

    def __init__(self, client: Any, **options: Any) -> None:
        super().__init__(client, **options)
        address.hide_login(client)
        self._connection: KombuConnection | None = None
        self._channel_ids = itertools.count(1)

    @property
    def default_connection_params(self) -> dict[str, Any]:
        return {"hostname": "localhost"}

    def establish_connection(self) -> KombuConnection:
        # kombu replaces a lost connection without closing it.
        if self._connection is not None:
            self._connection.close()
        with dooming():
            self._connection = KombuConnection(self.client)
        return self._connection

    def verify_connection(self, connection: KombuConnection) -> bool:
        return connection.connected

    def close_connection(self, connection: KombuConnection) -> None:
        connection.close()

    def create_channel(self, connection: KombuConnection) -> KombuChannel:
        return KombuChannel(connection, next(self._channel_ids))

    def close_channel(self, channel: KombuChannel) -> None:
        channel.close()

    def drain_events(self, connection: KombuConnection, timeout: float | None = None, **_: Any) -> None:
        connection.drain_events(timeout)

    def register_with_event_loop(self, connection: KombuConnection, loop: Any) -> None:
        connection.join_loop(loop)

    def unregister_from_event_loop(self, connection: KombuConnection, loop: Any) -> None:
        connection.leave_loop()

    def qos_semantics_matches_spec(self, connection: KombuConnection) -> bool:
        """No, as with RabbitMQ: Celery then asks for one limit for the channel, which it may change at any time."""
        return False

    def driver_version(self) -> str:
        return importlib.metadata.version("pyxams")

    def as_uri(self, uri: str, include_password: bool = False, mask: str = "**") -> str:
        return address.with_login(self.client) if include_password else redact(address.url_of(self.client))


def is_ours(client: Any) -> bool:
    """Of a kombu connection, which need not be open. Another transport's driver may not be installed."""
    try:
        return issubclass(client.get_transport_cls(), Transport)
    except (ImportError, KeyError, AttributeError):
        return False


def is_among(client: Any, brokers: Mapping[str, str]) -> bool:
    """Whether its broker is one of these, as far as their names and URLs tell."""
    try:
        url = parse_url(address.url_of(client))
    except UsageError:
        return False
    return named_or_at(client.transport_options.get("resource"), url, brokers) is not None


def can_join(client: Any, managed: ManagedTransaction) -> bool:
    """Whether a publish on it would be part of the transaction."""
    if not is_ours(client):
        return False
    with client._reraise_as_library_errors():  # noqa: SLF001
        broker = client.connection.joiner.broker_in(managed)
    if broker is None:
        log.warning("a task is sent after the commit, and a crash would lose it: the manager does not have its broker")
    return broker is not None
