"""A kombu transport for ActiveMQ, and so a Celery broker. Importing it teaches kombu the schemes of pyxams.

`tcp://`, `ssl://`, `stomp://` and `failover:(a,b)` need Celery's `broker_transport`. `pyxams://host:61613` (STOMP),
`pyxams+` before any URL, and `stomp+ssl://` need this import, since kombu reads what precedes a `+` as the transport's
name. For that reason too, write `failover://(stomp+ssl://a,stomp+ssl://b)` with the two slashes. kombu splits a URL at
`;`, so that is `%3B` in a password.

`broker_use_ssl` (kombu's `ssl=`) turns on TLS. It is True, an `ssl.SSLContext`, or a mapping of `ca_certs`, `certfile`
and `keyfile`. The transport options are `name` (by default "kombu"), `journal`, `timeout`, `heartbeat` and
`ssl_context`, as for `pyxams.connect`, and `resource`. That names the manager's resource for this broker, which is
otherwise found by host and port, or by the store's identity. `broker_heartbeat` is not used.

On the broker:

- A queue is the queue of that name. `delete` purges it, and unbinds it from the exchanges that this connection
  declared.
- A binding to a direct, topic or fanout exchange is a message on `kombu.bindings.<exchange>`, at most 400 an exchange.
- A publish to a named exchange browses those, and then sends in one transaction to each matching queue and to the topic
  `kombu.exchange.<exchange>`.
- An exclusive queue, a `Broadcast`, and Celery's control and event queues subscribe to that topic, and end with their
  connection.
- A message is a bytes message of type "kombu": a line of JSON with a version and the headers, then the payload. Other
  clients' text and bytes messages arrive as they are, with their properties as headers.
- `requeue` swaps the original for a copy in one transaction. That goes behind the others of its priority, except on an
  exclusive queue. `reject`, or a message that cannot be read, moves to `ActiveMQ.DLQ`.
- `expiration` is the time to live. A Celery task's `expires` is left to the worker, which marks it revoked.

Unlike on RabbitMQ:

- `drain_events` delivers one message a call, and `Connection.port` is None for a URL.
- A priority above 9 counts as 9, and priorities hold on every queue, with or without `max_priority`.
- The prefetch count bounds a channel's unacknowledged messages. Behind them as many again, 100 at the most, may wait in
  the process for each queue. They go back when the channel closes, or when a cancelled consumer's last message is
  settled.
- A binding that a connection has declared holds for its publishes until it unbinds or closes. A broker that is short of
  memory may end a browse early, and a publish then misses other bindings. Pass `declare=[queue]`, as Celery does, where
  that matters.
- Only a passive declaration counts a queue's messages. It browses them, so `maxBrowsePageSize` caps it. The count of
  consumers is always 0.
- `mandatory`, `on_return` and queue arguments such as `x-message-ttl` have no effect. Nor has `auto_delete` on a shared
  queue, such as those of `rpc://`: have Classic remove them with `gcInactiveDestinations`, in an entry that does not
  match your task queues.
- An unknown keyword of `publish` travels as a property, if JSON can hold it.
"""

try:
    from kombu.transport import TRANSPORT_ALIASES
except ImportError as error:
    raise ImportError("pyxams.contrib.kombu needs kombu; install pyxams with the extra [kombu]") from error

from pyxams.contrib.kombu.address import SCHEMES
from pyxams.contrib.kombu.transport import Transport

__all__ = ["Transport"]

# kombu lets the scheme overrule the named transport when it has a "+", when it moves to an alternate URL, and when
# Celery prints its settings.
for _scheme in SCHEMES:
    TRANSPORT_ALIASES.setdefault(_scheme, f"{__name__}:Transport")
