"""OpenTelemetry spans and metrics, with the trace context carried in messages.

A send puts the context in the message's properties, with the configured propagator. A forwarded copy keeps its
original's. The spans are:

- `send <destination>`: the call. In a transaction the message leaves later, or never.
- `receive <destination>`: the moment of delivery, with a link to the send.
- `process <destination>`: a handler or listener.
- `commit`, `rollback`: the end of a global transaction, with `pyxams.transaction.id`, `pyxams.xids` and
  `pyxams.outcome`. For a batch it links to each `process`.

The metrics are:

- `pyxams.transactions`: those that have ended, by `pyxams.name`, `pyxams.transaction.kind` (global or local) and
  `pyxams.outcome`. That is the transaction's status, which is prepared where another process decides. Branches that a
  foreign manager drives directly are not counted.
- `pyxams.branches.in_doubt`: prepared and heuristic branches of the manager's name, from any process, by `pyxams.name`
  and `pyxams.resource`. `pyxams.branches.in_doubt.age` is the seconds of the oldest.

The gauges ask the resources of each open manager at every collection. One that does not answer in three seconds gives
no figure, as over STOMP while a worker is paused. A healthy commit is in doubt for a moment, so alert on the age, and
on its absence. Where a resource tells no age, as over OpenWire and in MySQL, it counts from the first collection that
saw the branch.
"""

from pyxams.contrib.opentelemetry._observer import context_of, instrument, uninstrument

__all__ = ["context_of", "instrument", "uninstrument"]
