"""Whether waiting can get past a failure, or only a person can. No I/O."""

import re

from pyxams.databases.link import LoginError, RefusedError
from pyxams.errors import BrokerError, Error, StorageError, UsageError, causes
from pyxams.transports.fitness import UnfitError, is_denial

_BROKER_DENIES = re.compile(
    r"password is invalid|unable to validate user|authentication failed|port speaks|which is not"
    r"|not safe or not possible|SecurityException",
    re.IGNORECASE,
)
_UNREADABLE = re.compile(r"damaged|upgrade|left untouched|not a pyxams")
# What our own code raises at an answer that it did not expect, and what a resource raises when it is miswritten.
_MISREAD = (ValueError, TypeError, LookupError, AttributeError, AssertionError, NotImplementedError)


class OtherStoreError(Error):
    """The resource is not the store that prepared the branch, so its "no such branch" means nothing."""


def is_standby(error: BaseException) -> bool:
    return any(isinstance(each, RefusedError) and each.reason == "standby" for each in causes(error))


def cure(error: BaseException) -> str:
    """What a person must do, or nothing if the failure may pass by itself."""
    for each in causes(error):
        if isinstance(each, RefusedError):
            if each.reason == "denied":
                return "Give this user the right, or recover as one that has it"
            return "Waiting will not mend it" * (each.reason == "damaged")
        denied = isinstance(each, BrokerError) and (is_denial(each) or _BROKER_DENIES.search(str(each)))
        if denied or isinstance(each, LoginError):
            return "Correct the URL, the login or its rights"
        if isinstance(each, UsageError | UnfitError):
            return "Correct the configuration"
        if isinstance(each, StorageError) and _UNREADABLE.search(str(each)):
            return "Use the release that wrote it, or repair it"
    if isinstance(error, _MISREAD):
        return "This answer cannot be read, so finish the resource's branches with its own tools, and report this"
    return ""


def needs_a_person(error: Exception) -> bool:
    return isinstance(error, OtherStoreError) or bool(cure(error))


def why_not(error: Exception) -> str:
    if isinstance(error, RefusedError) and error.reason == "locked":
        return f"waiting for a lock, which a paused process may hold; let it go on or kill it ({error})"
    text = str(error) if isinstance(error, Error) else repr(error)
    return f"{text}. {remedy}" if (remedy := cure(error)) else text
