"""pyxams for asyncio: the names and arguments of the blocking API, with whatever may wait awaited.

These never wait, and are not awaited: `session`, `xa_session`, `producer`, `connection`, `cursor`, `current`,
`coordinator`, `set_rollback_only`, `stop`, adding a callback, and a resource's timeout.

A cancellation ends a wait for a lock, the pool or a reconnection at once. It does wait for a commit or rollback with
its callbacks, for `open` and `close`, and for one attempt to connect inside a transaction; each has a timeout. If a
commit that it waited for failed, that error is its `__cause__`. To stop a statement in MySQL or SQLite, or on a silent
server, its connection is closed. On PostgreSQL a `nested=True` child takes a stopped statement on itself, and its
parent goes on. A cancelled send outside any transaction may have been sent.

- The tasks of one transaction take turns on its connections. While one has a child or a psycopg `transaction()` open,
  the others are refused, since its rollback would undo their work too.
- To give a task a transaction of its own while its maker's is open, create it with `context=contextvars.Context()`.
- If you catch the `TimeoutError` of a `wait_for` or `to_thread` between its calls, what they have done so far stays.
  Put them in a child to undo it.
- A send, `rollback` or statement that was called and never awaited rolls the transaction back, and stops a worker.
- In `asyncio.to_thread`, and so in a handler or listener that is a plain `def`, statements and sends block and are not
  awaited. `run_in_executor` drops the context, so work there joins nothing.
- An async generator that yields inside a block keeps it open in its caller. Close it with `contextlib.aclosing`.
- Callbacks run on the loop, and may be `async def`. Resources of your own and `connect` hooks stay blocking, and are
  called from threads.
- `tm.connection(name)` is used as psycopg's `AsyncConnection` is, with server cursors, `copy`, `stream`, `pipeline` and
  `transaction`. MySQL and SQLite are awaited in the same way. To read an attribute such as `info` before any statement,
  take it with `await tm.connection(name)`.
"""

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
