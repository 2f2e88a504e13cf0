"""The workload on pyxams, through its public API and with its defaults. Tuned, a batch is a list and one COPY."""

import os
import uuid
from collections.abc import Callable
from typing import TypeVar

import pyxams
from benchmarks.meter import Job, Meter

_T = TypeVar("_T")

INSERT = "insert into invoices values (%s, %s)"


def connect(job: Job) -> pyxams.Connection:
    return pyxams.connect(job.url, name="bench", journal=os.path.join(job.folder, "bench.journal"))


def take(consumer: pyxams.Consumer) -> str:
    message = consumer.receive(timeout=60)
    if message is None or not isinstance(message.body, str):
        raise TimeoutError("no text message came in 60 s")
    return message.body


def xa(job: Job, meter: Meter) -> None:
    run = uuid.uuid4().bytes
    with connect(job) as connection:
        session = connection.xa_session()
        resource, orders = session.xa_resource, session.consumer(job.sources[0])
        for number in meter:
            xid = pyxams.Xid(1, run + number.to_bytes(8), b"mq")
            resource.start(xid, pyxams.TMNOFLAGS)
            session.send(job.sink, take(orders))
            resource.end(xid, pyxams.TMSUCCESS)
            if resource.prepare(xid) == pyxams.XA_OK:
                resource.commit(xid, one_phase=False)


def local(job: Job, meter: Meter) -> None:
    with connect(job) as connection:
        session = connection.session()
        orders = session.consumer(job.sources[0])
        for _ in meter:
            session.send(job.sink, take(orders))
            session.commit()


def manager(kind: Callable[..., _T], job: Job) -> _T:
    assert job.database
    return kind(
        "bench_last" if job.last_resource else "bench_full",
        {"mq": {"url": job.url, "journal": os.path.join(job.folder, "bench.journal")}, "db": job.database},
        log=f"sqlite:///{job.folder}/decisions.log",
        last_resource="db" if job.last_resource else None,
    )


def consume(job: Job, meter: Meter) -> None:
    tm = manager(pyxams.TransactionManager, job)
    transaction: pyxams.Transaction | None = None

    def bill(order: pyxams.Message) -> None:
        nonlocal transaction
        if (job.batch == 1 or transaction is not (transaction := tm.current())) and not meter.mark():
            tm.stop()
        tm.connection("db").execute(INSERT, [int(order.body[:10]), order.body])
        tm.session("mq").send(job.sink, order.body)
        meter.handled += 1

    def bill_all(orders: list[pyxams.Message]) -> None:
        if not meter.mark():
            tm.stop()
        session = tm.session("mq")
        with tm.connection("db").cursor().copy("copy invoices from stdin") as copy:
            for order in orders:
                copy.write_row((int(order.body[:10]), order.body))
                session.send(job.sink, order.body)
        meter.handled += len(orders)

    with tm:
        handler, inbox = bill_all if job.tuned else bill, "db" if job.inbox else None
        tm.consume("mq", job.sources[0], handler, batch_size=job.batch, as_list=job.tuned, inbox=inbox)
