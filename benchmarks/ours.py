"""The workload on pyxams, through its public API and with its defaults. Tuned, a batch's rows go in one call."""

import os
import uuid

import pyxams
from benchmarks.meter import Job, Meter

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


def consume(job: Job, meter: Meter) -> None:
    assert job.database
    tm = pyxams.TransactionManager(
        "bench_last" if job.last_resource else "bench_full",
        {"mq": {"url": job.url, "journal": os.path.join(job.folder, "bench.journal")}, "db": job.database},
        log=f"sqlite:///{job.folder}/decisions.log",
        last_resource="db" if job.last_resource else None,
    )
    transaction: pyxams.Transaction | None = None
    rows: list[tuple[int, str]] = []

    def flush() -> None:
        tm.connection("db").cursor().executemany(INSERT, rows)
        rows.clear()

    def bill(order: pyxams.Message) -> None:
        nonlocal transaction
        assert isinstance(order.body, str)
        if job.batch == 1 or transaction is not (transaction := tm.current()):
            if not meter.mark():
                tm.stop()
            if job.tuned and transaction:
                transaction.before_completion(flush)
        if job.tuned:
            rows.append((int(order.body[:10]), order.body))
        else:
            tm.connection("db").execute(INSERT, [int(order.body[:10]), order.body])
        tm.session("mq").send(job.sink, order.body)
        meter.handled += 1

    with tm:
        tm.consume("mq", job.sources[0], bill, batch_size=job.batch)
