"""pyxams for asyncio: the names and arguments of the blocking API, with whatever may wait awaited."""

from pyxams.aio.connection import AsyncConnection as Connection
from pyxams.aio.connection import connect
from pyxams.aio.consumer import AsyncConsumer as Consumer
from pyxams.aio.coordinator import AsyncCoordinator as Coordinator
from pyxams.aio.manager import AsyncTransactionManager as TransactionManager
from pyxams.aio.resource import AsyncXAResource as XAResource
from pyxams.aio.session import AsyncProducer as Producer
from pyxams.aio.session import AsyncSession as Session
from pyxams.aio.transaction import AsyncTransaction as Transaction

__all__ = [
    "Connection",
    "Consumer",
    "Coordinator",
    "Producer",
    "Session",
    "Transaction",
    "TransactionManager",
    "XAResource",
    "connect",
]
