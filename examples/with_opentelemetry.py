"""Follow one order from its sender, through a worker, to the commit: one trace. Then print the metrics.

pip install '.[opentelemetry]' opentelemetry-sdk
python examples/with_opentelemetry.py tcp://localhost:61616
"""

import argparse

from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor

import pyxams
from pyxams.contrib.opentelemetry import instrument

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("--name", default="traced")
parser.add_argument("--orders", default="traced.orders")
parser.add_argument("--invoices", default="traced.invoices")
arguments = parser.parse_args()

tracers, reader = TracerProvider(), InMemoryMetricReader()
exporter = ConsoleSpanExporter(formatter=lambda span: f"{span.context.trace_id:032x} {span.name}\n")
tracers.add_span_processor(SimpleSpanProcessor(exporter))
instrument(tracer_provider=tracers, meter_provider=MeterProvider([reader]))

with pyxams.TransactionManager(arguments.name, {"mq": arguments.broker}, log="sqlite:///traced.log") as tm:
    with tracers.get_tracer("shop").start_as_current_span("checkout"), tm.transaction():
        tm.session("mq").send(arguments.orders, "order-1")

    def invoice(order):
        tm.session("mq").send(arguments.invoices, f"invoice for {order.body}")
        tm.stop()

    tm.consume("mq", arguments.orders, invoice)

    for metric in reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics:
        for point in metric.data.data_points:
            print(metric.name, point.value, dict(point.attributes))
