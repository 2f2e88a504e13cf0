"""Calls, xids and errors between Java's XAResource and ours. Flags and codes have the same numbers on both sides."""

# mypy: allow-untyped-decorators

import contextlib
import functools
import math
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jpype

from pyxams import secrecy
from pyxams.calls import ran
from pyxams.contrib.jta import _forwarder
from pyxams.errors import Error, TransactionStateError, UsageError
from pyxams.manager.config.settings import check_verbs, is_resource
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.resource import XAResource
from pyxams.xa.xid import Xid

logger = secrecy.logger("pyxams.jta")

_loading = threading.Lock()


def to_java(resource: XAResource) -> Any:
    """A `javax.transaction.xa.XAResource` for a session's `xa_resource`, a coordinator, or any other of ours.

    An `XAError` becomes an `XAException` with the same code and text. Any other failure is XAER_RMFAIL, so that the
    manager asks again.
    """
    if not is_resource(resource):
        raise UsageError(f"expected an XAResource, such as session.xa_resource, not {type(resource).__name__}")
    check_verbs(resource)
    if not jpype.isJVMStarted():
        raise TransactionStateError("Java is not running; call jpype.startJVM first")
    with _loading:
        forwarder = _forwarder_class()
    return forwarder(jpype.JProxy("javax.transaction.xa.XAResource", inst=_Resource(resource), convert=True))


@functools.cache
def _forwarder_class() -> Any:
    with tempfile.TemporaryDirectory(prefix="pyxams-jta-") as folder:
        file = Path(folder, f"{_forwarder.NAME}.class")
        file.parent.mkdir(parents=True)
        file.write_bytes(_forwarder.class_file())
        loader = jpype.JClass("java.net.URLClassLoader")([jpype.JClass("java.io.File")(folder).toURI().toURL()])
        return jpype.JClass(_forwarder.NAME.replace("/", "."), loader=loader)


@contextlib.contextmanager
def _in_java_terms() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, Error):
            logger.exception("a resource failed in a call from Java")
        # Not XAER_RMERR: from a commit, that would say that the branch has rolled back.
        unforeseen = codes.XAER_INVAL if isinstance(error, UsageError) else codes.XAER_RMFAIL
        exception = jpype.JClass("javax.transaction.xa.XAException")(str(error))
        exception.errorCode = error.code if isinstance(error, XAError) else unforeseen
        raise exception from None


def _from_java(xid: Any) -> Xid:
    if xid is None:
        raise UsageError("the xid is null")
    gtrid, bqual = xid.getGlobalTransactionId(), xid.getBranchQualifier()
    return Xid(int(xid.getFormatId()), *(b"" if each is None else bytes(each) for each in (gtrid, bqual)))


@jpype.JImplements("javax.transaction.xa.Xid", deferred=True)
class _Xid:
    def __init__(self, xid: Xid) -> None:
        self._xid = xid

    @jpype.JOverride
    def getFormatId(self) -> int:
        return self._xid.format_id

    @jpype.JOverride
    def getGlobalTransactionId(self) -> Any:
        return jpype.JArray(jpype.JByte)(self._xid.gtrid)

    @jpype.JOverride
    def getBranchQualifier(self) -> Any:
        return jpype.JArray(jpype.JByte)(self._xid.bqual)

    @jpype.JOverride
    def equals(self, other: Any) -> bool:
        """Managers compare the xids of one scan with those of the last."""
        return hasattr(other, "getFormatId") and _from_java(other) == self._xid

    @jpype.JOverride
    def hashCode(self) -> int:
        return hash(self._xid) & 0x7FFFFFFF

    @jpype.JOverride
    def toString(self) -> str:
        return str(self._xid)


class _Resource:
    def __init__(self, resource: XAResource) -> None:
        self.resource = resource

    def start(self, xid: Any, flags: int) -> None:
        with _in_java_terms():
            ran(self.resource.start(_from_java(xid), int(flags)), "a resource's start")  # type: ignore[func-returns-value]

    def end(self, xid: Any, flags: int) -> None:
        with _in_java_terms():
            self.resource.end(_from_java(xid), int(flags))

    def prepare(self, xid: Any) -> int:
        with _in_java_terms():
            return self.resource.prepare(_from_java(xid))

    def commit(self, xid: Any, one_phase: bool) -> None:
        with _in_java_terms():
            self.resource.commit(_from_java(xid), bool(one_phase))

    def rollback(self, xid: Any) -> None:
        with _in_java_terms():
            self.resource.rollback(_from_java(xid))

    def forget(self, xid: Any) -> None:
        with _in_java_terms():
            self.resource.forget(_from_java(xid))

    def recover(self, flags: int) -> Any:
        interface = jpype.JClass("javax.transaction.xa.Xid")
        with _in_java_terms():
            listed = self.resource.recover(int(flags))
        return jpype.JArray(interface)([_Xid(xid) for xid in listed])

    def isSameRM(self, other: Any) -> bool:
        with _in_java_terms():
            return isinstance(other, _forwarder_class()) and self.resource.is_same_rm(other.target.resource)

    def getTransactionTimeout(self) -> int:
        with _in_java_terms():
            return min(math.ceil(self.resource.get_transaction_timeout()), 2**31 - 1)

    def setTransactionTimeout(self, seconds: int) -> bool:
        with _in_java_terms():
            return self.resource.set_transaction_timeout(int(seconds))
