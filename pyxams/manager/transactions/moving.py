"""Suspending a transaction, and resuming it in another thread or process."""

from pyxams.databases.link import NoAnswerError
from pyxams.errors import Error, OutcomeUnknownError, TransactionStateError, UnknownTransactionError
from pyxams.manager.commit import protocol, sharing
from pyxams.manager.log import records
from pyxams.manager.transactions.managed import MarkedError, Unit
from pyxams.manager.transactions.runtime import Runtime
from pyxams.manager.transactions.transaction import Transaction
from pyxams.xa import codes


def suspend(unit: Unit) -> str:
    with unit.lock:
        if len(unit.levels) > 1 or unit.superior is not None or unit.claimed:
            why = "it is completing" if unit.claimed else "a superior drives it" if unit.superior else "a child is open"
            raise TransactionStateError(f"cannot suspend transaction {unit.id}: {why}")
        if unit.incarnation is not None:
            sharing.open_to_others(unit)
            unit.park(codes.TMSUSPEND)
            unit.runtime.holders.unbind(unit)
            return sharing.token_of(unit)
    leave(unit)
    return sharing.token_of(unit)


def resume(runtime: Runtime, token: str) -> Transaction:
    transaction, timeout = sharing.read_token(token)
    if current := runtime.holders.current():
        raise TransactionStateError(f"cannot resume inside transaction {current.id}; suspend that one first")
    unit = runtime.active.get(transaction)
    if unit is None:
        unit = sharing.register(runtime, transaction, timeout)
        Transaction(unit)
        runtime.admit(unit)
    with unit.lock:
        if unit.claimed or unit.superior is not None:
            raise UnknownTransactionError(f"transaction {transaction} is not open: it has ended or is ending")
        if unit.holders:
            raise TransactionStateError(f"transaction {transaction} is current in another thread or task")
        unit.unpark()
        runtime.holders.bind(unit)
        return unit.levels[0].transaction


def leave(unit: Unit) -> None:
    """A participant prepares and votes. From then on only the initiator decides."""
    top = unit.levels[0]
    with unit.lock:
        top.transaction._claim("leave")
    top.told = True
    top.transaction._complete(lambda: _vote(unit), callbacks=True)


def _vote(unit: Unit) -> None:
    if isinstance(unit.levels[0].doom, MarkedError):
        protocol.rollback(unit)
        return
    protocol.prepare(unit)
    try:
        sharing.write_vote(unit, [branch.entry for branch in unit.branches if branch.prepared])
    except NoAnswerError as error:
        # The vote may be in the log, so the branches are no longer ours to roll back.
        raise OutcomeUnknownError(f"the vote in transaction {unit.id} may not have arrived: {error}") from error
    except Error as error:
        protocol.refuse(unit, error, f"the vote came too late or could not be written: {error}")
    sharing.await_decision(unit, records.PREPARED)
