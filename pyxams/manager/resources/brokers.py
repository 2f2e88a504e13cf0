"""A broker that a manager was given by name, and the connections that carry its sessions.

A broker serves one connection's requests one by one, so each session gets a connection to itself while the pool has
room. After that they share. Nobody waits for another transaction, since that could deadlock with a database's pool.
"""

import contextlib
import functools
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyxams.client.connection import Connection, connect, transport_of
from pyxams.client.context import TransactionContext
from pyxams.client.failures import FailureLedger
from pyxams.client.session import Session, is_closed, transacted
from pyxams.client.work import Work
from pyxams.databases.pool import IDLE_SECONDS
from pyxams.errors import ConnectionLostError, Error, TransactionStateError, UsageError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.participant import Participant
from pyxams.manager.commit.site import NamedResource
from pyxams.manager.commit.states import BranchState
from pyxams.manager.config.settings import BrokerSettings
from pyxams.manager.resources.holders import has_ended, this_thread
from pyxams.manager.resources.participants import participant_of
from pyxams.transports.fitness import is_denial, unfitness

logger = logging.getLogger("pyxams.manager")


@dataclass(eq=False)
class _Carrier:
    """A place in the pool."""

    connection: Connection | None = None
    sessions: "set[PooledSession]" = field(default_factory=set)
    # Its session was asked for outside a transaction, as for a consumer. It is not shared, and not counted.
    reserved: bool = False
    # Its connection's, for one durable subscription. It closes with its session.
    client_id: str | None = None
    vacated: float = -math.inf
    connecting: threading.Lock = field(default_factory=threading.Lock)


class PooledSession:
    """It lasts until its `owner`, a thread, has ended. With no owner, it lasts until it is closed."""

    session: Session
    xa: TransactionContext

    def __init__(self, resource: str, owner: object, carrier: _Carrier) -> None:
        self.resource = resource
        self.owner = owner
        self.carrier = carrier
        self.is_open = False
        # Those that may still need it. It last worked for `thread`.
        self.branches: list[Branch] = []
        self.thread = 0
        self.lock = threading.Lock()
        # Held through each send and receive, where transactions share it.
        self.turn = threading.Lock()

    def unfinished(self) -> list[Branch]:
        return [each for each in self.branches if not each.outcome and each.state is not BranchState.LEFT_TO_RECOVERY]

    def is_spent(self) -> bool:
        if not self.is_open:
            return False
        return (is_closed(self.session) if self.owner is None else has_ended(self.owner)) and not self.unfinished()


BeforeWork = Callable[[PooledSession], Work | None]


class NamedBroker(NamedResource):
    def __init__(self, name: str, settings: BrokerSettings, before_work: BeforeWork) -> None:
        super().__init__(name)
        self.url = settings.url
        self.client_id: str | None = settings.options.get("client_id")
        # Its handlers all have an inbox, which takes no rights on our private queues.
        self.needs_xa = True
        # Of the workers' messages, which go from thread to thread.
        self.failures = FailureLedger()
        self._options = dict(settings.options)
        self._allow_delay = bool(self._options.pop("allow_delay", False))
        self._limits = settings.pool
        self._before_work = before_work
        self._of_threads: dict[object, PooledSession] = {}
        self._carriers: list[_Carrier] = []
        self._own = _Carrier()
        self._shared: PooledSession | None = None
        self._participant: Participant | None = None
        self._closed = False
        self._lock = threading.Lock()

    def participant(self) -> Participant:
        if self._participant is None:
            self._participant = participant_of(transacted(self._connect(self._own, client_id=None).xa_session()))
        return self._participant

    def vet(self) -> None:
        try:
            with self._connect(self._own, client_id=None).xa_session() as session:
                transacted(session).vet()
        except Error as error:
            if (refusal := unfitness(error)) is None:
                return
            if self.needs_xa or not is_denial(refusal) or self._own.connection is None:
                raise UsageError(f"cannot use {self.name}: {refusal}") from error
            self.takes_branches = False
            logger.warning("%s serves the inbox alone, and no branch is recovered there: %s", self.name, refusal)

    def probe(self) -> None:
        transport_of(self._connect(self._own, client_id=None)).ping()

    def open_session(self) -> Session | None:
        """This thread's, if it has one."""
        pooled = self._of_threads.get(this_thread())
        return None if pooled is None or is_closed(pooled.session) else pooled.session

    def session_of(self, thread: object) -> PooledSession | None:
        pooled = self._of_threads.get(thread)
        return None if pooled is None or is_closed(pooled.session) else pooled

    def session(self, *, reserve: bool = False, client_id: str | None = None) -> Session:
        """This thread's, made if need be."""
        if session := self.open_session():
            return session
        old = self._of_threads.get(thread := this_thread())
        carrier = old.carrier if old else _Carrier(reserved=True, client_id=client_id) if client_id else None
        new = self._of_threads[thread] = self._open(thread, self._before_work, reserve, carrier)
        if old is not None:
            old.owner = None
        return new.session

    def lend(self, before_work: BeforeWork) -> Session:
        """A session that belongs to no thread. Closing it gives it back."""
        return self._open(None, before_work, False, None).session

    def shared(self) -> PooledSession:
        """One for the consumers of tasks, which lasts as long as the manager."""
        if self._shared is None:
            # Whoever comes second lets go of its own, so that nobody waits for another's connection.
            pooled = self._open(None, self._before_work, True, None)
            with self._lock:
                self._shared = self._shared or pooled
            if self._shared is not pooled:
                pooled.session.close()
        return self._shared

    def vacate(self) -> None:
        """Close this thread's session."""
        if (pooled := self._of_threads.pop(this_thread(), None)) is not None:
            pooled.owner = None
            pooled.session.close()
            self._reap()

    @contextlib.contextmanager
    def setting_aside(self) -> Iterator[None]:
        """In this block the thread gets a new session, and afterwards it has its old one again."""
        old = self._of_threads.pop(thread := this_thread(), None)
        try:
            yield
        finally:
            if old is not None:
                self._of_threads[thread] = old

    def trim(self) -> None:
        self._reap()
        with self._lock:
            idle = sorted((each for each in self._carriers if not each.sessions), key=lambda each: each.vacated)
            stale = [each for each in idle[:-1] if time.monotonic() - each.vacated > IDLE_SECONDS]
            self._carriers = [each for each in self._carriers if each not in stale]
        _disconnect(stale)

    def close(self) -> None:
        self._closed = True
        _disconnect([*self._carriers, self._own])

    def _open(self, owner: object, before_work: BeforeWork, reserve: bool, carrier: _Carrier | None) -> PooledSession:
        self._reap()
        with self._lock:
            pooled = PooledSession(self.name, owner, carrier := carrier or self._place(reserve))
            carrier.sessions.add(pooled)
            if carrier.client_id and carrier not in self._carriers:
                self._carriers.append(carrier)
        try:
            pooled.session = self._connect(carrier).xa_session(allow_delay=self._allow_delay)
            pooled.xa = transacted(pooled.session)
            pooled.xa.before_work = functools.partial(before_work, pooled)
            pooled.is_open = True
        finally:
            if not pooled.is_open:
                self._remove(pooled)
        return pooled

    def _place(self, reserve: bool) -> _Carrier:
        if self._carriers and self.client_id:
            # A broker lets only one connection have it.
            return self._carriers[0]
        shared = [each for each in self._carriers if each.sessions and not each.reserved]
        if not reserve and len(shared) >= self._limits.size:
            return min(shared, key=lambda each: len(each.sessions))
        carrier = max((each for each in self._carriers if not each.sessions), key=lambda x: x.vacated, default=None)
        if carrier is None:
            self._carriers.append(carrier := _Carrier())
        carrier.reserved = reserve
        return carrier

    def _reap(self) -> None:
        with self._lock:
            spent = [pooled for carrier in self._carriers for pooled in carrier.sessions if pooled.is_spent()]
        for pooled in spent:
            self._of_threads.pop(pooled.owner, None)
            pooled.session.close()
            self._remove(pooled)

    def _remove(self, pooled: PooledSession) -> None:
        with self._lock:
            pooled.carrier.sessions.discard(pooled)
            pooled.carrier.vacated = time.monotonic()
            spent = [each for each in self._carriers if each.client_id and not each.sessions]
            self._carriers = [each for each in self._carriers if each not in spent]
        _disconnect(spent)

    def _connect(self, carrier: _Carrier, **changes: Any) -> Connection:
        if carrier.connection is None and not self._closed:
            changes |= {"client_id": carrier.client_id} if carrier.client_id else {}
            if not carrier.connecting.acquire(timeout=self._limits.timeout):
                raise ConnectionLostError(f"no connection to {self.name} was ready in {self._limits.timeout:g} s")
            try:
                carrier.connection = carrier.connection or connect(self.url, **{**self._options, **changes})
            finally:
                carrier.connecting.release()
        if carrier.connection is None or self._closed:
            _disconnect([carrier])
            raise TransactionStateError("the transaction manager is closed")
        return carrier.connection


def _disconnect(carriers: list[_Carrier]) -> None:
    for carrier in carriers:
        if carrier.connection is not None:
            carrier.connection.close()
