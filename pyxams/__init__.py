"""XA transactions for ActiveMQ: a message, a database write and a reply, exactly once or not at all."""

from typing import TYPE_CHECKING

from pyxams.client.connection import Connection, connect
from pyxams.client.consumer import Consumer
from pyxams.client.producer import Producer
from pyxams.client.redelivery import RedeliveryPolicy
from pyxams.client.session import Session
from pyxams.errors import (
    BrokerError,
    CannotCommitError,
    CannotRollBackError,
    ConnectionLostError,
    Error,
    HeuristicError,
    LimitError,
    OutcomeUnknownError,
    Reject,
    Retry,
    StorageError,
    TransactionStateError,
    UnknownTransactionError,
    UsageError,
    WaitExpiredError,
)
from pyxams.message.destination import Queue, Topic
from pyxams.message.message import Message, SerializedObject
from pyxams.xa.codes import (
    TMENDRSCAN,
    TMFAIL,
    TMJOIN,
    TMNOFLAGS,
    TMONEPHASE,
    TMRESUME,
    TMSTARTRSCAN,
    TMSUCCESS,
    TMSUSPEND,
    XA_HEURCOM,
    XA_HEURHAZ,
    XA_HEURMIX,
    XA_HEURRB,
    XA_NOMIGRATE,
    XA_OK,
    XA_RBCOMMFAIL,
    XA_RBDEADLOCK,
    XA_RBINTEGRITY,
    XA_RBOTHER,
    XA_RBPROTO,
    XA_RBROLLBACK,
    XA_RBTIMEOUT,
    XA_RBTRANSIENT,
    XA_RDONLY,
    XA_RETRY,
    XAER_ASYNC,
    XAER_DUPID,
    XAER_INVAL,
    XAER_NOTA,
    XAER_OUTSIDE,
    XAER_PROTO,
    XAER_RMERR,
    XAER_RMFAIL,
    XAError,
)
from pyxams.xa.resource import BranchInfo, XAResource
from pyxams.xa.xid import Xid

if TYPE_CHECKING:
    from pyxams import aio as aio
    from pyxams.manager.manager import TransactionManager
    from pyxams.manager.transactions.coordinator import Coordinator, NotPreparedError
    from pyxams.manager.transactions.transaction import Transaction

# Loaded on first use, so that a program with no manager does not pay for one.
_LAZY = {
    "Coordinator": "pyxams.manager.transactions.coordinator",
    "NotPreparedError": "pyxams.manager.transactions.coordinator",
    "Transaction": "pyxams.manager.transactions.transaction",
    "TransactionManager": "pyxams.manager.manager",
}

__all__ = [
    "TMENDRSCAN",
    "TMFAIL",
    "TMJOIN",
    "TMNOFLAGS",
    "TMONEPHASE",
    "TMRESUME",
    "TMSTARTRSCAN",
    "TMSUCCESS",
    "TMSUSPEND",
    "XAER_ASYNC",
    "XAER_DUPID",
    "XAER_INVAL",
    "XAER_NOTA",
    "XAER_OUTSIDE",
    "XAER_PROTO",
    "XAER_RMERR",
    "XAER_RMFAIL",
    "XA_HEURCOM",
    "XA_HEURHAZ",
    "XA_HEURMIX",
    "XA_HEURRB",
    "XA_NOMIGRATE",
    "XA_OK",
    "XA_RBCOMMFAIL",
    "XA_RBDEADLOCK",
    "XA_RBINTEGRITY",
    "XA_RBOTHER",
    "XA_RBPROTO",
    "XA_RBROLLBACK",
    "XA_RBTIMEOUT",
    "XA_RBTRANSIENT",
    "XA_RDONLY",
    "XA_RETRY",
    "BranchInfo",
    "BrokerError",
    "CannotCommitError",
    "CannotRollBackError",
    "Connection",
    "ConnectionLostError",
    "Consumer",
    "Coordinator",
    "Error",
    "HeuristicError",
    "LimitError",
    "Message",
    "NotPreparedError",
    "OutcomeUnknownError",
    "Producer",
    "Queue",
    "RedeliveryPolicy",
    "Reject",
    "Retry",
    "SerializedObject",
    "Session",
    "StorageError",
    "Topic",
    "Transaction",
    "TransactionManager",
    "TransactionStateError",
    "UnknownTransactionError",
    "UsageError",
    "WaitExpiredError",
    "XAError",
    "XAResource",
    "Xid",
    "connect",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        import importlib

        if name == "aio":
            return importlib.import_module("pyxams.aio")
        if name not in _LAZY:
            raise AttributeError(f"module 'pyxams' has no attribute {name!r}")
        globals()[name] = value = getattr(importlib.import_module(_LAZY[name]), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY})
