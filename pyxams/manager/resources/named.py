"""The resources that a manager was given by name: brokers, databases, and objects of the application's."""

import contextlib
import os
import threading
from collections.abc import Callable, Container, Mapping
from typing import TYPE_CHECKING, Any

from pyxams.client.connection import Connection, connect
from pyxams.client.session import Session
from pyxams.databases.database import Database
from pyxams.databases.resource import DatabaseResource
from pyxams.errors import Error, TransactionStateError, UsageError
from pyxams.manager.config.settings import DatabaseSettings
from pyxams.manager.log.ledger import Ledger
from pyxams.transports.fitness import unfitness
from pyxams.xa.resource import XAResource

if TYPE_CHECKING:
    from pyxams.manager.commit.branch import Branch

_SPARE_CONNECTIONS = 4


def identity_of(xa: XAResource, resource: str) -> str:
    """Which store `xa` reaches now. One that does not tell is known by its name, if it has one."""
    identity = getattr(xa, "identity", None)
    return str(identity()) if callable(identity) else resource and f"named:{resource}"


class Resource:
    def __init__(self, name: str) -> None:
        self.name = name
        # As last seen by recovery.
        self.identity: str | None = None
        self.was_listed = False

    def handle(self) -> XAResource:
        """For finishing branches that this process did not make."""
        raise NotImplementedError

    def vet(self) -> None:
        """UsageError if it answers, and its configuration would leave a branch beyond recovery."""

    def is_unmade(self) -> bool:
        """Whether it is a file that the first connection would create."""
        return False

    def close(self) -> None:
        """Disconnect."""


class ForeignResource(Resource):
    """An XAResource that all threads share, or a function that makes one for each."""

    def __init__(self, name: str, make: Callable[[], XAResource]) -> None:
        super().__init__(name)
        self._make = make
        self._local = threading.local()
        self._handle: XAResource | None = None

    def handle(self) -> XAResource:
        if self._handle is None:
            self._handle = self._make()
        return self._handle

    def for_this_thread(self) -> XAResource:
        if not hasattr(self._local, "xa"):
            self._local.xa = self._make()
        xa: XAResource = self._local.xa
        return xa

    def reaches(self, xa: XAResource) -> bool:
        with contextlib.suppress(Exception):
            return xa is getattr(self._local, "xa", None) or xa is self.handle() or self.handle().is_same_rm(xa)
        return False


class SqlResource(Resource):
    def __init__(self, name: str, settings: DatabaseSettings, *, last: bool) -> None:
        super().__init__(name)
        url = settings.url
        self._last = last or url.kind == "sqlite"
        self.database = Database(url, timeout=settings.timeout)
        self.database.traces_commits, self.database.setups = not self._last, settings.setups
        self.ledger = None if url.kind == "mysql" else Ledger(url, timeout=settings.timeout)

    def handle(self) -> DatabaseResource:
        return DatabaseResource(self.database)

    def is_unmade(self) -> bool:
        url = self.database.url
        return (
            url.kind == "sqlite" and not os.path.exists(url.database) and os.path.isdir(os.path.dirname(url.database))
        )

    def is_last(self) -> bool:
        return self._last or not self.database.can_prepare()

    def close(self) -> None:
        self.database.close()
        if self.ledger is not None:
            self.ledger.database.close()


class Seat:
    """A thread's session, and the branch that it last worked in."""

    def __init__(self, resource: str, connection: Connection, session: Session) -> None:
        self.resource = resource
        self.connection = connection
        self.session = session
        self.xa: Any = session.xa_resource
        self.branch: Branch | None = None
        self.thread = 0
        self.lock = threading.Lock()


class QueueResource(Resource):
    """Each thread has a connection of its own, since a broker serves one connection's requests one by one."""

    def __init__(self, name: str, url: str, options: Mapping[str, Any], before_work: Callable[[Seat], None]) -> None:
        super().__init__(name)
        self._url = url
        self._options = dict(options)
        self._allow_delay = bool(self._options.pop("allow_delay", False))
        self._before_work = before_work
        self._seats: dict[threading.Thread, Seat] = {}
        self._spare: list[Connection] = []
        self._own: Seat | None = None
        self._closed = False
        self._lock = threading.Lock()
        self._connecting = threading.Lock()

    def handle(self) -> XAResource:
        with self._connecting:
            if self._own is None:
                connection = self._connect(client_id=None)
                self._own = Seat(self.name, connection, connection.xa_session())
                if self._closed:
                    connection.close()
            xa: XAResource = self._own.xa
            return xa

    def vet(self) -> None:
        try:
            xa: Any = self.handle()
            xa.vet()
        except Error as error:
            if refusal := unfitness(error):
                raise UsageError(f"cannot use {self.name}: {refusal}") from error

    def session(self) -> Session:
        thread = threading.current_thread()
        seat = self._seats.get(thread)
        if seat is not None and not seat.session._closed:
            return seat.session
        with self._lock:
            connection = seat.connection if seat else self._spare.pop() if self._spare else None
        connection = connection or self._connect()
        new = Seat(self.name, connection, connection.xa_session(allow_delay=self._allow_delay))
        new.xa.before_work = lambda: self._before_work(new)
        self._seats[thread] = new
        if self._closed:
            connection.close()
        return new.session

    def vacate(self, thread: threading.Thread) -> None:
        """Close a thread's session, and keep its connection for another."""
        if (seat := self._seats.pop(thread, None)) is not None:
            seat.session.close()
            with self._lock:
                self._spare.append(seat.connection)

    def vacate_dead(self, in_use: Container[int]) -> None:
        """`in_use` has the `id` of each XAResource with an unfinished branch."""
        for thread, seat in list(self._seats.items()):
            if not thread.is_alive() and id(seat.xa) not in in_use:
                self.vacate(thread)
        with self._lock:
            extra = [] if in_use else self._spare[_SPARE_CONNECTIONS:]
            del self._spare[len(self._spare) - len(extra) :]
        for connection in extra:
            connection.close()

    def close(self) -> None:
        self._closed = True
        seats = [*self._seats.values(), *([self._own] if self._own else [])]
        for connection in [*(seat.connection for seat in seats), *self._spare]:
            connection.close()

    def _connect(self, **changes: Any) -> Connection:
        if self._closed:
            raise TransactionStateError("the transaction manager is closed")
        return connect(self._url, **{**self._options, **changes})
