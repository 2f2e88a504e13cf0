"""A consumer's callback, and the settling of each message by how the call ends."""

import contextlib
import logging
import threading
from collections.abc import Callable

from pyxams.calls import NotRunError, ran
from pyxams.client import observer
from pyxams.client.acknowledger import Acknowledger
from pyxams.client.context import TransactionContext
from pyxams.client.feed import Return
from pyxams.errors import Error
from pyxams.message.destination import Destination
from pyxams.message.message import Message

log = logging.getLogger("pyxams.client")


class Listener:
    """`turn` is the session's: its listeners share one transaction, so they run one at a time."""

    def __init__(
        self,
        callback: Callable[[Message], object],
        source: Destination,
        context: TransactionContext | Acknowledger,
        turn: threading.Lock,
    ) -> None:
        self._callback = callback
        self._source = source
        self._context = context
        self._turn = turn

    def dispatch(self, take: Callable[[], Message | None]) -> None:
        """Wait for the turn, and only then take a message, since that puts it in the shared transaction."""
        with self._turn:
            self._handle(take)

    def _handle(self, take: Callable[[], Message | None]) -> None:
        context = self._context
        message = None
        try:
            if (message := take()) is None:
                return
            with watcher.handling(message) if (watcher := observer.current) else contextlib.nullcontext():
                ran(self._callback(message), "the listener")
        except BaseException as error:
            misused = isinstance(error, NotRunError)
            why = Return.EXCUSED if misused else Return.FAILED
            if not isinstance(context, Acknowledger):
                context.rollback_local(why)
            elif message is not None:
                # The callback may have settled the message before it failed.
                with contextlib.suppress(Error):
                    context.give_back(message, why)
            if message is None or misused or not isinstance(error, Exception):
                raise
            log.exception("the listener on %s failed on message %r", self._source, message.id)
            return
        if not isinstance(context, Acknowledger):
            context.commit_local()
        elif context.automatic:
            context.acknowledge(message)
