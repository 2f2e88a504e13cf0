"""What must be true before a yes vote: either outcome can be carried out from the record."""

from collections.abc import Sequence

from pyxams.errors import BrokerError
from pyxams.message.destination import Destination, Queue
from pyxams.message.message import Message, altered, delay_of, failures_of, is_opaque
from pyxams.transports.fitness import needing
from pyxams.transports.interface import Delivery, Output, UnpreparableError
from pyxams.transports.stomp.record import PART_BYTES, Contents
from pyxams.transports.stomp.transaction import StompTransaction
from pyxams.transports.stomp.translation import Parcel, open_parcel, parcel_of, spell, to_parcel
from pyxams.transports.stomp.wire import Wire


class Rehearsal:
    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._writable: set[Destination] = set()
        self._largest = PART_BYTES

    def contents(self, inputs: Sequence[Delivery], outputs: Sequence[Output]) -> Contents:
        contents = Contents([output.encoded for output in outputs], list(map(_copy, inputs)))
        sources = {delivery.message.destination for delivery in inputs} - self._writable
        trials = [parcel_of({"destination": spell(source)}) for source in sources] if sources else []
        # A copy is larger than its original, and the record, which goes in parts, does not show that it fits a frame.
        largest, bulkiest = self._largest, None
        for copy in contents.inputs:
            if (size := len(copy.head) + len(copy.body)) > largest:
                largest, bulkiest = size, copy
        if bulkiest is not None:
            trials.append(_untimed(open_parcel(bulkiest)))
        if trials:
            with needing("the right to write each queue that it receives from"):
                self._try(trials, "a rollback after prepare writes the inputs back to their queues, but ")
            self._writable |= sources
            self._largest = largest
        if contents.timed:
            self.try_untimed(outputs)
        return contents

    def try_untimed(self, outputs: Sequence[Output]) -> None:
        """Learn of a refusal without showing the broker an expiry, on which it would act even in an aborted send."""
        self._try([_untimed(output.message) for output in outputs], "")

    def _try(self, parcels: list[Parcel], context: str) -> None:
        with self._wire.lock, StompTransaction(self._wire) as never_committed:
            for parcel in parcels:
                never_committed.send(parcel)
            try:
                never_committed.confirm()
            except BrokerError as error:
                raise BrokerError(f"{context}{error}") from None


def _untimed(message: Message) -> Parcel:
    # As long as the real one, so that it is refused for its size if that would be.
    padding = {"pyxams-padding": "." * 50} if message.expires or delay_of(message) else {}
    return to_parcel(
        altered(message, expires=None, _delay=0.0, properties={**message.properties, **padding}), whole=True
    )


def _copy(delivery: Delivery) -> Parcel:
    message = delivery.message
    if not isinstance(message.destination, Queue):
        raise UnpreparableError(
            f"over STOMP a message from {message.destination} cannot be prepared, since a rollback would publish it "
            "to every subscriber again; consume from a virtual topic's queue, or use OpenWire (tcp://)"
        )
    if is_opaque(message):
        raise BrokerError(
            f"message {message.id!r} came with no body, as a Map, Stream or Object message does over STOMP, so a "
            "rollback could not restore it; use OpenWire (tcp://), or connect with copy_empty_text=True"
        )
    return to_parcel(
        altered(message, delivery_count=message.delivery_count + 1, _failures=failures_of(message) + 1), whole=True
    )
