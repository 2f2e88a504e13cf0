"""The broker's own verbs for prepared branches, with the two brokers' error texts turned into one set of answers."""

from typing import cast

from pyxams.transports.openwire import commands
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.commands import Step
from pyxams.transports.openwire.frames import Reply
from pyxams.xa.codes import XAER_PROTO, XAError
from pyxams.xa.xid import Xid

_UNKNOWN = ("xaErrorCode:-4", "Transaction not started", "Cannot find xid", "state COMMITTED", "state ROLLEDBACK")
_UNPREPARED = ("has not been prepared", "invalid state ACTIVE")


def prepared_at_broker(channel: Channel) -> dict[Xid, None]:
    """Every client's prepared branches, in the broker's order."""
    listed = channel.call(channel.speaker.transact(Step.RECOVER), "list its prepared branches")
    return dict.fromkeys(cast(list[Xid], listed))


def finishing(channel: Channel, xid: Xid, *, commit: bool) -> commands.Command:
    return channel.speaker.transact(Step.COMMIT if commit else Step.ROLLBACK, commands.xa_id(xid))


def was_finished(channel: Channel, xid: Xid, reply: Reply) -> bool:
    """False if the broker has no such branch."""
    if not reply.faults:
        return True
    [fault] = reply.faults
    if any(words in fault.text for words in _UNKNOWN):
        return False
    if any(words in fault.text for words in _UNPREPARED):
        raise XAError(XAER_PROTO, f"cannot commit branch {xid}: it is not prepared")
    raise channel.refusal(f"finish branch {xid}", fault)


def finish_at_broker(channel: Channel, xid: Xid, *, commit: bool) -> bool:
    return was_finished(channel, xid, channel.exchange(finishing(channel, xid, commit=commit), f"finish branch {xid}"))


def forget_at_artemis(channel: Channel, xid: Xid) -> bool:
    """Drop an outcome that was forced in Artemis's console. Never for Classic, where this rolls a branch back."""
    assert channel.artemis
    return not channel.exchange(channel.speaker.transact(Step.FORGET, commands.xa_id(xid)), f"forget {xid}").faults
