"""Outcomes that an operator forced, kept until `forget`, since neither broker keeps them.

A branch cannot be finished in one transaction with a note of it. So the intent is written first, and settled after.
"""

import contextlib
import time
from collections.abc import Iterator

from pyxams.errors import StorageError
from pyxams.transports.fitness import UnfitError
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.register import Document, Register
from pyxams.transports.openwire.verbs import finish_at_broker, prepared_at_broker
from pyxams.xa.codes import HEURISTIC_CODES
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid

QUEUE = "pyxams.outcomes"
_INTENT = "forcing"


class Outcomes:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def all(self) -> dict[Xid, BranchInfo]:
        document = Register(self._channel, QUEUE).peek()
        if document is None or _intents(document):
            with self._editing() as (_, settled):
                document = settled
        infos = (
            BranchInfo(xid=Xid.parse(xid), state=state, age_seconds=max(0.0, time.time() - when))
            for xid, (state, when) in _entries(document).items()
        )
        return {info.xid: info for info in infos}

    def renew(self) -> None:
        """Do what a recovery does, and take any expiry off the outcomes."""
        if self.all():
            Register(self._channel, QUEUE).renew()

    def force(self, xid: Xid, *, commit: bool) -> bool:
        """False if the broker has no such prepared branch."""
        with self._editing() as (register, document):
            entries = _entries(document)
            if xid not in prepared_at_broker(register.channel):
                return False
            entries[str(xid)] = [_INTENT, time.time()]
            register.write(document)
            if register.message is not None and register.message.expires:
                del entries[str(xid)]
                register.write(document)
                raise UnfitError(
                    f"the broker would let the note of this outcome expire; exempt {QUEUE} from that, on Artemis "
                    'with <address-setting match="pyxams.#"><no-expiry>true</no-expiry></address-setting>'
                )
            # On the writer's connection, so that the next writer is admitted only after this has landed.
            if finished := finish_at_broker(register.channel, xid, commit=commit):
                entries[str(xid)] = ["heuristic-commit" if commit else "heuristic-rollback", time.time()]
            else:
                del entries[str(xid)]
            register.write(document)
            return finished

    def forget(self, xid: Xid) -> None:
        with self._editing() as (register, document):
            if _entries(document).pop(str(xid), None) is not None:
                register.write(document)

    @contextlib.contextmanager
    def _editing(self) -> Iterator[tuple[Register, Document]]:
        with Register(self._channel, QUEUE).locked() as register:
            document = register.read()
            if abandoned := _intents(document):
                entries, prepared = _entries(document), prepared_at_broker(register.channel)
                for xid in abandoned:
                    if Xid.parse(xid) in prepared:
                        del entries[xid]
                    else:
                        # The tool that died may have finished it, or its manager the other way. Nothing tells which.
                        entries[xid][0] = "heuristic-hazard"
                register.write(document)
            yield register, document


def _entries(document: Document) -> Document:
    entries: Document = document.setdefault("outcomes", {})
    try:
        for xid, (state, when) in entries.items():
            Xid.parse(xid)
            if (state != _INTENT and state not in HEURISTIC_CODES) or not when >= 0:
                raise ValueError(state)
    except (ValueError, TypeError, AttributeError) as error:
        raise StorageError(f"the list of forced outcomes in the queue {QUEUE} is damaged: {error!r}") from None
    return entries


def _intents(document: Document) -> list[str]:
    return [xid for xid, (state, _) in _entries(document).items() if state == _INTENT]
