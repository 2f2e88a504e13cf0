"""Where the product is cut loose from the machine: its clock, threads, random ids and database driver."""

import contextlib
import gc
import logging
import sys
import threading
import time
from types import SimpleNamespace
from unittest import mock

from pyxams.databases import branch, database
from pyxams.manager import commit
from pyxams.manager.commit.states import move
from pyxams.manager.log import xids
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.recovery import recovery
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.manager.workers import overlap
from tests.simulation import threads
from tests.simulation.broker import BrokerSession
from tests.simulation.postgresql import PostgresLink
from tests.simulation.scheduler import scheduler

logger = logging.getLogger("pyxams")

_SIMULATED = ("pyxams.manager.", "pyxams.databases.database", "pyxams.databases.pool", "pyxams.databases.branch")


@contextlib.contextmanager
def simulating(more=(), packages=()):
    """Histories run inside this, in a process that has no real manager.

    `more` are further changes, and `packages` further ones whose clock and threads are simulated.
    """
    secrets = SimpleNamespace(token_hex=lambda size: scheduler.random.randbytes(size).hex())
    changes = [
        (database, "_dialect", lambda kind: PostgresLink),
        (branch, "deadlines", threads.Deadlines()),
        (recovery, "ThreadPoolExecutor", threads.Executor),
        (overlap, "BrokerResource", BrokerSession),
        (xids, "secrets", secrets),
        *((module, "move", _watched_move) for module in (commit.branch, commit.transaction)),
        (Ledger, "__hash__", _seeded_hash),
        (ManagedTransaction, "__hash__", _seeded_hash),
        (logger, "propagate", False),
        (logger, "handlers", []),
        *more,
    ]
    for module in [module for name, module in sys.modules.items() if name.startswith((*_SIMULATED, *packages))]:
        for real in (threading, time):
            if getattr(module, real.__name__, None) is real:
                changes.append((module, real.__name__, getattr(threads, real.__name__)))
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        # The collector runs between histories, so that no finaliser runs at a moment that the seed did not choose.
        stack.callback(gc.enable)
        gc.disable()
        yield


def _seeded_hash(self):
    """Sets of these are walked, and their order would otherwise follow addresses in memory."""
    try:
        return self.seeded_hash
    except AttributeError:
        self.seeded_hash = scheduler.random.getrandbits(30)
        return self.seeded_hash


def _watched_move(old, new):
    """The protocol would turn a move that its table forbids into a rollback, and so hide it."""
    try:
        return move(old, new)
    except AssertionError:
        logger.exception("a forbidden move")
        raise
