"""What an open manager has: its log, its resources and the transactions under way."""

import contextlib
import logging
import math
import os
import threading
import time
from typing import TYPE_CHECKING, Any

from pyxams.errors import Error, TransactionStateError, UsageError
from pyxams.manager.commit.branch import Branch, Tie
from pyxams.manager.config.settings import BrokerSettings, DatabaseSettings, ResourceSettings, Settings, seconds
from pyxams.manager.log import xids
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.log.log import Log
from pyxams.manager.log.records import Entry
from pyxams.manager.recovery.background import Background
from pyxams.manager.resources.named import ForeignResource, QueueResource, Resource, Seat, SqlResource, identity_of
from pyxams.manager.transactions.current import Holders, has_ended
from pyxams.manager.transactions.managed import MarkedError, Unit
from pyxams.manager.transactions.transaction import Transaction
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid

if TYPE_CHECKING:
    from pyxams.manager.transactions.subordinate import Subordinate

logger = logging.getLogger("pyxams.manager")


class Runtime:
    """Connects to nothing and writes nothing until it is used, so it also serves to look."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.name = settings.name
        self.digest = xids.digest(settings.name)
        self.log = Log(settings.log, settings.name, settings.lease)
        self.resources = {name: self._build(name, each) for name, each in settings.resources.items()}
        self.holders = Holders()
        # By id, what this process has begun or is finishing. Its recovery leaves these alone.
        self.active: dict[str, Unit | None] = {}
        self.subordinates: dict[Xid, Subordinate] = {}
        # The branches of heuristic transactions, for `forget` to reach resources that have no name.
        self.heuristics: dict[str, list[Branch]] = {}
        # Branches that this process cannot finish until a person helps, and why.
        self.stuck: dict[Xid, str] = {}
        # When old rows of the log's history were last deleted.
        self.pruned = -math.inf
        self.background = Background(self)
        self.closed = False
        self.pid = os.getpid()
        self._working: set[Unit] = set()

    def check_process(self) -> None:
        if self.pid != os.getpid():
            raise TransactionStateError("this manager was opened by the parent process; open one after the fork")

    def begin(self, timeout: float | None, superior: Xid | None = None) -> Transaction:
        timeout = (timeout is not None and seconds("timeout", timeout)) or self.settings.timeout
        incarnation = self.log.incarnation()
        unit = Unit(self, incarnation.new_transaction(), timeout, incarnation, superior)
        transaction = Transaction(unit)
        self.active[unit.id] = unit
        self.admit(unit)
        return transaction

    def admit(self, unit: Unit) -> None:
        self._working.add(unit)

    def retire(self, unit: Unit) -> None:
        """The transaction takes no more work."""
        self._working.discard(unit)
        self.holders.unbind(unit)

    def require(self, what: str) -> Unit:
        self.check_process()
        if (unit := self.holders.current()) is None:
            raise TransactionStateError(f"cannot use {what} outside a transaction; use 'with tm.transaction():'")
        return unit

    def resource(self, name: str) -> Resource:
        if not isinstance(name, str) or name not in self.resources:
            raise UsageError(f"there is no resource {name!r}; the manager has {', '.join(self.resources) or 'none'}")
        return self.resources[name]

    def ledgers(self) -> list[Ledger]:
        last = (each.ledger for each in self.resources.values() if isinstance(each, SqlResource))
        return [self.log.ledger, *filter(None, last)]

    def knows(self, entry: Entry) -> bool:
        """Whether recovery looks in the branch's store."""
        return bool(entry.resource) or any(each.identity == entry.identity for each in self.resources.values())

    def reach(self, entry: Entry) -> XAResource | None:
        """A way to the store that prepared the branch, under whatever name it is configured here."""
        for resource in sorted(self.resources.values(), key=lambda each: each.name != entry.resource):
            if resource.name == entry.resource or resource.identity in (None, entry.identity):
                with contextlib.suppress(Exception):
                    if identity_of(xa := resource.handle(), resource.name) == entry.identity:
                        return xa
        return None

    def clear_abandoned(self) -> None:
        """Roll back overdue transactions that nobody holds, and close the sessions of threads that have ended."""
        for unit in list(self._working):
            with unit.lock:
                if not (late := unit.overdue()) or unit.claimed or not all(map(has_ended, unit.holders)):
                    continue
                unit.levels[0].doom = late
                self._force_rollback(unit)
        units = [*self._working, *filter(None, list(self.active.values()))]
        in_use = {id(branch.xa) for unit in units for branch in list(unit.branches)}
        for resource in self.resources.values():
            if isinstance(resource, QueueResource):
                resource.vacate_dead(in_use)

    def close(self) -> None:
        """What is prepared or decided and not finished stays for the recovery of another incarnation."""
        if self.closed or self.pid != os.getpid():
            return
        self.closed = True
        with contextlib.ExitStack() as stack:
            stack.callback(self.log.close)
            for resource in self.resources.values():
                stack.callback(resource.close)
            for unit in list(self._working):
                unit.levels[0].doom = unit.levels[0].doom or MarkedError("the manager was closed")
                unit.excused = True
                self._force_rollback(unit)
            self.background.stop(time.monotonic() + 10)
            with contextlib.suppress(Error):
                self.log.resign(idle=not self.active)

    def _force_rollback(self, unit: Unit) -> None:
        try:
            unit.levels[0].transaction._rollback(None)
        except Error as error:
            logger.debug("did not roll back transaction %s: %s", unit.id, error)

    def _tie(self, seat: Seat) -> None:
        """Before each send and receive, put the session in the current transaction."""
        unit = self.require(f"a session of {seat.resource}")
        tied, thread = seat.branch, threading.get_ident()
        if tied is not None and tied.tie is Tie.ACTIVE and seat.thread == thread and unit.branch_of(seat.xa) is tied:
            unit.check_working()
            return
        with seat.lock:
            tied = seat.branch
            if tied is not None and tied.tie is Tie.ACTIVE and unit.branch_of(seat.xa) is not tied:
                # Tasks take turns on a thread. Between threads, a message could land in the wrong transaction.
                if seat.thread != thread:
                    raise TransactionStateError(
                        "this session is at work in another thread's transaction; call tm.session() in each thread"
                    )
                with contextlib.suppress(Error):
                    tied.end()
            seat.branch, seat.thread = unit.join(seat.xa, seat.resource), thread

    def _build(self, name: str, settings: ResourceSettings) -> Resource:
        if isinstance(settings, BrokerSettings):
            return QueueResource(name, settings.url, settings.options, self._tie)
        if isinstance(settings, DatabaseSettings):
            return SqlResource(name, settings, last=name == self.settings.last_resource)
        make: Any = settings
        return ForeignResource(name, make)
