"""A branch in a database. It has a connection to itself, so it can be suspended and joined in every dialect."""

import threading
import time
from collections.abc import Callable
from typing import Any, NoReturn, Protocol, TypeVar

from pyxams.databases import standstill, statements
from pyxams.databases.deadlines import deadlines
from pyxams.databases.link import GRACE, DatabaseLink, Meanwhile, NoAnswerError, RefusedError, Statement
from pyxams.databases.pool import Pool
from pyxams.databases.statements import Effect
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import Error, TransactionStateError
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.states import State
from pyxams.xa.xid import Xid

_T = TypeVar("_T")
# Of PostgreSQL, MySQL and MariaDB.
_STATEMENT_TIMEOUTS = ("57014", 3024, 1969)


def refuse_ending(what: str) -> NoReturn:
    raise TransactionStateError(
        f"{what} would end the database's part early; the global transaction commits or rolls back as a whole"
    )


class Lender(Protocol):
    """The database, as a branch needs it."""

    url: DatabaseUrl
    driver: type
    pool: Pool
    branches: "dict[Xid, DatabaseBranch]"
    voted_yes: bool

    def give_back(self, link: DatabaseLink) -> None: ...

    def forget_facts(self) -> None: ...

    def ask(self, question: Callable[[DatabaseLink], _T]) -> _T: ...

    def held_on(self, loop: object, identity: str) -> list[DatabaseLink]: ...


class DatabaseBranch:
    # The loop whose task has it through `pyxams.aio`, and so works in it from another thread.
    awaited_on: object = None
    prepared = False
    evidence = ""
    used = False
    holds_link = True
    # Set by a manager whose next transaction follows at once, so that it can begin as this one commits.
    followed = False
    # Set by a manager that has something to do while the database prepares, or commits in one phase.
    meanwhile: Meanwhile = None
    # Why the branch can only roll back.
    doom: XAError | None = None
    # Whether an XA call has reported the doom.
    told = False
    # The first statement that failed. A rollback to an earlier savepoint makes up for it.
    failure: BaseException | None = None
    # Of one of our own requests in it.
    no_answer: NoAnswerError | None = None
    last_error: BaseException | None = None
    # The same, but no rollback to a savepoint clears it.
    latest_error: BaseException | None = None
    _saved_after_failure = _interrupted = _stopped = _mentioned_settings = False
    _savepoints = 0

    def __init__(self, database: Lender, xid: Xid, link: DatabaseLink, timeout: float) -> None:
        self.xid = xid
        self.link = link
        self.database = database
        self.began = self._limited = time.monotonic()
        # The event loop on which it last worked, if any.
        self.loop = standstill.running_loop()
        # Held through every XA call on the branch. Taken before `_working`.
        self.lock = threading.RLock()
        self.active: set[object] = set()
        self.suspended: set[object] = set()
        self.changed_settings: dict[str, Any] = {}
        self._timeout = timeout
        self._working = threading.RLock()
        self._began_read_only = link.may_be_read_only
        deadlines.set(self, self.began + timeout, self._expire)

    @property
    def state(self) -> State:
        if self.prepared:
            return State.PREPARED
        if self.doom is not None:
            return State.ROLLBACK_ONLY
        return State.ACTIVE if self.active else State.SUSPENDED if self.suspended else State.IDLE

    def statement(self, sql: str, call: Callable[..., _T], *arguments: Any, **options: Any) -> _T:
        """As `work`, for a call that runs this text."""
        effect = statements.effect_of(sql, several=self.database.url.kind == "postgresql")
        if effect is Effect.ENDS:
            refuse_ending("this SQL")
        if (mentions := statements.mentions(sql)).settings:
            self.link.may_be_read_only = self.link.may_be_changed = self._mentioned_settings = True
        if mentions.dropping:
            self.link.doubt_plans()
        now = time.monotonic()
        if now - self._limited > GRACE and not mentions.diagnostics:
            self._limited = now
            self.work(Effect.WORK, self._own, self.link.limit, max(0.0, self.began + self._timeout - now))
        self.loop = standstill.running_loop()
        if self.loop is not None:
            return self._work_on_loop(lambda: self.work(effect, call, *arguments, **options))
        return self.work(effect, call, *arguments, **options)

    def work(self, effect: Effect, call: Callable[..., _T], *arguments: Any, **options: Any) -> _T:
        """Run a statement of the application's, only ever inside the branch's transaction."""
        with self._working:
            if self.doom is not None:
                raise XAError(self.doom.code, f"branch {self.xid} can only roll back") from self.doom
            if not self.active or not self.holds_link:
                raise TransactionStateError(f"cannot run SQL: its transaction, {self.xid}, has ended or is suspended")
            if not self.link.is_open():
                raise self.fault() or AssertionError
            self.used = True
            try:
                result = call(*arguments, **options)
            except BaseException as error:
                self.note(error)
                raise
            if effect is Effect.SAVEPOINT:
                self._saved_after_failure = self.failure is not None
            elif effect is Effect.ROLLBACK_TO and not self._saved_after_failure:
                self.failure = None
            return result

    def note(self, error: BaseException) -> None:
        # Later statements only say that the transaction has failed.
        if getattr(error, "sqlstate", None) != "25P02":
            self.last_error = self.latest_error = error
        # PostgreSQL keeps track itself, and knows of savepoints that we do not see.
        if self.failure is None and not self.link.has_failed():
            self.failure = error

    def note_silence(self, error: Error) -> None:
        """Of a request of our own. MySQL's link calls it a refusal when it comes before the vote."""
        lost = error if isinstance(error, NoAnswerError) else error.__context__
        if isinstance(lost, NoAnswerError):
            self.no_answer = lost

    def fault(self) -> XAError | None:
        """Why the branch cannot commit as it stands, if anything is known against it. No I/O."""
        if self.doom is not None:
            return self.doom
        if not self.link.is_open():
            code = codes.XA_RBCOMMFAIL if self.is_cut_off() else codes.XA_RBOTHER
            fault = XAError(code, f"the transaction of branch {self.xid} in {self.database.url} ended early")
        elif self.failure is not None or self.link.has_failed():
            cause = self.failure or self.last_error or "its error was caught"
            fault = XAError(codes.XA_RBROLLBACK, f"a statement failed in branch {self.xid}: {cause}")
        else:
            return None
        fault.__cause__ = self.failure or self.last_error
        return fault

    def has_worked(self) -> bool:
        """At the vote. A handle that an earlier transaction gave out can reach the server unseen."""
        if not self.used:
            self.used = self._own(self.link.was_reached)
        return self.used

    def only_read(self) -> bool:
        return self.link.may_be_read_only and self._own(self.link.only_read)

    def is_cut_off(self) -> bool:
        """Whether the connection to a server was lost, other than by our own doing, or leads to no primary."""
        if self._began_read_only and getattr(self.last_error, "sqlstate", None) == "25006":
            return True
        return self._has_lost_its_link()

    def hang_up(self) -> str:
        """How its connection ended under it, if it did. A server that is only silent has not hung up."""
        if self.database.url.kind == "sqlite" or self._interrupted:
            return ""
        if self.no_answer is not None:
            return "" if self.no_answer.timed_out else str(self.no_answer)
        return str(self.last_error or "its connection was closed") if self._has_lost_its_link() else ""

    def chose_read_only(self) -> bool:
        return self._mentioned_settings and not self._began_read_only

    def may_have_waited_for_recovery(self) -> bool:
        """Whether a statement ran out of time while some branch stays in doubt, and so keeps its locks."""
        error = self.last_error
        code = getattr(error, "sqlstate", None), *getattr(error, "args", ())[:1]
        if error is None or not (self._interrupted or any(each in _STATEMENT_TIMEOUTS for each in code)):
            return False
        try:
            if not (before := self.database.ask(lambda link: link.prepared())):
                return False
            time.sleep(0.25)
            return not before.keys().isdisjoint(self.database.ask(lambda link: link.prepared()))
        except Error:
            return False

    def write(self, statement: Statement) -> None:
        """Run a statement of ours as part of the work. If it fails, the branch can only roll back."""
        self.used = True
        self._own(self.link.execute, *statement)

    def savepoint(self) -> str:
        if fault := self.fault():
            raise fault
        self._savepoints += 1
        name = f"pyxams_{self._savepoints}"
        self._own(self.link.execute, f"SAVEPOINT {name}")
        return name

    def leave_savepoint(self, name: str, *, undo: bool) -> None:
        if undo and self.doom is None and self.link.is_open():
            self._own(self.link.undo_to, name)
            self.failure, self._saved_after_failure = None, False
        if fault := self.fault():
            raise fault
        self._own(self.link.execute, f"RELEASE SAVEPOINT {name}")

    def cancel(self, *, by_force: bool) -> None:
        """From another thread, stop the running statement. Where that takes force, the branch is lost."""
        with self.lock:
            if self.holds_link and not self.prepared and (by_force or not self.link.cancel()):
                self._cut_short(XAError(codes.XA_RBROLLBACK, f"a statement was cancelled in branch {self.xid}"))

    def stop_work(self) -> None:
        """No statement of the application's runs after this."""
        if self._stopped:
            return
        deadlines.cancel(self)
        self.active.clear()
        self.suspended.clear()
        try:
            if not self._working.acquire(blocking=False):
                self._interrupt()
                self.doom = self.doom or XAError(
                    codes.XA_RBPROTO, f"a statement was still running in branch {self.xid}"
                )
                self._working.acquire()
        finally:
            # After an interrupt it may or may not be ours, and no call may come before its release.
            try:  # noqa: SIM105
                self._working.release()
            except RuntimeError:
                pass
        self._stopped = True

    def release_link(self) -> None:
        if not self.holds_link:
            return
        self.holds_link, loan = False, self.link.loans
        try:
            if self._interrupted:
                self.link.close()
            elif not self.link.closed:
                for name, value in self.changed_settings.items():
                    setattr(self.link.raw, name, value)
            self.database.give_back(self.link)
        except BaseException:
            self.database.pool.write_off(self.link, loan)
            raise

    def discard(self) -> None:
        """Forget the branch, rolling back whatever is neither prepared nor committed."""
        self.stop_work()
        try:
            if self.holds_link and not self.prepared and not self._interrupted and not self.link.is_reusable():
                self.link.rollback(self.xid)
        except Error:
            # The server rolls back when the connection ends.
            self.link.close()
        finally:
            self.release_link()
            if self.database.branches.get(self.xid) is self:
                del self.database.branches[self.xid]

    def _has_lost_its_link(self) -> bool:
        networked = self.database.url.kind != "sqlite"
        is_gone = self.holds_link and (self.link.fileno() is None or self.link.is_farewell(self.last_error))
        return networked and is_gone and not self._interrupted

    def _work_on_loop(self, work: Callable[[], _T]) -> _T:
        held = self.database.held_on(self.loop, self.link.identity)
        if not (others := [each for each in held if each is not self.link]):
            return work()
        refusal = standstill.refusal(self.database.url)
        doom = XAError(codes.XA_RBDEADLOCK, f"branch {self.xid}: {refusal}")
        try:
            with standstill.watching(
                lambda: self.database.ask(lambda asker: standstill.waits_for(asker, self.link, others)),
                lambda: self._cut_short(doom),
            ):
                return work()
        except Exception:
            if self.doom is doom:
                raise refusal from None
            raise

    def _own(self, verb: Callable[..., _T], *arguments: Any) -> _T:
        with self._working:
            if self.doom is not None:
                raise self.doom
            try:
                return verb(*arguments)
            except (RefusedError, NoAnswerError) as error:
                self.note_silence(error)
                self.doom = XAError(getattr(error, "code", codes.XA_RBCOMMFAIL), f"branch {self.xid}: {error}")
                raise self.doom from error

    def _interrupt(self) -> None:
        if self.holds_link:
            self._interrupted = True
            self.link.interrupt()

    def _expire(self) -> None:
        self._cut_short(XAError(codes.XA_RBTIMEOUT, f"branch {self.xid} was not prepared in {self._timeout:.3g} s"))

    def _cut_short(self, doom: XAError) -> None:
        with self.lock:
            if self.prepared or not self.holds_link:
                return
            self.doom = doom
            self._interrupt()
            with self._working:
                self.link.abandon()
            # The application may be stuck for good, and the server has let the connection go.
            self.database.pool.give_back(self.link, keep=False)
