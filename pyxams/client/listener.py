"""A consumer's callback, and the settling of each message by how the call ends."""

import contextlib
import threading
from collections.abc import Callable

from pyxams import secrecy
from pyxams.calls import handled
from pyxams.client import observer
from pyxams.client.acknowledger import Acknowledger
from pyxams.client.context import TransactionContext
from pyxams.client.failures import Blame, Docket
from pyxams.client.feed import Feed
from pyxams.client.notes import FileNotes
from pyxams.client.trial import Court, Trial
from pyxams.errors import Error
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery
from pyxams.transports.settings import ConnectionSettings

log = secrecy.logger("pyxams.client")

# A listener has no timeout. After this long, a suspect that is to run alone waits for it no more.
_LONGEST_RUN = 300.0


class Listener:
    """`turn` is the session's: its listeners share one transaction, so they run one at a time."""

    def __init__(
        self,
        callback: Callable[[Message], object],
        docket: Docket,
        settings: ConnectionSettings,
        context: TransactionContext | Acknowledger,
        turn: threading.Lock,
    ) -> None:
        self._callback = callback
        self._court = Court(docket, FileNotes(settings.name), settings.client_id, _LONGEST_RUN, log)
        self._context = context
        self._turn = turn

    def trial(self, stopping: Callable[[], bool]) -> Trial:
        return Trial(self._court, stopping)

    def dispatch(self, trial: Trial, feed: Feed, take: Callable[[Delivery], Message | None]) -> None:
        if (delivery := feed.peek()) is None or not trial.begin(feed, delivery):
            return
        message, blame = None, None
        try:
            # Taken only with the turn, since that puts it in the shared transaction.
            with self._turn:
                try:
                    if (message := take(delivery)) is not None:
                        self._handle(message)
                except BaseException as error:
                    blame = Blame().blame_on(error)
                    self._undo(message, blame)
                    if message is None or blame.spared:
                        raise
            if blame is None and message is not None and delivery.message is not message:
                # The callback gave it back itself.
                blame = Blame()
        finally:
            delivery.on_trial = False
            fault = trial.end(feed, [] if message is None else [delivery], blame)
        if blame is not None and blame.error is not None:
            trial.report(
                fault, blame.error, f"the listener on {feed.docket.source} failed on message {delivery.message.id!r}"
            )

    def _handle(self, message: Message) -> None:
        with watcher.handling(message) if (watcher := observer.current) else contextlib.nullcontext():
            handled(self._callback(message), "the listener")
        if not isinstance(self._context, Acknowledger):
            self._context.commit_local()
        elif self._context.automatic:
            self._context.acknowledge(message)

    def _undo(self, message: Message | None, blame: Blame) -> None:
        # Other messages that the callback received are not the ones that it rejected.
        shared = Blame(spared=blame.is_nobodys)
        if not isinstance(self._context, Acknowledger):
            self._context.rollback_local(shared)
        elif message is not None:
            # The callback may have settled the message before it failed.
            with contextlib.suppress(Error):
                self._context.give_back(message, shared)
