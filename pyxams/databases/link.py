"""One connection to a database, and the verbs that each dialect gives it."""

import contextlib
import os
import socket
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal

from pyxams.errors import ConnectionLostError, StorageError
from pyxams.xa.codes import XA_RBROLLBACK, XAER_NOTA, XAError
from pyxams.xa.xid import Xid

# SQL with ? for each value.
Statement = tuple[str, Sequence[str | float]]
Rows = list[tuple[Any, ...]]
Reason = Literal["no-table", "null", "locked", "other"]

ENDED_EARLY = "SQL ended the database transaction early, so what came before it may be committed"

_links: "weakref.WeakSet[Link]" = weakref.WeakSet()
# A child process never closes these: SQLite would roll back, or check-point, what belongs to the parent.
_inherited: "list[Link]" = []


class RefusedError(StorageError):
    """The database answered no, so the request certainly had no effect. `code` is what that means for a branch."""

    def __init__(self, message: str, reason: Reason = "other", code: int = XA_RBROLLBACK) -> None:
        super().__init__(message)
        self.reason = reason
        self.code = code


class NoAnswerError(ConnectionLostError):
    """The request left and no answer came, so it may or may not have had its effect."""


class Link(ABC):
    """A verb raises RefusedError or NoAnswerError. After NoAnswerError the link is closed."""

    # The driver's own connection.
    raw: Any
    # Equal for two links only if each can finish the other's branches.
    identity: str
    can_prepare: bool
    closed = False
    # Whether the verbs heed `meanwhile` and `ahead`. If not, they are never given.
    overlaps = False
    # The thread for which an idle link has begun a transaction ahead. That has done nothing, and waits for `begin`.
    ahead_for: int | None = None

    def __init__(self) -> None:
        _links.add(self)

    @abstractmethod
    def execute(self, sql: str) -> Rows:
        """Run one statement of our own, in whatever transaction is open."""

    @abstractmethod
    def is_reusable(self) -> bool:
        """Whether the link is idle and, as far as can be told with no round trip, still open."""

    @abstractmethod
    def begin(self, xid: Xid, patience: float) -> None:
        """Open the branch's transaction, waiting at most `patience` seconds for a lock."""

    @abstractmethod
    def is_open(self) -> bool:
        """Whether a transaction is still open. No I/O."""

    def has_failed(self) -> bool:
        """Whether the database itself holds the transaction as failed. No I/O."""
        return False

    @abstractmethod
    def commit(self, xid: Xid, statements: Sequence[Statement] = (), *, ahead: bool = False) -> None:
        """Check that the open transaction is the one that began, run the statements in it, and commit durably.

        With `ahead`, the next transaction begins in the same round trip.
        """

    @abstractmethod
    def rollback(self, xid: Xid) -> None:
        """Undo the open transaction."""

    def fall_back(self) -> None:  # noqa: B027
        """End a transaction that was begun ahead."""

    def prepare(self, xid: Xid, meanwhile: Callable[[], None] | None = None) -> str | None:
        """Prepare, and give the evidence for `fate`, which may be empty. None: it only read, and is finished.

        `meanwhile` runs while the server works, unless the request cannot be sent. It raises no Exception.
        """
        raise RefusedError("this database cannot prepare; it commits as the last resource")

    def finish(self, xid: Xid, *, commit: bool, ahead: bool = False) -> None:
        """Commit or roll back a prepared branch. XAError with XAER_NOTA or XA_RETRY."""
        raise XAError(XAER_NOTA, f"there is no branch {xid}")

    def prepared(self) -> dict[Xid, float | None]:
        """Every prepared branch, with its age in seconds."""
        return {}

    def fate(self, evidence: str) -> bool | None:
        """Whether a branch that is gone was committed, or None if the database does not tell."""
        return None

    def transact(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        """Run the statements as one durable transaction. `patience` shortens the wait for a lock."""
        raise RefusedError("a decision can be kept in PostgreSQL or SQLite only")

    def track(self, cursor: Any) -> None:  # noqa: B027
        """Note a cursor that the application holds."""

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
