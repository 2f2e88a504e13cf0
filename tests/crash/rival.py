"""A plain consumer that takes whatever the broker offers, and comes back after each restart."""

import contextlib
import threading

from stomp.exception import StompException

from tests.support import outside
from tests.support.waiting import wait_for


class Rival:
    """It acknowledges nothing, so all that it has `seen` is back on the queue once it is closed."""

    def __init__(self, broker, queue):
        self.seen = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._consume, args=(broker, queue), name="rival", daemon=True)
        self._thread.start()

    def close(self):
        self._closing.set()
        self._thread.join()

    def _consume(self, broker, queue):
        while not self._closing.is_set():
            with contextlib.suppress(AssertionError, OSError, StompException), outside._Link(broker) as link:
                link.subscribe(queue)
                while not self._closing.is_set():
                    if frame := link.next_message(timeout=0.02):
                        self.seen.add(bytes(frame.body).decode())
            self._closing.wait(0.05)


def on_offer(broker, queue):
    """Not by a drain, whose end marks would bring out what a miscounted queue holds back."""
    with contextlib.closing(Rival(broker, queue)) as rival, contextlib.suppress(AssertionError):
        wait_for(lambda: rival.seen, 5)
    return rival.seen
