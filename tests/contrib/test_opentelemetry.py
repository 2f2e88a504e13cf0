import logging
import threading
from types import SimpleNamespace

import pytest
from opentelemetry import baggage, context
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode

import pyxams
from pyxams.contrib.opentelemetry import instrument, uninstrument
from tests.contrib.programs import documented, options
from tests.manager.shop import COMMITTED, handle
from tests.support import outside
from tests.support.clients import take
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.fixture
def seen():
    exporter, reader, tracers = InMemorySpanExporter(), InMemoryMetricReader(), TracerProvider()
    tracers.add_span_processor(SimpleSpanProcessor(exporter))
    meters = MeterProvider([reader])
    instrument(tracer_provider=tracers, meter_provider=meters)

    def metric(name, *keys):
        data = reader.get_metrics_data()
        found = (
            [each for each in data.resource_metrics[0].scope_metrics[0].metrics if each.name == name] if data else []
        )
        points = [point for each in found for point in each.data.data_points]
        return {tuple(point.attributes[f"pyxams.{key}"] for key in keys): point.value for point in points}

    yield SimpleNamespace(spans=exporter.get_finished_spans, metric=metric, tracer=tracers.get_tracer("test"))
    uninstrument()
    meters.shutdown()


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_one_trace_runs_from_the_sender_through_the_worker_to_its_commit(make_shop, seen, connect, transport):
    shop = make_shop(transport=transport)
    tm, tenants = shop.open(), []
    token = context.attach(baggage.set_baggage("tenant", "ann"))
    with seen.tracer.start_as_current_span("checkout"):
        connect(shop.target).session(transacted=False).send(shop.orders, "one", properties={"own": 1})
    context.detach(token)

    def bill(order):
        tenants.append((baggage.get_baggage("tenant"), order.properties["own"]))
        handle(tm, order.body, shop.invoices)
        if not order.redelivered:
            raise ZeroDivisionError
        tm.stop()

    tm.consume("mq", shop.orders, bill)
    spans = {span.context.span_id: span for span in seen.spans()}
    attempt = [(f"receive {shop.orders}", f"send {shop.orders}"), (f"send {shop.invoices}", f"process {shop.orders}")]
    attempt += [(f"process {shop.orders}", f"send {shop.orders}")]
    assert [(span.name, span.parent and spans[span.parent.span_id].name) for span in spans.values()] == [
        (f"send {shop.orders}", "checkout"),
        ("checkout", None),
        *attempt,
        ("rollback", f"process {shop.orders}"),
        *attempt,
        ("commit", f"process {shop.orders}"),
    ]
    assert tenants == [("ann", 1)] * 2
    failed, commit = seen.spans()[4], seen.spans()[-1]
    assert failed.status.status_code is StatusCode.ERROR
    xids = [pyxams.Xid.parse(each) for each in commit.attributes["pyxams.xids"]]
    assert [xid.gtrid.hex() for xid in xids] == [commit.attributes["pyxams.transaction.id"]] * 2
    (invoice,) = outside.drain(shop.target.broker, shop.invoices)
    assert f"{commit.context.trace_id:032x}" in invoice.headers["traceparent"]
    assert seen.metric("pyxams.transactions", "name", "outcome") == {
        (shop.name, "committed"): 1,
        (shop.name, "rolled-back"): 1,
    }


def test_a_listener_continues_the_trace_and_local_transactions_are_counted(classic6, connect, queue, seen):
    session, done = connect(classic6).session(), threading.Event()
    session.commit()
    session.send(queue, "dropped")
    session.rollback()
    session.send(queue, "kept")
    session.commit()
    session.consumer(queue, listener=lambda _: done.set())
    expected = {("local", "committed"): 2, ("local", "rolled-back"): 1}
    wait_for(lambda: seen.metric("pyxams.transactions", "transaction.kind", "outcome") == expected)
    _, sent, _, processed = seen.spans()
    assert (processed.name, processed.parent.span_id) == (f"process {queue}", sent.context.span_id)


def test_a_malformed_context_is_ignored_and_uninstrument_adds_nothing(classic6, connect, queue, seen):
    session = connect(classic6).session(transacted=False)
    outside.put(classic6, queue, ["odd"], traceparent="00-nonsense", baggage="%")
    consumer = session.consumer(queue)
    assert take(consumer)[0].body == "odd"
    assert [span.parent for span in seen.spans()] == [None]
    uninstrument()
    session.send(queue, "plain")
    assert (dict(take(consumer)[0].properties), len(seen.spans())) == ({}, 1)


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_the_gauges_show_a_killed_workers_branches_until_they_are_finished(make_shop, seen, transport):
    shop = make_shop(transport=transport)
    tm, xid = shop.open(), pyxams.Xid(1, shop.name.encode())
    shop.put()

    def gauge(name):
        found = seen.metric(f"pyxams.branches.in_doubt{name}", "name", "resource")
        return [found.get((shop.name, resource), -1) for resource in ("db", "mq")]

    wait_for(lambda: gauge("") == gauge(".age") == [0, 0])
    # It has voted to a superior, so recovery leaves its branches in doubt.
    shop.crash("after log.decide", role="subordinate", xid=str(xid))
    wait_for(lambda: gauge("") == [1, 1])
    wait_for(lambda: all(0.3 < age < 60 for age in gauge(".age")))
    tm.coordinator().commit(xid)
    wait_for(lambda: gauge("") == gauge(".age") == [0, 0])
    assert shop.settled() == COMMITTED


def test_a_resource_that_does_not_answer_gives_no_figure_and_hides_no_other(make_shop, seen, monkeypatch):
    monkeypatch.setattr("pyxams.contrib.opentelemetry._doubts.PATIENCE", 0.5)
    shop = make_shop()

    def places():
        return {key for name, key in seen.metric("pyxams.branches.in_doubt", "name", "resource") if name == shop.name}

    with Proxy(shop.db.server.port) as proxy, shop.open({"db": proxy.url_for(shop.db.url)}):
        proxy.hold("replies")
        wait_for(lambda: places() == {"mq"})
        proxy.release()
        wait_for(lambda: places() == {"mq", "db"})


def test_recovery_logs_the_xid_of_what_it_finished(make_shop, caplog):
    caplog.set_level(logging.INFO, "pyxams")
    shop = make_shop("sqlite")
    shop.put()
    shop.crash("before mq.commit")
    (xid,) = shop.branches()
    shop.open()
    wait_for(lambda: f"recovered, by commit: mq: branch {xid}" in caplog.text)


def test_the_debug_log_names_every_branch(make_shop, caplog):
    caplog.set_level(logging.DEBUG, "pyxams")
    shop = make_shop()
    tm = shop.open()
    with tm.transaction() as transaction:
        handle(tm, "one", shop.invoices)
    db, mq = (branch.entry.xid for branch in transaction._managed.branches)
    assert f"prepared {mq}" in caplog.messages
    assert f"transaction {transaction.id}: commit (db {db}, mq {mq})" in caplog.messages


def test_the_example_prints_one_trace_and_the_manual_runs(make_shop, programs):
    shop = make_shop("sqlite")
    lines = programs.example("with_opentelemetry.py", shop.target.url, *options(shop)).splitlines()
    traces, names = zip(*(line.split()[:2] for line in lines if not line.startswith("pyxams.")), strict=True)
    assert len(set(traces)) == 1
    assert names == ("send", "commit", "checkout", "receive", "send", "process", "commit")
    assert any(line.startswith("pyxams.transactions 2 ") for line in lines)
    programs.source(*documented("observability.md", shop))
    assert shop.outcome()["invoices"] == ["invoice for order-1", "traced"]
