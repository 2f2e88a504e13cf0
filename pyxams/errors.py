"""The errors that are not XA codes."""


class Error(Exception):
    """The base of pyxams's own errors. Those of a database's driver, from your statements, pass through unchanged."""


class UsageError(Error, ValueError):
    """An argument, URL or setting is wrong. Nothing was done."""


class BrokerError(Error):
    """The broker refused a request. The message holds the broker's own words."""


class ConnectionLostError(Error, ConnectionError):
    """A server cannot be reached, or did not answer in time."""


class StorageError(Error):
    """A journal, record, log or token is damaged, newer than this release, or cannot be written."""


class TransactionStateError(Error):
    """The call is not allowed in the present state of the transaction, session or connection."""


class CannotCommitError(Error):
    """The transaction rolled back instead of committing. The cause is chained."""


class OutcomeUnknownError(Error):
    """The commit was sent and no answer came, so the transaction either committed whole or rolled back whole."""


class LimitError(UsageError):
    """A message or transaction is past a stated limit. The transaction can only roll back."""


class UnknownTransactionError(Error):
    """The token or id names no transaction that is open here: it has ended, or belongs to another log."""


class CannotRollBackError(Error):
    """The transaction has committed."""


class WaitExpiredError(Error, TimeoutError):
    """The `decision`, "commit" or "rollback", is made and will be carried out, but a participant is still pending."""

    def __init__(self, message: str, decision: str = "") -> None:
        super().__init__(message)
        self.decision = decision


class HeuristicError(Error):
    """A branch was finished against the decision, or may have been. It is reported until it is forgotten.

    `outcome` is "heuristic-mixed", "heuristic-hazard", "heuristic-commit" or "heuristic-rollback".
    """

    def __init__(self, message: str, outcome: str = "") -> None:
        super().__init__(message)
        self.outcome = outcome


class Reject(Error):
    """For a handler to raise: the message can never succeed, and goes to the dead-letter queue at once."""


class Retry(Error):
    """For a handler to raise: the message comes again `after` that many seconds, and the try is not counted."""

    def __init__(self, after: float) -> None:
        if isinstance(after, bool) or not isinstance(after, int | float) or not 0 <= after < float("inf"):
            raise UsageError(f"after is 0 or more seconds, not {after!r}")
        super().__init__(after)
        self.after = after

    def __str__(self) -> str:
        return f"to be tried again in {self.after:g} s"


def causes(error: BaseException | None) -> list[BaseException]:
    """The error, and the chain of those that it was raised from. A group stands for its first, as in a TaskGroup."""
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
    return chain
