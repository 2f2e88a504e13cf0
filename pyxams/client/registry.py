"""The branches of this process, so that any session can join or finish one, and the clock that times them out."""

import math
import os
import threading
import time
from collections import OrderedDict

from pyxams.client.branch import BrokerBranch
from pyxams.client.dialer import Dialer
from pyxams.xa.xid import Xid

# Branches that another process finishes, or that time out unasked, are never removed by a call.
_MOST_DORMANT = 50_000


class Registry:
    def __init__(self) -> None:
        self._reset()

    def disown(self) -> None:
        """After a fork, the branches are the parent's."""
        for named in self._by_xid.values():
            for branch in named:
                branch.listed = False
        self._reset()

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        # One xid may name a branch on each of several brokers.
        self._by_xid: dict[Xid, list[BrokerBranch]] = {}
        self._running: set[BrokerBranch] = set()
        self._dormant: OrderedDict[BrokerBranch, None] = OrderedDict()
        self._alarm = math.inf
        self._clock: threading.Thread | None = None

    def named(self, xid: Xid) -> list[BrokerBranch]:
        return self._by_xid.get(xid, [])

    def add(self, branch: BrokerBranch) -> bool:
        """False if another thread has just started the same branch."""
        with self._lock:
            named = self._by_xid.setdefault(branch.xid, own := [branch])
            if named is not own:
                if any(other.identity == branch.identity for other in named):
                    return False
                self._by_xid[branch.xid] = [*named, branch]
            branch.listed = True
            self._running.add(branch)
            if self._clock is None:
                (clock := threading.Thread(target=self._keep_time, name="pyxams timeouts", daemon=True)).start()
                self._clock = clock
            elif branch.deadline < self._alarm:
                self._changed.notify()
            return True

    def rest(self, branch: BrokerBranch) -> None:
        """The branch can no longer time out."""
        with self._lock:
            self._running.discard(branch)
            self._dormant[branch] = None
            if len(self._dormant) > _MOST_DORMANT:
                self.remove(next(iter(self._dormant)))

    def remove(self, branch: BrokerBranch) -> None:
        with self._lock:
            self._running.discard(branch)
            self._dormant.pop(branch, None)
            if branch.listed:
                branch.listed = False
                if len(named := self._by_xid.pop(branch.xid, ())) > 1:
                    self._by_xid[branch.xid] = [other for other in named if other is not branch]

    def unprepared(self, dialer: Dialer) -> list[BrokerBranch]:
        with self._lock:
            return [branch for branch in (*self._running, *self._dormant) if branch.dialer is dialer and branch.local]

    def _keep_time(self) -> None:
        with self._lock:
            while True:
                now = time.monotonic()
                for branch in [branch for branch in self._running if branch.deadline <= now]:
                    self.rest(branch)
                    # Releasing inputs talks to a broker, and a silent one must not hold up the other timeouts.
                    threading.Thread(target=_expire, args=(branch,), name="pyxams timeout", daemon=True).start()
                # Never sleeping for good spares each short branch the cost of waking this thread.
                self._alarm = min([now + 5, *(branch.deadline for branch in self._running)])
                self._changed.wait(self._alarm - now)


def _expire(branch: BrokerBranch) -> None:
    with branch.lock:
        branch.expire_if_due()


registry = Registry()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=registry.disown)
