"""Whether an error is the task's own, and so its result. Otherwise the task is to run again."""

from celery.exceptions import SoftTimeLimitExceeded
from celery.worker import state

from pyxams.client.failures import Verdict
from pyxams.client.troubles import Trouble, trouble_of
from pyxams.databases.branch import DatabaseBranch
from pyxams.errors import Error, HeuristicError, causes
from pyxams.manager.transactions.managed import ManagedTransaction

# By name, since each result backend has its driver's.
_UNREACHABLE = {"ConnectionError", "TimeoutError", "OperationalError", "InterfaceError", "ConnectionFailure"}


def verdict_on(error: Exception, managed: ManagedTransaction) -> Verdict:
    """After the rollback. MESSAGE is the task's own."""
    managed.note_outages()
    blame, chain = managed.blame.blame_on(error), causes(error)
    if blame.misuse is not None or any(isinstance(each, SoftTimeLimitExceeded) for each in chain):
        return Verdict.MESSAGE
    # On the solo pool, the signal's handler raises inside the task.
    if isinstance(error, HeuristicError) or not (state.should_terminate is None or state.should_terminate is False):
        return Verdict.SPARED
    # The trouble of a server outside the transaction is the task's to retry, as with any other task.
    blame.troubles.discard(Trouble.ELSEWHERE)
    if not any(isinstance(each, Error) for each in chain):
        branches = (each.inspector for each in managed.branches)
        errors = filter(None, (each.latest_error for each in branches if isinstance(each, DatabaseBranch)))
        own = {Trouble.DOWN, *(trouble_of(each, of_a_resource=True) for each in errors)}
        blame.troubles -= {trouble_of(error, of_a_resource=False)} - own
    if blame.is_nobodys:
        return blame.fault()
    return Verdict.CONFLICT if managed.may_have_waited_for_recovery() else Verdict.MESSAGE


def is_unreachable(error: Exception) -> bool:
    return any(kind.__name__ in _UNREACHABLE for each in causes(error) for kind in type(each).__mro__)
