"""What an open manager has: its site, and the transactions that take work."""

import contextlib
import functools
import logging
import os
import time
from typing import Any, TypeVar

from pyxams.client.work import Work
from pyxams.errors import Error
from pyxams.manager.commit.site import NamedResource, Site
from pyxams.manager.commit.states import Status
from pyxams.manager.config.settings import BrokerSettings, DatabaseSettings, ResourceSettings, Settings, seconds
from pyxams.manager.log.log import Log
from pyxams.manager.recovery.background import Background
from pyxams.manager.resources.brokers import NamedBroker, PooledSession
from pyxams.manager.resources.holders import has_ended
from pyxams.manager.resources.named import NamedDatabase, NamedObject
from pyxams.manager.transactions import current, ending, enlisting
from pyxams.manager.transactions.managed import CLOSED, ManagedTransaction, MarkedError
from pyxams.manager.transactions.subordinate import Subordinates
from pyxams.xa.xid import Xid

logger = logging.getLogger("pyxams.manager")

_Managed = TypeVar("_Managed", bound=ManagedTransaction)


class Runtime(Site):
    """Connects to nothing and writes nothing until it is used, so it also serves to look."""

    background: Background

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        resources = (self._build(name, each) for name, each in settings.resources.items())
        super().__init__(settings.name, Log(settings.log, settings.name, settings.lease), resources)
        self.working: set[ManagedTransaction] = set()
        self._guards = {name: self._reach(name) for name in settings.databases}
        self.subordinates = Subordinates(self)
        self.background = Background(self, self._clear_abandoned)

    def begin(self, timeout: float | None, superior: Xid | None = None) -> ManagedTransaction:
        """It is current here, unless a superior has it."""
        timeout = (timeout is not None and seconds("timeout", timeout)) or self.settings.timeout
        incarnation = self.log.incarnation()
        managed = ManagedTransaction(self, self.working, incarnation.new_transaction(), timeout, incarnation, superior)
        return self.start(managed)

    def start(self, managed: _Managed) -> _Managed:
        try:
            self.active.add(managed.id)
            self.working.add(managed)
            if managed.superior is None:
                current.bind(managed)
            return managed
        except BaseException as error:
            ending.clear_up(managed.top, error)
            raise

    def connection(self, name: str) -> Any:
        """What works in the transaction that is current at each use."""
        if not isinstance(resource := self.resource(name), NamedDatabase):
            return self._reach(name)
        if managed := current.of(self):
            enlisting.database(managed, resource)
        return self._guards[name]

    def evict(self, managed: ManagedTransaction, reason: str) -> bool:
        """Roll back under code that is still running. False if it is completing, or busy with a resource."""
        if not managed.lock.acquire(timeout=0.1):
            return False
        try:
            if managed.status is Status.ACTIVE:
                # Also during the callbacks before a commit, which then rolls back.
                managed.top.doom, managed.blame.spared = MarkedError(reason), True
            if managed.claimant is not None:
                return False
            managed.evicted = True
            _roll_back(managed)
            return True
        finally:
            managed.lock.release()

    def close(self) -> None:
        """What is prepared or decided and not finished stays for the recovery of another incarnation."""
        if self.closed or self.pid != os.getpid():
            return
        self.closed = True
        with contextlib.ExitStack() as stack:
            stack.callback(self.log.close)
            for resource in self.resources.values():
                stack.callback(resource.close)
                # One that waits for a connection cannot be rolled back, and may wait for one that is next.
                resource.turn_away()
            for managed in list(self.working):
                managed.top.doom = managed.top.doom or MarkedError(CLOSED)
                managed.blame.spared = True
                _roll_back(managed)
            self.background.stop(time.monotonic() + 10)
            with contextlib.suppress(Error):
                self.log.resign(idle=not self.active)

    def _clear_abandoned(self) -> bool:
        """Roll back overdue transactions that nobody holds, and close the connections that nobody uses."""
        for managed in list(self.working):
            if late := managed.overdue():
                with managed.lock:
                    if managed.claimant is None and all(map(has_ended, current.holders(managed))):
                        managed.top.doom = late
                        _roll_back(managed)
        for resource in self.resources.values():
            resource.trim()
        for ledger in self.ledgers():
            ledger.database.pool.trim()
        return True

    def _reach(self, name: str) -> Any:
        return enlisting.connection(self, name, functools.partial(current.required, self, name))

    def _tie(self, pooled: PooledSession) -> Work | None:
        return enlisting.tie(current.required(self, f"a session of {pooled.resource}"), pooled)

    def _build(self, name: str, settings: ResourceSettings) -> NamedResource:
        if isinstance(settings, BrokerSettings):
            return NamedBroker(name, settings, self._tie)
        if isinstance(settings, DatabaseSettings):
            return NamedDatabase(name, settings, last=name == self.settings.last_resource)
        return NamedObject(name, settings)


def _roll_back(managed: ManagedTransaction) -> None:
    try:
        ending.rollback(managed.top)
    except Error as error:
        logger.debug("did not roll back transaction %s: %s", managed.id, error)
