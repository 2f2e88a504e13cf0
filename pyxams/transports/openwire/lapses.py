"""Warnings of what a broker can do to a prepared branch while no connection keeps it.

No client can prevent these, nor see whether they happened: the broker tells nothing of a branch but its xid.
"""

import contextlib
import logging
import os
import weakref
from collections.abc import Iterable

from pyxams.errors import Error
from pyxams.transports.link import Link
from pyxams.transports.openwire import store
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.register import Register
from pyxams.transports.openwire.verbs import prepared_at_broker
from pyxams.xa.xid import Xid

log = logging.getLogger("pyxams.openwire")

_MISCOUNT = (
    "branch %s may be older than this run of the broker at %s. If the broker restarted while a branch that received "
    "was prepared, KahaDB may count that queue short, and hide messages. To get them back, finish every branch, stop "
    "the broker, delete db.data and db.redo from its KahaDB folder, and start it. If it collects idle queues "
    "(gcInactiveDestinations), do that now, and until then keep a consumer on each queue: one that it counts as "
    "empty is deleted with what it hides, for good. A JDBC store may hide later sends instead: finish every branch, "
    "and restart the broker once more"
)
_CACHE = (
    'unless the broker at %s has useCache="false" for its queues, a recovered branch that sent can make it delete '
    "that queue's later messages from its store, and keep them only in memory. If its log says 'duplicate from "
    "store', stop the senders and let the queue be emptied before the broker next stops"
)
_COLLECTED = (
    "branch %s is to %s, and %s. If the broker at %s collects idle queues (%s), "
    "it may have deleted one with this branch's %s: look for %r in its log"
)
_CLASSIC = ("gcInactiveDestinations", "Inactive for longer than")
_ARTEMIS = ("auto-delete-queues", "AMQ224112")
_EXPIRED = ". An input that expired meanwhile is also in the dead-letter queue, and must not be retried"

# The link that prepared each unfinished branch of this process.
_keepers: dict[Xid, weakref.ref[Link]] = {}
# For each run of a broker: what a recovery last found there, and what it had when this process first asked.
_found: dict[str, set[Xid]] = {}
_inherited: dict[str, set[Xid]] = {}
# For each run of Classic that an inherited branch was finished on, whether its store is older than the run.
_restarted: dict[str, bool] = {}


def note_kept(channel: Channel, xid: Xid) -> None:
    _keepers[xid] = weakref.ref(channel.link)


def note_over(xid: Xid) -> None:
    _keepers.pop(xid, None)


def note_found(channel: Channel, xids: Iterable[Xid], *, whole: bool) -> None:
    _found[channel.broker_id] = {*xids, *(() if whole else _found.get(channel.broker_id, ()))}


def note_inherited(channel: Channel) -> None:
    """Call before preparing or finishing a branch."""
    if not channel.artemis and channel.broker_id not in _inherited:
        _inherited.setdefault(channel.broker_id, set(prepared_at_broker(channel)))


def warn(channel: Channel, xid: Xid, *, commit: bool) -> None:
    """Of a branch that the broker has. Call before finishing it, since the answer to that may be lost."""
    keeper = _keepers.get(xid)
    if keeper is not None and (link := keeper()) is not None and link.error is None:
        return
    restarted = _warn_of_miscount(channel, xid)
    # A queue counts a prepared input as its own, and on Classic only until the broker restarts.
    at_risk = ["outputs"] * commit + ["inputs"] * restarted
    if at_risk:
        # Any other was named by its xid, as a manager names a live participant's.
        recovered = restarted or keeper is not None or xid in _found.get(channel.broker_id, ())
        setting, trace = _ARTEMIS if channel.artemis else _CLASSIC
        verb, why = "commit" if commit else "roll back", "its connection did not keep it to the end"
        log.log(
            logging.WARNING if recovered else logging.INFO,
            _COLLECTED + _EXPIRED * (commit and not channel.artemis),
            *(xid, verb, why, channel.endpoint, setting, " or ".join(at_risk), trace),
        )


def warn_of_loose(channel: Channel, xid: Xid, queues: list[str]) -> None:
    """As the connection that prepared the branch commits it."""
    setting, trace = _ARTEMIS if channel.artemis else _CLASSIC
    log.warning(_COLLECTED, xid, "commit", f"{queues} could not be pinned", channel.endpoint, setting, "outputs", trace)


def _warn_of_miscount(channel: Channel, xid: Xid) -> bool:
    """Once for a run of the broker. True if the branch may have been through a restart.

    Each start takes a prepared receive off its queue's stored count, and so does the commit. So one restart and a
    commit leave the count short, and so do two restarts and a rollback.
    """
    run = channel.broker_id
    if xid not in _inherited.get(run, ()):
        return False
    if run not in _restarted:
        first_run = None
        with contextlib.suppress(Error):
            first_run = (Register(channel, store.QUEUE).peek() or {}).get("first_run")
        _restarted[run] = first_run != run
        if first_run != run:
            log.warning(_MISCOUNT, xid, channel.endpoint)
            log.warning(_CACHE, channel.endpoint)
    return _restarted[run]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keepers.clear)
