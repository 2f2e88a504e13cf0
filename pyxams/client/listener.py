"""Runs a consumer's callback on a thread of its own, so that a slow one starves neither reads nor heart-beats."""

import contextlib
import logging
import threading
from collections.abc import Callable

from pyxams.calls import NotRunError, ran
from pyxams.client import observer
from pyxams.client.acknowledger import Acknowledger
from pyxams.client.consumer import Consumer
from pyxams.client.feed import Return
from pyxams.errors import Error
from pyxams.message.message import Message

log = logging.getLogger("pyxams.client")


def listen(consumer: Consumer, callback: Callable[[Message], object], turn: threading.Lock) -> None:
    """`turn` is the session's: its listeners share one transaction, so they run one at a time."""

    def run() -> None:
        while not consumer._closed.is_set():
            try:
                if consumer.wait():
                    with turn:
                        _dispatch(consumer, callback)
            except NotRunError as error:
                log.error("the listener on %s stops, and its message is given back: %s", consumer.destination, error)
                consumer._failure = error
                consumer.close()
            except Error as error:
                if not consumer._closed.is_set():
                    log.warning("the listener on %s goes on after: %s", consumer.destination, error)
                    consumer._closed.wait(1)

    consumer._listener = threading.Thread(target=run, name=f"pyxams listener {consumer.destination}", daemon=True)
    consumer._listener.start()


def _dispatch(consumer: Consumer, callback: Callable[[Message], object]) -> None:
    context = consumer._context
    message = None
    try:
        if (message := consumer._take(0)) is None:
            return
        with watcher.handling(message) if (watcher := observer.current) else contextlib.nullcontext():
            ran(callback(message), "the listener")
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
        log.exception("the listener on %s failed on message %r", consumer.destination, message.id)
        return
    if not isinstance(context, Acknowledger):
        context.commit_local()
    elif context.automatic:
        context.acknowledge(message)
