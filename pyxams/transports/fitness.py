"""What makes a broker, or a user of it, unfit for XA. No I/O."""

import contextlib
import re
from collections.abc import Iterator

from pyxams.errors import BrokerError, Error, causes

# Not a refused login, which a broker also gives while it stops, or while its directory is down.
_DENIAL = re.compile(r"not authori[sz]ed|does not have permission", re.IGNORECASE)


class UnfitError(BrokerError):
    """This user could not connect, or recover a branch. Only a change to the broker's configuration helps."""


def is_denial(error: BaseException) -> bool:
    return any(isinstance(each, BrokerError) and _DENIAL.search(str(each)) for each in causes(error))


def unfitness(error: BaseException) -> UnfitError | None:
    return next((each for each in causes(error) if isinstance(each, UnfitError)), None)


@contextlib.contextmanager
def needing(rights: str) -> Iterator[None]:
    """Around what recovery depends on. `rights` completes "give this user"."""
    try:
        yield
    except Error as error:
        if unfitness(error) or not is_denial(error):
            raise
        raise UnfitError(f"{error}; for XA, give this user {rights}") from error


def judge_echo(*, persistent: bool, expires: bool) -> None:
    """Of a message of our own, which was sent persistent and without a timestamp, as it came back."""
    if not persistent:
        raise UnfitError(
            "the broker makes messages non-persistent, so a prepared branch would not survive its restart; "
            "remove forcePersistencyModeBrokerPlugin, or forceDeliveryMode, from its configuration"
        )
    if expires:
        raise UnfitError(
            "the broker gives pyxams's own messages an expiry, so recovery would lose them; "
            "have the plug-in that does so skip the queues under 'pyxams.', and messages whose timestamp is 0"
        )
