"""Whether a transaction's failure counts against the messages that it received."""

from dataclasses import dataclass

from pyxams.calls import NotRunError
from pyxams.errors import ConnectionLostError, StorageError
from pyxams.xa import codes
from pyxams.xa.codes import XAError

_OUTAGES = (codes.XAER_RMFAIL, codes.XA_RBCOMMFAIL, codes.XA_RBTRANSIENT)


@dataclass(slots=True)
class Blame:
    # Its inputs come no nearer to the dead-letter queue.
    excused: bool = False
    # A function of the application's did not run its work.
    misuse: NotRunError | None = None

    def note(self, error: BaseException) -> None:
        """Neither an interrupt nor a function that never ran is the fault of an input."""
        if isinstance(error, NotRunError):
            self.misuse = error
        self.excused |= self.misuse is not None or not isinstance(error, Exception)

    def note_failure(self, error: BaseException) -> None:
        """Nor is an outage, if it is one of our own resources that has it."""
        self.note(error)
        code = error.code if isinstance(error, XAError) else None
        self.excused |= code in _OUTAGES or isinstance(error, ConnectionLostError | StorageError)
