"""Temporary destinations under the names by which every connection knows them.

Classic shows a connection its own temporary destinations only by the aliases that it chose. An alias means nothing
in a record, or in a send that is handed to another connection.
"""

from collections import deque

from pyxams.message.destination import Destination, Queue, Topic
from pyxams.transports.stomp.frames import Frame
from pyxams.transports.stomp.translation import parcel_of, spell
from pyxams.transports.stomp.wire import Wire


class Temporaries:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._connection_id: str | None = None
        self.aliases: dict[str, str] = {}

    def create(self, *, topic: bool) -> Destination:
        with self._wire.lock:
            self._wire.temporaries += 1
            alias = f"/temp-{'topic' if topic else 'queue'}/{self._wire.temporaries}"
            frames: deque[Frame] = deque()
            subscription = self._wire.new_id()
            self._wire.unanswered_creations += 1
            self._wire.subscribe(subscription, {"destination": alias}, frames.append)
            self._wire.unanswered_creations -= 1
            try:
                if self._connection_id is None:
                    # The real name is the connection's id and a count, and a message's id starts with the former.
                    self._wire.send(parcel_of({"destination": alias}), "a temporary destination")
                    self._wire.link.expect(lambda: frames, "a message on a temporary destination")
                    self._connection_id = frames[0].headers["message-id"].rsplit(":", 3)[0]
            finally:
                self._wire.unsubscribe(subscription)
            destination = (Topic if topic else Queue)(f"{self._connection_id}:{self._wire.temporaries}", temporary=True)
            self.aliases[alias] = spell(destination)
            return destination
