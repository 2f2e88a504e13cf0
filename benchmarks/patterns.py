"""What people do in place of XA. Both use pyxams' plain sessions, so that only the pattern differs from ours."""

import queue
from concurrent.futures import ThreadPoolExecutor

import psycopg

from benchmarks.meter import Job, Meter
from benchmarks.ours import INSERT, connect, take

_RELAYED = 500
# One statement, so one round trip and one sync. A repeated input adds nothing to the outbox.
_RECORD = f"with new as ({INSERT} on conflict do nothing returning body) insert into outbox (body) select body from new"
_CLAIM = (
    f"delete from outbox where id in (select id from outbox order by id limit {_RELAYED} for update skip locked) "
    "returning body"
)


def unsafe(job: Job, meter: Meter) -> None:
    """A crash between the two commits writes the row twice."""
    with connect(job) as connection, psycopg.connect(job.database or "", autocommit=True) as database:
        session = connection.session()
        orders = session.consumer(job.sources[0])
        for _ in meter:
            body = take(orders)
            database.execute(INSERT, [int(body[:10]), body])
            session.send(job.sink, body)
            session.commit()


def outbox(job: Job, meter: Meter) -> None:
    """A crash of the relay sends messages twice."""
    # True for each full batch of the relay's, so that it never polls in vain.
    turns: queue.SimpleQueue[bool] = queue.SimpleQueue()
    with (
        connect(job) as connection,
        psycopg.connect(job.database or "", autocommit=True) as database,
        ThreadPoolExecutor(1) as pool,
    ):
        relay = pool.submit(_relay, job, turns)
        try:
            session = connection.session(transacted=False, acknowledge="client")
            orders = session.consumer(job.sources[0])
            for number in meter:
                body = take(orders)
                database.execute(_RECORD, [int(body[:10]), body])
                session.acknowledge()
                if (number + 1) % _RELAYED == 0:
                    turns.put(True)
        finally:
            turns.put(False)
        relay.result()


def _relay(job: Job, turns: queue.SimpleQueue[bool]) -> None:
    with connect(job) as connection, psycopg.connect(job.database or "") as database:
        session, more = connection.session(), True
        while more:
            more = turns.get()
            for (body,) in database.execute(_CLAIM).fetchall():
                session.send(job.sink, body)
            session.commit()
            database.commit()
