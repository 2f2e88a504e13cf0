"""`connect`, and the connection that it gives."""

import math
import os
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Self

from pyxams import pasted, secrecy
from pyxams.client.acknowledger import Acknowledger
from pyxams.client.context import TransactionContext
from pyxams.client.dialer import Dialer
from pyxams.client.failures import FailureLedger
from pyxams.client.redelivery import RedeliveryPolicy, checked_policy
from pyxams.client.resource import abandon
from pyxams.client.session import Session
from pyxams.errors import TransactionStateError, UsageError
from pyxams.transports.interface import Transport
from pyxams.transports.settings import ConnectionSettings
from pyxams.transports.url import parse_url

if TYPE_CHECKING:
    import ssl

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


class Connection:
    """A link to a broker that reconnects by itself. Made by `connect`; threads may share it.

    It commits one transaction at a time, so busy threads do better with a connection each. After `fork` the child must
    connect again: an inherited connection raises `TransactionStateError` there, and the parent's is unharmed.

    While no broker answers, a send or a new consumer tries for `timeout`. `receive` gives None when its own time is up,
    and raises once the outage has lasted `timeout`; with a `failover:` URL, only if that sets a limit. An XA call tries
    each broker once, and then fails with XAER_RMFAIL. At a reconnection a missing right is an error, and a login that
    is refused is waited out.
    """

    def __init__(self, dialer: Dialer, redelivery: RedeliveryPolicy) -> None:
        self._dialer = dialer
        self._redelivery = redelivery
        self._ledger = FailureLedger()
        self._sessions: set[Session] = set()
        self._closed = False

    def session(
        self, *, transacted: bool = True, acknowledge: Literal["auto", "client"] = "auto", allow_delay: bool = False
    ) -> Session:
        """A session with local transactions, or with `transacted=False` one that acknowledges each message.

        Not transacted, a send returns when the broker has the message, and a message is acknowledged as `receive` or
        its listener returns. With `acknowledge="client"` you say when.

        `allow_delay` lets a transaction send delayed messages. The broker's scheduler holds them only in memory until
        just after the commit, so a broker crash at that moment loses them. Classic needs `schedulerSupport="true"`, and
        without it delivers at once.
        """
        if acknowledge not in ("auto", "client"):
            raise UsageError(f"acknowledge is 'auto' or 'client', not {acknowledge!r}")
        if transacted and acknowledge == "client":
            raise UsageError("acknowledge='client' needs transacted=False: a transaction acknowledges by committing")
        if transacted:
            return self._open(TransactionContext(self._dialer, local=True), allow_delay)
        return self._open(Acknowledger(self._dialer, automatic=acknowledge == "auto"), allow_delay)

    def xa_session(self, *, allow_delay: bool = False) -> Session:
        """A session that sends and receives only inside the branches of its `xa_resource`."""
        return self._open(TransactionContext(self._dialer, local=False), allow_delay)

    def close(self) -> None:
        """Roll back what is not prepared, and disconnect. Prepared branches stay on the broker."""
        if self._closed or self._dialer.inherited:
            return
        self._closed = True
        try:
            for session in list(self._sessions):
                session.close()
            abandon(self._dialer)
        finally:
            self._dialer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<pyxams.Connection {self._dialer.url} name={self._dialer.settings.name}>"

    def _transport(self, patient: bool = False) -> Transport:
        return self._dialer.transport(wait=self._dialer.patience if patient else 0)

    def _open(self, context: TransactionContext | Acknowledger, allow_delay: bool) -> Session:
        if self._closed:
            raise TransactionStateError(f"the connection to {self._dialer.url} is closed")
        session = Session(
            self._dialer,
            context,
            redelivery=self._redelivery,
            ledger=self._ledger,
            allow_delay=allow_delay,
            forget=self._sessions.discard,
        )
        self._sessions.add(session)
        return session


def dialer_of(connection: Connection) -> Dialer:
    return connection._dialer  # noqa: SLF001


def transport_of(connection: Connection) -> Transport:
    """The live transport. After a loss this tries each endpoint once, and does not wait."""
    return connection._transport()  # noqa: SLF001


def connect(
    url: str,
    *,
    name: str = "default",
    journal: str | os.PathLike[str] | None = None,
    client_id: str | None = None,
    user: str | None = None,
    password: str | None = None,
    timeout: float = 30.0,
    heartbeat: float = 10.0,
    ssl_context: "ssl.SSLContext | None" = None,
    redelivery: RedeliveryPolicy | None = None,
    copy_empty_text: bool = False,
) -> Connection:
    """Connect to the broker at a `tcp://`, `ssl://`, `stomp://`, `stomp+ssl://` or `failover:(a,b)` URL.

    - `name`: the application's, of letters, digits, `_` and `-`. Over STOMP, connections with one name see and finish
      each other's branches.
    - `journal`: the path of the STOMP journal, by default in the user's state folder.
    - `client_id`: for durable subscriptions.
    - `user`, `password`: outrank those in the URL.
    - `timeout`: the seconds for any one wait on the broker. A wait that runs out ends the connection.
    - `heartbeat`: in seconds, or 0 for none. Three silent periods end the connection. Heart-beats have their own
      thread, so a slow handler keeps its connection; a process that is paused or holds the GIL for that long does not.
    - `ssl_context`: the default verifies the certificate and the host name against the system's trust store. It is
      refused with a URL that is not TLS.
    - `copy_empty_text`: declares that a message with no body over STOMP is just that, and not a Map, Stream or Object
      message, so that it may be copied.

    A plain URL fails at once if no broker answers, and a `failover:` URL tries for `timeout`. Its members must have one
    protocol. One that has no login takes the first that is given, unless that would take it out of TLS. Its options are
    ActiveMQ's, with times in milliseconds:

    - `randomize` (true), `initialReconnectDelay` (50), `maxReconnectDelay` (2000), `useExponentialBackOff` (true), and
      `backOffMultiplier` or `reconnectDelayExponent` (2).
    - `maxReconnectAttempts` and `startupMaxReconnectAttempts` (-1, no limit), and `timeout` (-1), which replaces this
      function's for reconnecting.

    Of other clients' options in a URL:

    - `sslEnabled=true`, `ssl=true` and the like turn TLS on.
    - `verifyHost=true` and `socket.verifyHostName=true` hold, and are refused without TLS or with an `ssl_context` that
      skips the check.
    - Trust stores, key stores, ciphers, a single TLS version and logins are refused. Any other is named in a warning,
      and ignored.
    """
    address = parse_url(url)
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise UsageError(f"a name is 1 to 64 letters, digits, '_' and '-', not {name!r}")
    if client_id is not None and not (isinstance(client_id, str) and 0 < len(client_id) <= 200):
        raise UsageError(f"a client_id is a str of 1 to 200 characters, not {client_id!r}")
    if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
        raise UsageError(f"timeout is more than 0 seconds, not {timeout!r}")
    if not isinstance(heartbeat, int | float) or not (heartbeat == 0 or 0.1 <= heartbeat <= 86400):
        raise UsageError(f"heartbeat is from 0.1 seconds to a day, or 0 for none, not {heartbeat!r}")
    pasted.warn_of_milliseconds("timeout", timeout)
    pasted.warn_of_milliseconds("heartbeat", heartbeat)
    if not isinstance(user, str | None) or not isinstance(password, str | None):
        raise UsageError("user and password are str")
    if redelivery is not None:
        checked_policy(redelivery)
    if ssl_context is not None and not all(endpoint.tls for endpoint in address.endpoints):
        raise UsageError(f"an ssl_context was given, but {address} is not all TLS; use stomp+ssl:// or ssl://")
    if ssl_context is not None and not ssl_context.check_hostname and any(e.verify_host for e in address.endpoints):
        raise UsageError(f"the URL of {address} asks for its host name to be verified, and the ssl_context does not")
    credentials = {key: value for key, value in (("user", user), ("password", password)) if value is not None}
    endpoints = tuple(replace(endpoint, **credentials) for endpoint in address.endpoints)  # type: ignore[arg-type]
    secrecy.remember(*(each.password for each in endpoints))
    settings = ConnectionSettings(
        name=name,
        client_id=client_id,
        journal=None if journal is None else os.path.abspath(journal),
        timeout=timeout,
        heartbeat=heartbeat,
        ssl_context=ssl_context,
        copy_empty_text=copy_empty_text,
    )
    dialer = Dialer(replace(address, endpoints=endpoints), settings)
    dialer.connect()
    return Connection(dialer, redelivery or RedeliveryPolicy())
