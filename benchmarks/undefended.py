"""XA without the work that guards against a broker's settings in each transaction, to show what that costs."""

import threading
from typing import Any

from benchmarks import ours
from benchmarks.meter import Job, Meter
from pyxams.transports.openwire import pinning as openwire
from pyxams.transports.openwire.work import Handover
from pyxams.transports.pins import Hold
from pyxams.transports.stomp import pinning as stomp


def xa(job: Job, meter: Meter) -> None:
    nothing = Hold(threading.Lock())
    openwire.hold = stomp.hold = lambda *_: nothing
    Handover._store_outputs = _send_and_go_on
    ours.xa(job, meter)


def _send_and_go_on(handover: Any) -> None:
    channel = handover._channel
    for output in handover._outputs:
        channel.tell(output.encoded.command(channel.speaker, next(channel.sequences), handover._id))
