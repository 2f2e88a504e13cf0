"""Suspending a transaction, and resuming it in another thread or process."""

import re
import time

from pyxams.errors import StorageError, TransactionStateError, UnknownTransactionError, UsageError
from pyxams.manager.commit import doubt, protocol, sharing
from pyxams.manager.commit.site import Site
from pyxams.manager.commit.states import Status
from pyxams.manager.transactions import current, ending, enlisting
from pyxams.manager.transactions.managed import ManagedTransaction, MarkedError
from pyxams.xa import codes

_TOKEN = re.compile(r"pyxams1\.([0-9a-f]{48})\.([0-9]{1,15})")
_NEWER_TOKEN = re.compile(r"pyxams(?:[2-9]|[1-9][0-9]+)\.")


def suspend(managed: ManagedTransaction) -> str:
    """Gives a token. That has the seconds that are left, and no time of day, since machines disagree on that."""
    with managed.lock:
        if managed.own_work is not None:
            managed.admit("another thread or process, by suspend(),")
        if managed.claimant is not None or managed.superior or len(managed.levels) > 1:
            why = "a superior drives it" if managed.superior else "a child is open"
            why = why if managed.claimant is None else "it is completing"
            raise TransactionStateError(f"cannot suspend transaction {managed.id}: {why}")
        if managed.incarnation is not None:
            with managed.dooming():
                sharing.open_to_others(managed)
            enlisting.park(managed, codes.TMSUSPEND)
            current.unbind(managed)
    if managed.incarnation is None:
        managed.top.told = True
        ending.complete(managed, "leave", lambda: _vote(managed))
    return f"pyxams1.{managed.id}.{min(10**15 - 1, max(0, round(1000 * (managed.deadline - time.monotonic()))))}"


def resume(site: Site, working: set[ManagedTransaction], token: str) -> ManagedTransaction:
    transaction, timeout = _read(token)
    if inside := current.of(site):
        raise TransactionStateError(f"cannot resume inside transaction {inside.id}; suspend that one first")
    if transaction in site.active:
        managed = next((each for each in list(working) if each.id == transaction), None)
    else:
        managed = ManagedTransaction(site, working, transaction, timeout, None)
        sharing.register(managed)
        working.add(managed)
    if managed is not None:
        with managed.lock:
            if managed.claimant is None and not managed.superior:
                if current.holders(managed):
                    raise TransactionStateError(f"transaction {transaction} is current in another thread or task")
                enlisting.unpark(managed)
                current.bind(managed)
                return managed
    raise UnknownTransactionError(f"transaction {transaction} is not open: it has ended or is ending")


def _read(token: str) -> tuple[str, float]:
    if not isinstance(token, str):
        raise UsageError(f"a token is a str, not {type(token).__name__}")
    if _NEWER_TOKEN.match(token):
        raise StorageError("the token was made by a newer release of pyxams; upgrade this one")
    if not (match := _TOKEN.fullmatch(token)):
        raise UnknownTransactionError(f"{token[:80]!r} is not a token that suspend() gave")
    return match[1], int(match[2]) / 1000


def _vote(managed: ManagedTransaction) -> None:
    """From then on only the initiator decides. This process still finishes the branches that it cannot reach."""
    if isinstance(managed.top.doom, MarkedError):
        protocol.rollback(managed)
    else:
        protocol.prepare(managed, sharing.write_vote)
        doubt.leave_to_recovery(managed, Status.PREPARED)
