"""The workload on pyxams.aio. Its handler may first wait, as for another service."""

import asyncio
import time

import pyxams.aio
from benchmarks.meter import Job, Meter
from benchmarks.ours import INSERT, manager

_TICK = 0.005


def consume(job: Job, meter: Meter) -> None:
    # Not after the lead, since a loop that stood still would find all of its waits over at once.
    meter.await_word_now()
    asyncio.run(_consume(job, meter))


async def _consume(job: Job, meter: Meter) -> None:
    tm = manager(pyxams.aio.TransactionManager, job)

    async def bill(order: pyxams.Message) -> None:
        if job.pause:
            await asyncio.sleep(job.pause)
        await tm.connection("db").execute(INSERT, [int(order.body[:10]), order.body])
        await tm.session("mq").send(job.sink, order.body)
        if not meter.mark():
            tm.stop()
        meter.handled += 1

    async with tm:
        ticking = asyncio.create_task(_tick(meter))
        await tm.consume("mq", job.sources[0], bill, concurrency=job.tasks, inbox="db" if job.inbox else None)
        ticking.cancel()


async def _tick(meter: Meter) -> None:
    while True:
        began = time.perf_counter()
        await asyncio.sleep(_TICK)
        meter.note_stall(time.perf_counter() - began - _TICK)
