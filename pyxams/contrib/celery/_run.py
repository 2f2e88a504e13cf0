"""One delivery of a task.

A row for the task is inserted in the transaction that has its effects, so only one delivery's can commit. A failure
or a retry rolls those back, and gets its row in a second transaction. Celery is told an outcome only once a row has
it. In every other case the task goes back to its queue.
"""

import contextlib
import functools
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from celery.exceptions import Ignore, Reject, Retry, SecurityError
from kombu.exceptions import SerializationError

from pyxams import secrecy
from pyxams.client.failures import Verdict
from pyxams.client.outages import Outage
from pyxams.contrib.celery import _faults, _outcome, _sequel, _worker
from pyxams.contrib.celery._home import Home
from pyxams.contrib.celery._outcome import TaskOutcome
from pyxams.contrib.celery._suspects import KillerError, Suspect
from pyxams.contrib.celery._table import DONE, FAILED, IGNORED, RETRIED, Attempt
from pyxams.errors import CannotCommitError, Error, TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.manager.transactions import enlisting
from pyxams.manager.transactions.managed import Level, ManagedTransaction
from pyxams.manager.transactions.transaction import level_of

logger = secrecy.logger("pyxams.celery")

running: "ContextVar[TaskRun | None]" = ContextVar("pyxams_task", default=None)


def _is_late() -> bool:
    """A pause that ran into the hard time limit would make a failure of a task that has only waited."""
    return (run := running.get()) is not None and time.monotonic() > run.deadline


_outage = Outage("a task's servers, or another delivery of it", logger, _is_late, first=0.05, longest=2.0)


class _UnclaimedError(Error):
    """The task has not run."""


class TaskRun:
    def __init__(self, task: Any, home: Home, attempt: Attempt, body: Callable[[], Any]) -> None:
        self.task = task
        self.request = request = task.request
        # Each sends a retry that the task has asked for. While `holding`, a send goes here.
        self.retries: list[Callable[[], object]] = []
        self.holding = False
        self._home = home
        self._attempt = attempt
        self._body = body
        # Otherwise it has a caller, and no queue to go back to.
        self._is_delivered = not (request.is_eager or request.called_directly)
        self._timeout, self.deadline = _worker.times_of(task, home)
        self._managed: ManagedTransaction | None = None
        self._finished = False

    def perform(self) -> Any:
        """Return or raise as the task did in the delivery that counts."""
        try:
            kind, value = self._settle()
            if kind == DONE and self._is_delivered:
                _sequel.report_success(self.task, self.request, value)
        except Reject:
            raise
        except KillerError as error:
            raise Reject(str(error), requeue=False) from None
        except BaseException as error:
            # The gevent pool ends a task so, and would then acknowledge it.
            if not (self._is_delivered and (isinstance(error, Exception) or type(error).__name__ == "GreenletExit")):
                raise
            if isinstance(error, Exception):
                # A soft time limit may end the pause.
                with contextlib.suppress(Exception):
                    _outage.ride_out(error)
            raise Reject(secrecy.scrub(f"{type(error).__name__}: {error}"), requeue=True) from None
        _outage.end()
        if kind == DONE:
            return value
        if self._is_delivered:
            _sequel.number_errbacks(self.request, self._attempt)
        raise value

    def _settle(self) -> TaskOutcome:
        self._table = self._home.table()
        if self._home.tm.current() is not None:
            raise TransactionStateError("earlier code has left a transaction open in this thread")
        try:
            with Suspect(self._home, self._attempt, self.request, self._timeout) as suspect:
                try:
                    return self._decide(self._work)
                except (Reject, _UnclaimedError):
                    raise
                except Exception as error:
                    outcome = self._judge(error, suspect)
                # Or one whose failure can never be recorded would run for ever.
                suspect.has_struck = True
                outcome = self._record(outcome, suspect)
                suspect.has_struck = False
                return outcome
        except (_UnclaimedError, KillerError):
            if (earlier := self._earlier()) is None:
                raise
            return earlier

    def _record(self, outcome: TaskOutcome, suspect: Suspect) -> TaskOutcome:
        """A server may take a moment to let go of the claim that was just rolled back."""
        pauses = [2.0, 1.0, 0.5, 0.1, 0.02]
        while True:
            self.request.children.clear()
            try:
                return self._decide(functools.partial(TaskOutcome, *outcome))
            except _UnclaimedError:
                if (earlier := self._earlier()) is not None:
                    return earlier
                if not pauses:
                    raise
                time.sleep(pauses.pop())
            except Exception as error:
                if not self.retries:
                    raise
                # The retry is what cannot be sent.
                outcome, self.retries = self._judge(error, suspect), []

    def _earlier(self) -> TaskOutcome | None:
        try:
            row = self._table.fetch(self._attempt, self.task.keep)
        except Error:
            self._home.doubt_table()
            raise
        if row is None:
            return None
        logger.info("task %s[%r] has run before, and is %s", self.task.name, self.request.id, row.outcome)
        try:
            return _outcome.from_row(row, self.task)
        except (SerializationError, SecurityError) as error:
            logger.error("task %s[%r] has a result that cannot be read: %s", self.task.name, self.request.id, error)
            return TaskOutcome(IGNORED, Ignore())

    def _work(self) -> TaskOutcome:
        outcome = _outcome.of(self._body)
        if time.monotonic() > self.deadline:
            raise CannotCommitError("the task rolls back, since it is at its time limit")
        return outcome

    def _decide(self, find: Callable[[], TaskOutcome]) -> TaskOutcome:
        """Claim the row, and commit it with the outcome and with whatever follows from that."""
        self._managed, self._finished, is_claimed = None, False, False
        keep, outcome = self.task.keep, None
        try:
            with self._home.transaction(self._timeout) as transaction:
                level = level_of(transaction)
                self._managed, level.managed.takes_retries = level.managed, True
                branch = enlisting.database(level.managed, self._home.resource())
                branch.write(self._table.claim(self._attempt, keep))
                is_claimed = True
                transaction.before_completion(self._refuse_early_commit)
                outcome = find()
                _check_can_commit(level)
                row = _outcome.to_row(outcome, self.task)
                self._send_what_follows(outcome)
                if row != _outcome.NOTHING:
                    branch.write(self._table.complete(self._attempt, row, keep))
                self._finished = True
        except Exception as error:
            if not is_claimed:
                raise _UnclaimedError(f"cannot claim the task's row: {error}") from error
            if outcome is None or transaction.status is not Status.COMMITTED:
                raise
            logger.exception("task %s[%r] has committed, in spite of this", self.task.name, self.request.id)
        if transaction.status is not Status.COMMITTED:
            raise CannotCommitError(f"transaction {transaction.id} is {transaction.status}")
        return outcome

    def _refuse_early_commit(self) -> None:
        if not self._finished:
            raise TransactionStateError("an exactly-once task commits by returning, and not before")

    def _send_what_follows(self, outcome: TaskOutcome) -> None:
        for send in self.retries:
            send()
        if outcome.kind == DONE and self._is_delivered:
            _sequel.send_next(self.task, self.request, outcome.value)

    def _judge(self, error: Exception, suspect: Suspect) -> TaskOutcome:
        """Raises if the failure is not the task's own."""
        if isinstance(error, Retry):
            if not self._is_delivered:
                raise error
            return TaskOutcome(RETRIED, error)
        assert self._managed is not None
        if (verdict := _faults.verdict_on(error, self._managed)) is not Verdict.MESSAGE:
            suspect.has_struck = verdict is Verdict.FATAL
            raise error
        return TaskOutcome(FAILED, error)


def _check_can_commit(level: Level) -> None:
    if not level.is_open:
        raise CannotCommitError(f"transaction {level.managed.id} ended before its task did") from level.doom
    if fault := level.fault():
        raise CannotCommitError(f"transaction {level.managed.id} can only roll back: {fault}") from fault
