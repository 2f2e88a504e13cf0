"""A session's transaction context: sends and receives go to its XA branch, or else to its local transaction."""

import contextlib
import threading
from collections.abc import Callable

from pyxams.client import observer
from pyxams.client.dialer import Dialer
from pyxams.client.failures import Blame
from pyxams.client.feed import Feed
from pyxams.client.resource import BrokerResource
from pyxams.client.work import Savepoint, Work
from pyxams.errors import (
    CannotCommitError,
    Error,
    OutcomeUnknownError,
    TransactionStateError,
)
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Transport
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.states import Call
from pyxams.xa.xid import Xid


class TransactionContext(BrokerResource):
    def __init__(self, dialer: Dialer, *, local: bool) -> None:
        super().__init__(dialer)
        # Lets a transaction manager enlist the session when it is first used, or else give it work of its own.
        self.before_work: Callable[[], Work | None] | None = None
        self._given: Work | None = None
        self._ready: Transport | None = None
        self._lock = threading.RLock()
        self._local = Work() if local else None
        self.closed = False

    @property
    def allows_local(self) -> bool:
        """False for an XA session, which works only in branches."""
        return self._local is not None

    def working(self) -> Work:
        """The work to enter around each send and receive."""
        if self.before_work is not None:
            self._given = self.before_work()
        return self._current()[1] if self._given is None else self._given

    def send(self, message: Message) -> None:
        transport = self._ready or self._dialer.transport(wait=self._dialer.patience)
        if self._given is not None:
            self._given.add_message(transport, message)
            return
        output = transport.encode(message)
        with self._current()[0]:
            # Asked again under the lock, since the branch may have timed out.
            self._current()[1].add_output(transport, output)

    def send_at_once(self, send: Callable[[], None], given: Work | None = None) -> bool:
        """Call `send` only if it will wait for nothing. The caller answers for `before_work`, which is not asked."""
        lock = self._lock if (branch := self._tied) is None else branch.lock
        if (transport := self._dialer.live) is None or not lock.acquire(blocking=False):
            return False
        before_work, self.before_work, self._given, self._ready = self.before_work, None, given, transport
        try:
            send()
        finally:
            self.before_work, self._ready = before_work, None
            lock.release()
        return True

    def fail(self, error: Error) -> None:
        """The work that is under way can only roll back."""
        with contextlib.suppress(Error), self._current()[0]:
            work = self._current()[1]
            work.failure = work.failure or error

    def returner(self, message: Message) -> Callable[[], None]:
        """Gives what undoes `received`, whichever work the session has by then."""
        lock, work = self._current()

        def put_back() -> None:
            with lock:
                work.return_input(message)

        return put_back

    def received(self, feed: Feed, delivery: Delivery) -> None:
        if self._given is not None:
            self._given.add_input(feed, delivery)
            return
        with self._current()[0]:
            self._current()[1].add_input(feed, delivery)

    def commit_local(self) -> None:
        with self._lock:
            work = self._end_local("commit")
            watcher, outcome = observer.current if work else None, "unknown"
            try:
                work.hand_over(lambda transport, inputs, outputs: transport.commit_work(inputs, outputs))
                outcome = "committed"
            except OutcomeUnknownError:
                raise
            except Error as error:
                outcome = "rolled-back"
                raise CannotCommitError(f"the transaction rolled back: {error}") from error
            finally:
                if watcher is not None:
                    watcher.ended_locally(outcome)

    def rollback_local(self, blame: Blame | None = None) -> None:
        with self._lock:
            work = self._end_local("roll back")
            if (watcher := observer.current) is not None and work:
                watcher.ended_locally("rolled-back")
            work.roll_back(blame)

    def savepoint(self, xid: Xid) -> Savepoint:
        return self._unprepared(xid, Call.JOIN, lambda branch, _: branch.work.savepoint())

    def rollback_to(self, xid: Xid, savepoint: Savepoint) -> None:
        self._unprepared(xid, Call.JOIN, lambda branch, _: branch.work.roll_back(to=savepoint))

    def excuse(self, xid: Xid) -> None:
        """The coming rollback is not the inputs' fault, and does not count toward dead-lettering."""
        self.explain(xid, Blame(spared=True))

    def explain(self, xid: Xid, blame: Blame) -> None:
        """Why the branch is about to roll back."""
        if (branch := self._lookup(xid)) is not None:
            branch.work.blame = blame

    def close(self) -> None:
        self.closed = True
        with self._lock:
            if self._local is not None:
                self._local.roll_back(Blame(spared=True))
        if (branch := self._tied) is not None:
            with branch.lock:
                branch.condemn(codes.XA_RBROLLBACK, "rolls back, since its session closed before end")
                branch.tied.discard(self)

    def _check_no_local_work(self) -> None:
        if self._local:
            raise XAError(codes.XAER_OUTSIDE, "the session has local work; commit it or roll it back first")

    def _current(self) -> tuple[threading.RLock, Work]:
        branch = self._last
        if branch is not None and self in branch.tied:
            if branch.doom is not None or branch.work.failure is not None:
                raise branch.verdict() from branch.work.failure
            return branch.lock, branch.work
        if self.closed:
            raise TransactionStateError("the session is closed")
        if self._local is None:
            raise TransactionStateError("an XA session sends and receives only between xa_resource.start and end")
        return self._lock, self._local

    def _end_local(self, verb: str) -> Work:
        if self._local is None or self._tied is not None:
            raise TransactionStateError(f"cannot {verb} on the session: a branch is finished through its xa_resource")
        work, self._local = self._local, Work()
        return work
