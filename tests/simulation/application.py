"""What a worker does with its manager: the kinds of transaction, through the public calls."""

import contextlib
import functools

from greenlet import getcurrent

import pyxams
from pyxams.manager.transactions.transaction import level_of
from pyxams.manager.workers.overlap import Overlap
from tests.simulation.audit import Order
from tests.simulation.postgresql import DriverError
from tests.simulation.scheduler import Process, scheduler
from tests.simulation.threads import Thread

_FAILURES = (pyxams.Error, DriverError)
_STATUS_OF = {pyxams.CannotCommitError: "rolled-back", pyxams.WaitExpiredError: "committed"}


class Application:
    def __init__(self, history, tm):
        self._history, self._tm = history, tm
        self._overlap = Overlap()

    def run(self, transactions):
        getcurrent().exposed = True
        for _ in range(transactions):
            (kind,) = scheduler.random.choices((self._plain, self._busy, self._shared, self._subordinate), (5, 2, 2, 1))
            self._history.audit.orders.append(order := Order(kind.__name__.strip("_")))
            with contextlib.suppress(*_FAILURES):
                kind(order, _choose_shape(self._history.stores))
        self._overlap.catch_up()

    def _plain(self, order, shape):
        transaction = self._begin(order)
        if scheduler.random.random() < 0.3:
            transaction.after_completion(functools.partial(order.hear, "after_completion"))
        _work(self._tm, order, shape)
        self._end(order, transaction, scheduler.random.choice((None, None, None, 0, 0.5)))

    def _busy(self, order, shape):
        """As a worker with a backlog, whose steps overlap."""
        transaction = self._begin(order)
        _work(self._tm, order, shape)
        self._overlap.serve(level_of(transaction).managed, next_is_here=True)
        self._end(order, transaction, None)

    def _shared(self, order, shape):
        """Another process takes part. The initiator does not always wait for it."""
        transaction = self._begin(order)
        _work(self._tm, order, shape)
        with contextlib.suppress(*_FAILURES):
            token = self._tm.suspend()
            if peer := self._history.choose_worker(other_than=self._tm):
                theirs = _choose_shape([name for name in self._history.stores if name != "last"])
                helper = Thread(lambda: _take_part(peer.tm, token, order, theirs), "participant").start(peer)
                helper.join(scheduler.random.choice((10 * scheduler.latency, 1, 1)))
            self._tm.resume(token)
        self._end(order, transaction, None)

    def _subordinate(self, order, shape):
        """A superior manager, which never fails, decides. It commits only if it hears a yes."""
        xid = pyxams.Xid(1, str(len(self._history.audit.orders)).encode(), b"")
        coordinator, votes = self._tm.coordinator(), []
        coordinator.start(xid)
        order.id = self._tm.current().id
        Thread(lambda: _preside(self._history, order, xid, votes), "superior").start(Process("superior"))
        try:
            _work(self._tm, order, {name: writes for name, writes in shape.items() if name != "last"})
            coordinator.end(xid)
            votes.append(coordinator.prepare(xid))
        except pyxams.XAError as error:
            votes.append(error.code)
            coordinator.rollback(xid)

    def _begin(self, order):
        transaction = self._tm.begin(scheduler.random.choice((None, None, None, 1)))
        order.id = transaction.id
        return transaction

    def _end(self, order, transaction, wait):
        """It also commits after a failure that it has swallowed, which must then roll back."""
        try:
            if scheduler.random.random() < 0.05:
                transaction.rollback()
                order.hear("rollback()", "rolled-back")
            else:
                transaction.commit(wait=wait)
                order.hear("commit()", "committed")
        except pyxams.OutcomeUnknownError:
            order.unknown = True
            if not self._history.network.struck:
                self._history.audit.alarms.append(f"the outcome of {order.id} is unknown, with no fault")
        except pyxams.Error as error:
            if type(error) not in _STATUS_OF:
                self._history.audit.alarms.append(repr(error))
            order.hear(type(error).__name__, _STATUS_OF.get(type(error)))
        order.hear("status", transaction.status)


def _choose_shape(names):
    """The resources that a transaction uses, each with whether it writes there. Mostly it writes to all."""
    random = scheduler.random
    return {name: random.random() < 0.9 for name in random.sample(list(names), len(names)) if random.random() < 0.9}


def _work(tm, order, shape, who=""):
    for name, writes in shape.items():
        parts = [who + name] * writes
        order.parts.update(parts)
        with contextlib.suppress(*_FAILURES):
            connection = tm.connection(name)
            if name in ("db", "last"):
                connection.execute("work", [(order, part) for part in parts])
            elif parts:
                connection.send(order, *parts)


def _take_part(tm, token, order, shape):
    getcurrent().exposed = True
    try:
        with tm.transaction(token=token):
            _work(tm, order, shape, "the participant's ")
    except _FAILURES as error:
        order.hear("the participant's error", _STATUS_OF.get(type(error)))


def _preside(history, order, xid, votes):
    """It goes to any worker, asks again until it has an answer, and scans for a vote that it did not hear."""

    def finish(tm):
        getcurrent().exposed = True
        try:
            coordinator = tm.coordinator()
            if xid in coordinator.recover():
                (coordinator.commit if commit else coordinator.rollback)(xid)
        except pyxams.XAError as error:
            if error.code not in (pyxams.XAER_RMFAIL, pyxams.XAER_NOTA):
                history.audit.alarms.append(repr(error))
        except pyxams.TransactionStateError:
            pass

    deadline = scheduler.now + 1
    while not votes and scheduler.now < deadline:
        scheduler.block(5 * scheduler.latency)
    commit = votes == [pyxams.XA_OK] and scheduler.random.random() < 0.8
    order.hear("the vote and its superior", "committed" if commit else "rolled-back")
    while True:
        if (order.id, "", "prepared") in history.log.records() and (worker := history.choose_worker()):
            Thread(functools.partial(finish, worker.tm), "superior's call").start(worker).join(1)
        scheduler.block(0.3)
