"""This process's end of the protocol: its log, the resources that it has by name, and what it is at work on."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable
from typing import Protocol

from pyxams.errors import TransactionStateError, UsageError
from pyxams.manager.commit.branch import Branch
from pyxams.manager.commit.participant import Participant
from pyxams.manager.log import xids
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.log.log import Log
from pyxams.manager.log.records import Entry
from pyxams.secrecy import scrub
from pyxams.xa.xid import Xid


class NamedResource:
    # Where it keeps decisions, if it can be a last resource.
    ledger: Ledger | None = None
    # False once it is known that this process can neither make nor see a branch there, and has no need to.
    takes_branches = True

    def __init__(self, name: str) -> None:
        self.name = name
        # As last seen by recovery.
        self.identity: str | None = None
        self.was_listed = False

    def participant(self) -> Participant:
        """For finishing branches that this process did not make."""
        raise NotImplementedError

    def vet(self) -> None:
        """UsageError if it answers, and its configuration would leave a branch beyond recovery."""

    def probe(self) -> None:
        """Raise if it is out of reach. Only a broker or a database can be asked."""

    def make_room(self, threads: int) -> None:
        """For threads that are each to have a connection, or with a negative number no longer."""

    def turn_away(self) -> None:
        """No transaction waits for a connection any longer."""

    def is_unmade(self) -> bool:
        """Whether it is a file that the first connection would create."""
        return False

    def prune(self) -> None:
        """After a recovery, delete the evidence that proves nothing more."""

    def trim(self) -> None:
        """Close what nobody uses any more."""

    def close(self) -> None:
        """Disconnect."""


class Successor(Protocol):
    """Takes on what the caller of commit or rollback does not see to the end."""

    def retry(self, resource: str, job: Callable[[bool], bool]) -> None:
        """Call `job` until it gives True. Its argument says that this is the last chance."""

    def scan_soon(self) -> None:
        """Recover every resource."""

    def adopt(self, branches: Iterable[Branch]) -> None:
        """Recover these too, although their resources may have no name."""

    def watch(self, transaction: str) -> None:
        """Recover when another process's transaction has been decided."""


def unknown_resource(name: object, known: Iterable[str]) -> UsageError:
    """The name may be a URL, given in its place."""
    return UsageError(f"there is no resource {scrub(repr(name))}; the manager has {', '.join(known) or 'none'}")


class Site:
    background: Successor

    def __init__(self, name: str, log: Log, resources: Iterable[NamedResource]) -> None:
        self.name = name
        self.digest = xids.digest(name)
        self.log = log
        self.resources = {each.name: each for each in resources}
        # The transactions that this process has begun or is finishing. Its recovery leaves these alone.
        self.active: set[str] = set()
        # The branches of heuristic transactions, for `forget` to reach resources that have no name.
        self.heuristics: dict[str, list[Branch]] = {}
        # Branches that this process cannot finish until a person helps, and why.
        self.stuck: dict[Xid, str] = {}
        # When old rows of the log's history were last deleted.
        self.pruned = -math.inf
        self.closed = False
        self.pid = os.getpid()

    def check_process(self) -> None:
        if self.pid != os.getpid():
            raise TransactionStateError("this manager was opened by the parent process; open one after the fork")

    def resource(self, name: str) -> NamedResource:
        try:
            return self.resources[name]
        except (KeyError, TypeError):
            raise unknown_resource(name, self.resources) from None

    def ledgers(self) -> list[Ledger]:
        return [self.log.ledger, *(each.ledger for each in self.resources.values() if each.ledger)]

    def knows(self, entry: Entry) -> bool:
        """Whether recovery looks in the branch's store."""
        return bool(entry.resource) or any(each.identity == entry.identity for each in self.resources.values())

    def reach(self, entry: Entry) -> Participant | None:
        """A way to the store that prepared the branch, under whatever name it is configured here."""
        for resource in sorted(self.resources.values(), key=lambda each: each.name != entry.resource):
            if resource.name == entry.resource or resource.identity in (None, entry.identity):
                with contextlib.suppress(Exception):
                    if (participant := resource.participant()).identity(resource.name) == entry.identity:
                        return participant
        return None
