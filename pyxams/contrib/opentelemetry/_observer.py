"""Spans for messages and transactions, and the count of outcomes. Message spans follow the messaging conventions."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from opentelemetry import context, metrics, propagate, trace
from opentelemetry.trace import Link, SpanKind, StatusCode

from pyxams.client import observer
from pyxams.contrib.opentelemetry._doubts import Doubts
from pyxams.manager.log import records
from pyxams.manager.transactions.managed import ManagedTransaction
from pyxams.message.limits import MAX_PROPERTIES
from pyxams.message.message import Message

_SCOPE = "pyxams"
# The SDK keeps the first instrument of a name, with its callbacks, and has no way to remove one.
_gauged: "weakref.WeakKeyDictionary[metrics.MeterProvider, Doubts]" = weakref.WeakKeyDictionary()


def instrument(
    *, tracer_provider: trace.TracerProvider | None = None, meter_provider: metrics.MeterProvider | None = None
) -> None:
    """Trace and measure every connection and manager of this process. The providers default to the global ones."""
    uninstrument()
    provider = meter_provider or metrics.get_meter_provider()
    meter = provider.get_meter(_SCOPE)
    if provider not in _gauged:
        _gauged[provider] = Doubts(meter)
    _gauged[provider].enabled = True
    observer.current = _Observer(trace.get_tracer(_SCOPE, tracer_provider=tracer_provider), meter)


def uninstrument() -> None:
    """Stop tracing and measuring."""
    observer.current = None
    for doubts in _gauged.values():
        doubts.enabled = False


def context_of(message: Message) -> context.Context:
    """The context in which the message was sent, as the parent of a span of your own."""
    carrier = {name: value for name, value in message.properties.items() if isinstance(value, str)}
    return propagate.extract(carrier, context.Context())


def _about(message: Message, operation: str) -> dict[str, Any]:
    optional = {"messaging.message.id": message.id, "messaging.message.conversation_id": message.correlation_id}
    temporary = message.destination.temporary
    return {
        "name": operation if temporary else f"{operation} {message.destination.name}",
        "attributes": {
            "messaging.system": "activemq",
            "messaging.operation.name": operation,
            "messaging.operation.type": operation,
            "messaging.destination.name": message.destination.name,
            **{key: value for key, value in optional.items() if value},
        },
    }


def _links(*contexts: context.Context) -> list[Link]:
    spans = (trace.get_current_span(each).get_span_context() for each in contexts)
    return [Link(each) for each in spans if each.is_valid]


def _in_a_trace() -> bool:
    return trace.get_current_span().get_span_context().is_valid


class _Observer:
    def __init__(self, tracer: trace.Tracer, meter: metrics.Meter) -> None:
        self._tracer = tracer
        self._outcomes = meter.create_counter("pyxams.transactions", "{transaction}", "Transactions that have ended")
        self._handled: weakref.WeakKeyDictionary[ManagedTransaction, list[context.Context]] = (
            weakref.WeakKeyDictionary()
        )

    def send(self, message: Message, send: Callable[[Message], None]) -> None:
        with self._tracer.start_as_current_span(kind=SpanKind.PRODUCER, **_about(message, "send")):
            carrier: dict[str, str] = {}
            propagate.inject(carrier)
            properties = {**message.properties, **carrier}
            # Tracing must not be what makes a message too large to send.
            send(replace(message, properties=properties) if len(properties) <= MAX_PROPERTIES else message)

    def received(self, message: Message) -> None:
        sent_in = context_of(message)
        self._tracer.start_span(
            context=None if _in_a_trace() else sent_in,
            kind=SpanKind.CLIENT,
            links=_links(sent_in),
            **_about(message, "receive"),
        ).end()

    @contextlib.contextmanager
    def handling(self, message: Message, managed: ManagedTransaction | None = None) -> Iterator[None]:
        # Attached, and not only made the parent, so that its baggage goes on too.
        token = context.attach(context_of(message))
        try:
            with self._tracer.start_as_current_span(kind=SpanKind.CONSUMER, **_about(message, "process")) as span:
                if managed is not None:
                    span.set_attribute("pyxams.transaction.id", managed.id)
                    self._handled.setdefault(managed, []).append(context.get_current())
                yield
        finally:
            context.detach(token)

    @contextlib.contextmanager
    def completing(self, managed: ManagedTransaction, verb: str) -> Iterator[None]:
        handled = self._handled.pop(managed, [])
        parent = handled.pop() if len(handled) == 1 else None
        with self._tracer.start_as_current_span(verb, parent, links=_links(*handled)) as span:
            try:
                yield
            finally:
                outcome = {"pyxams.name": managed.site.name, "pyxams.outcome": managed.status.value}
                self._outcomes.add(1, {**outcome, "pyxams.transaction.kind": "global"})
                xids = [str(branch.xid) for branch in managed.branches]
                span.set_attributes({**outcome, "pyxams.transaction.id": managed.id, "pyxams.xids": xids})
                if managed.status in records.HEURISTICS:
                    span.set_status(StatusCode.ERROR, managed.status.value)

    def ended_locally(self, outcome: str) -> None:
        self._outcomes.add(1, {"pyxams.outcome": outcome, "pyxams.transaction.kind": "local"})
