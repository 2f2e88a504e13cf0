"""Slots. The broker admits one connection for each client-id, which makes a slot a lock that a crash releases."""

import itertools
import random
import time
from collections.abc import Iterator

from pyxams.errors import UsageError
from pyxams.message.destination import PRIVATE_PREFIX
from pyxams.transports.interface import ClientIdTakenError
from pyxams.transports.settings import ConnectionSettings, Endpoint
from pyxams.transports.stomp.wire import Wire, dial


def queue_name(name: str, slot: str) -> str:
    return f"{PRIVATE_PREFIX}{name}.{slot}"


def take(endpoint: Endpoint, settings: ConnectionSettings, name: str, slot: str) -> Wire:
    """ClientIdTakenError while the slot has a holder."""
    client_id = bytes.fromhex(slot[1:]).decode() if slot.startswith("c") else queue_name(name, slot)
    return dial(endpoint, settings, client_id)


def claim(endpoint: Endpoint, settings: ConnectionSettings) -> tuple[Wire, str]:
    """Connect as the holder of a free slot, or of the one that the user's client_id stands for."""
    for slot in _numbered() if settings.client_id is None else _chosen(settings.client_id):
        try:
            return take(endpoint, settings, settings.name, slot), slot
        except ClientIdTakenError as error:
            refusal = error
    raise refusal


def _numbered() -> Iterator[str]:
    """The first few in order, then samples of ever larger ranges: few tries, and few more slots than holders."""
    yield from map(str, range(8))
    for power in range(3, 20):
        yield from map(str, random.sample(range(2**power, 2 ** (power + 1)), 4))


def _chosen(client_id: str) -> Iterator[str]:
    if client_id.startswith(PRIVATE_PREFIX) or client_id != client_id.strip() or not client_id.isprintable():
        raise UsageError(f"a client_id is printable, with no outer space, and does not start with {PRIVATE_PREFIX!r}")
    # Somebody who is recovering this slot's branches lets go within a second.
    for _ in itertools.repeat(None, 8):
        yield "c" + client_id.encode().hex()
        time.sleep(0.25)
