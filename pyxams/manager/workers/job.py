"""A handler with its source and options, checked before anything connects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyxams.calls import check_handler
from pyxams.client.redelivery import RedeliveryPolicy, checked_policy
from pyxams.client.session import interest_in
from pyxams.errors import UsageError
from pyxams.manager.commit.site import unknown_resource
from pyxams.manager.config.settings import BrokerSettings, Settings, seconds
from pyxams.message.destination import Destination, Topic, is_wildcard
from pyxams.secrecy import scrub
from pyxams.transports.interface import Interest


class LoopHandler:
    """Marks a handler whose runs are tasks. They mostly wait for other things, so they share the databases' pools."""

    # The application's own.
    function: Callable[[Any], object]


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    resource: str
    interest: Interest
    handler: Callable[[Any], object]
    concurrency: int
    batch_size: int
    as_list: bool
    policy: RedeliveryPolicy
    timeout: float
    # The prefetch for a slow handler and for a quick one. `interest` has the one to begin with.
    prefetches: tuple[int, int]
    # For a durable subscription whose resource has none.
    client_id: str | None
    # The database whose inbox commits its messages, in place of XA.
    inbox: str | None

    @property
    def label(self) -> str:
        """As metrics and health checks name its source."""
        source, durable = self.interest.destination, self.interest.durable
        return f"{source}{f' ({durable})' if durable else ''}" if isinstance(source, Topic) else source.name

    @property
    def sluggishness(self) -> float:
        """How much less often each of its threads looks round, so that all together do not keep the GIL busy."""
        return min(5.0, max(1.0, self.concurrency / 40))

    @property
    def function(self) -> Callable[[Any], object]:
        return self.handler.function if isinstance(self.handler, LoopHandler) else self.handler

    def starting_narrow(self) -> "Job":
        return replace(self, interest=replace(self.interest, prefetch=self.prefetches[0]))


def check(
    settings: Settings,
    resource: str,
    destination: str | Destination,
    handler: Callable[[Any], object],
    *,
    concurrency: int,
    batch_size: int,
    as_list: bool,
    selector: str | None,
    prefetch: int | None,
    durable: str | None,
    exclusive: bool,
    redelivery: RedeliveryPolicy | None,
    timeout: float | None,
    inbox: str | None,
) -> Job:
    broker = _broker(settings, resource)
    for key, value, most in (("concurrency", concurrency, 1000), ("batch_size", batch_size, 10_000)):
        if type(value) is not int or not 1 <= value <= most:
            raise UsageError(f"{key} is a whole number from 1 to {most}, not {value!r}")
    check_handler(handler, "a handler")
    policy = checked_policy(redelivery or broker.options.get("redelivery") or RedeliveryPolicy())
    # With an inbox, up to half of it is decided and waits to be settled.
    narrow, wide = 2 * batch_size - 1, max(100 if inbox is None else 200, 2 * batch_size)
    if prefetch is not None:
        narrow = wide = prefetch
    elif concurrency > 1:
        # A thread that fetched far ahead would leave the others idle.
        wide = narrow
    interest = interest_in(destination, selector, wide, durable, exclusive=exclusive)
    is_topic = isinstance(interest.destination, Topic)
    if concurrency > 1 and is_topic:
        raise UsageError(
            f"each of the {concurrency} threads would get every message of {interest.destination}, and repeat its "
            "effects; use concurrency=1, or consume from a virtual topic's queue"
        )
    if exclusive and (concurrency > 1 or is_topic):
        raise UsageError("an exclusive consumer is one thread on a queue; use concurrency=1, and for a topic durable=")
    if inbox is not None:
        _check_inbox(settings, inbox, interest)
    return Job(
        resource=resource,
        interest=interest,
        handler=handler,
        concurrency=concurrency,
        batch_size=batch_size,
        as_list=bool(as_list),
        policy=policy,
        timeout=(timeout is not None and seconds("timeout", timeout)) or settings.timeout,
        # Nobody else could take the messages of these, and a new subscription would lose them or its rank.
        prefetches=(wide if is_topic or exclusive else narrow, wide),
        client_id=f"{settings.name}.{durable}" if durable and not broker.options.get("client_id") else None,
        inbox=inbox,
    )


def _check_inbox(settings: Settings, name: str, interest: Interest) -> None:
    databases = list(settings.databases)
    if name not in databases:
        known = ", ".join(databases) or "none"
        raise UsageError(f"inbox names one of the manager's databases ({known}), not {scrub(repr(name))}")
    source = interest.destination
    if source.temporary or (isinstance(source, Topic) and not interest.durable):
        cure = "use a lasting queue" if source.temporary else "pass durable=, or consume from a virtual topic's queue"
        raise UsageError(f"the inbox needs a message to come again after a crash, which {source} does not do; {cure}")
    if is_wildcard(source):
        raise UsageError(
            f"the inbox cannot tell apart the copies of a message that {source} may get, since they have one id; "
            "give each destination its own handler"
        )


def _broker(settings: Settings, name: str) -> BrokerSettings:
    if not isinstance(name, str) or name not in settings.resources:
        raise unknown_resource(name, settings.resources)
    if not isinstance(broker := settings.resources[name], BrokerSettings):
        raise UsageError(f"{name} is not a broker; use tm.connection({name!r})")
    return broker
