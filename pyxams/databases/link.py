"""One connection to a database, and the verbs that each dialect gives it."""

import contextlib
import math
import os
import socket
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from pyxams.databases.url import DatabaseUrl
from pyxams.errors import ConnectionLostError, StorageError
from pyxams.xa.codes import XA_RBROLLBACK, XAER_NOTA, XAError
from pyxams.xa.xid import Xid

# SQL with ? for each value.
Statement = tuple[str, Sequence[str | float]]
Rows = list[tuple[Any, ...]]
# It runs while the server works on a request, unless that cannot be sent. It raises no Exception.
Meanwhile = Callable[[], None] | None
Reason = Literal["no-table", "null", "locked", "denied", "damaged", "standby", "other"]

# Seconds past a branch's timeout at which the server ends it. Our own timer is to come first, as it knows the cause.
GRACE = 1.0
ENDED_EARLY = "SQL ended the database transaction early, so what came before it may be committed"

_links: "weakref.WeakSet[DatabaseLink]" = weakref.WeakSet()
# A child process never closes these: SQLite would roll back, or check-point, what belongs to the parent.
_inherited: "list[DatabaseLink]" = []


class RefusedError(StorageError):
    """The database answered no, so the request certainly had no effect. `code` is what that means for a branch."""

    def __init__(self, message: str, reason: Reason = "other", code: int = XA_RBROLLBACK) -> None:
        super().__init__(message)
        self.reason = reason
        self.code = code


class NoAnswerError(ConnectionLostError):
    """The request left and no answer came, so it may or may not have had its effect."""

    @property
    def timed_out(self) -> bool:
        """The server was silent, and did not hang up."""
        error: BaseException | None = self
        while error is not None and not isinstance(error, TimeoutError):
            error = error.__context__
        return error is not None


class LoginError(ConnectionLostError):
    """The server is up and turns us away, and will until a login, a right or a setting is changed."""


class DatabaseLink(ABC):
    """A verb raises RefusedError or NoAnswerError. After NoAnswerError the link is closed."""

    # The driver's own connection, and its class.
    raw: Any
    driver: type
    # Equal for two links only if each can finish the other's branches.
    identity: str
    can_prepare: bool
    # The server's number for it, where that is known.
    session_id: int | None = None
    closed = False
    # How often it has been taken from its pool.
    loans = 0
    # Whether the verbs heed `meanwhile` and `ahead`. If not, they are never given.
    overlaps = False
    # The thread for which an idle link has begun a transaction ahead. That has done nothing, and waits for `begin`.
    ahead_for: int | None = None
    # Behind a pooler, nothing lasts from one transaction to the next.
    pooled = False
    # A hint that spares most transactions the question. A wrong one costs a rollback at worst.
    may_be_read_only = False
    # The application's SQL has mentioned a setting that the next transaction begins with.
    may_be_changed = False
    # The full name of `pyxams_commits`, and when `find_commits` was last tried.
    commits: str | None = None
    sought = -math.inf

    def __init__(self) -> None:
        _links.add(self)

    @staticmethod  # noqa: B027
    def check(url: DatabaseUrl) -> None:
        """Refuse options that the driver does not know. No I/O."""

    def confirm(self) -> None:  # noqa: B027
        """Raise NoAnswerError if the link no longer leads to the store of its `identity`."""

    def configure(self, setup: Callable[[Any], object]) -> None:
        """Let `setup` work on the driver's idle connection, and keep what it did."""
        setup(self.raw)

    @abstractmethod
    def execute(self, sql: str, values: Sequence[str | float] = ()) -> Rows:
        """Run one statement of our own, in whatever transaction is open."""

    @abstractmethod
    def is_reusable(self) -> bool:
        """Whether the link is idle, and not known to be closed."""

    def has_hung_up(self) -> bool:
        """Of an idle link: whether the server has, as far as can be told with no round trip."""
        return False

    @abstractmethod
    def begin(self, xid: Xid, patience: float) -> None:
        """Open the branch's transaction. A server ends it by itself soon after `patience` seconds."""

    def limit(self, seconds: float) -> None:  # noqa: B027
        """Bring the server's limits down to the time that is left, since they start again with each statement."""

    def was_reached(self) -> bool:
        """Whether something has written in the transaction, by a way that the guard does not see."""
        return False

    def only_read(self) -> bool:
        """Whether the transaction is read-only, and has written nothing."""
        return False

    def is_failure(self, error: BaseException) -> bool:
        """Whether an error in reading rows is the statement's. Asking for rows that it never had is not."""
        return isinstance(error, self.raw.DatabaseError) and not isinstance(error, self.raw.ProgrammingError)

    def is_farewell(self, error: BaseException | None) -> bool:
        """Whether the server hangs up after this error, although the driver has yet to notice."""
        return False

    def undo_to(self, savepoint: str) -> None:
        self.execute(f"ROLLBACK TO SAVEPOINT {savepoint}")

    @abstractmethod
    def is_open(self) -> bool:
        """Whether a transaction is still open. No I/O."""

    def has_failed(self) -> bool:
        """Whether the database itself holds the transaction as failed. No I/O."""
        return False

    @abstractmethod
    def commit(
        self, xid: Xid, statements: Iterable[Statement] = (), *, ahead: bool = False, meanwhile: Meanwhile = None
    ) -> None:
        """Check that the open transaction is the one that began, run the statements in it, and commit durably.

        With `ahead`, the next transaction begins in the same round trip.
        """

    @abstractmethod
    def rollback(self, xid: Xid) -> None:
        """Undo the open transaction."""

    def fall_back(self) -> None:  # noqa: B027
        """End a transaction that was begun ahead."""

    def prepare(self, xid: Xid, meanwhile: Meanwhile = None) -> str | None:
        """Prepare, and give the evidence for `fate`, which may be empty. None: it only read, and is finished."""
        raise RefusedError("this database cannot prepare; it commits as the last resource")

    def finish(self, xid: Xid, *, commit: bool, ahead: bool = False) -> None:
        """Commit or roll back a prepared branch. XAError with XAER_NOTA or XA_RETRY."""
        raise XAError(XAER_NOTA, f"there is no branch {xid}")

    def prepared(self) -> dict[Xid, float | None]:
        """Every prepared branch, with its age in seconds."""
        return {}

    def fate(self, evidence: str) -> bool | None:
        """Whether a branch that is gone was committed, or None if the database does not tell.

        XAError with XA_HEURHAZ if the database may have lost it, and with XA_RETRY if it is too early to say.
        """
        return None

    def blockers(self, session_id: int) -> list[int]:
        """The sessions whose locks that one is waiting for."""
        return []

    def find_commits(self) -> None:  # noqa: B027
        """Set `commits`, making the table if need be. It stays None without the rights."""

    def prune_commits(self) -> None:  # noqa: B027
        """Delete the rows of that table that prove nothing more."""

    @abstractmethod
    def transact(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        """Run the statements as one durable transaction. `patience` shortens the wait for a lock."""

    def await_standbys(self) -> None:  # noqa: B027
        """Return once a failover cannot undo what the last `transact` read."""

    def doubt_plans(self) -> None:  # noqa: B027
        """The application may have dropped the session's prepared statements."""

    def track(self, cursor: Any) -> None:  # noqa: B027
        """Note a cursor that the application holds."""

    def has_buffered(self, cursor: Any) -> bool:
        """Whether fetching the rows of its last statement takes no I/O."""
        return False

    def cancel(self) -> bool:
        """From any thread, make the running statement fail. False if only `interrupt` can."""
        return False

    @abstractmethod
    def interrupt(self) -> None:
        """From any thread, stop the running statement. The link is fit only for `abandon` and `close` after it."""

    def abandon(self) -> None:  # noqa: B027
        """Release the locks that `interrupt` left. No statement is running."""

    def fileno(self) -> int | None:
        return None

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            with contextlib.suppress(Exception):
                self.raw.close()

    def _hang_up(self) -> None:
        number = self.fileno()
        if number is not None:
            with contextlib.suppress(OSError):
                borrowed = socket.socket(fileno=number)
                try:
                    borrowed.shutdown(socket.SHUT_RDWR)
                finally:
                    borrowed.detach()


def check_commits_version(rows: Rows) -> None:
    if rows and int(rows[0][0] or 1) != 1:
        raise StorageError(f"the table pyxams_commits has format {rows[0][0]}, and this release reads 1; upgrade it")


def was_open_at_fork(identity: str) -> bool:
    return any(getattr(link, "identity", "") == identity for link in _inherited)


def _disown_links() -> None:
    """A child must not keep its parent's sockets open, or the parent's locks would outlive it."""
    for link in list(_links):
        if link.closed:
            continue
        number = link.fileno()
        link.closed = True
        _inherited.append(link)
        if number is not None:
            with open(os.devnull, "rb") as nothing:
                os.dup2(nothing.fileno(), number)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_links)
