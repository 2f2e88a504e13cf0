"""The workers of the crash matrix, with an async handler."""

import asyncio
import signal
import uuid

import pyxams.aio
from pyxams.aio.manager import inner_of
from pyxams.manager.manager import runtime_of
from tests.crash import worker
from tests.crash.inbox import worker as inbox_worker
from tests.manager.scripted import Scripted

_TOLD = {"committed": "commit", "rolled-back": "rollback", "unknown": None}


async def _handle(tm, body, invoices):
    await tm.connection("db").execute("insert into invoices values (%s)", [body])
    await tm.session("mq").send(invoices, body)


async def _transact(line, tm, plan):
    transactions = []

    def set_pace():
        managed = transactions[0]._level.managed
        managed.overlap = None
        if plan["busy"]:
            runtime_of(inner_of(tm)).resources["db"].database.voted_yes = True
            worker.VotingTogether().serve(managed, next_is_here=True)

    async def bill(order):
        tm.stop()
        transactions.append(transaction := tm.current())
        await asyncio.to_thread(worker.check_in, line, ("received", order.body))
        await _handle(tm, order.body, plan["invoices"])
        await asyncio.to_thread(worker.Application().work)
        transaction.before_completion(set_pace)
        if plan["course"] == "rollback":
            await transaction.enlist(Scripted(prepare=worker.refuse))

    await tm.consume("mq", plan["orders"], bill, prefetch=2)
    return _TOLD[transactions[0].status]


def managed(line, plan):
    async def main():
        async with pyxams.aio.TransactionManager(plan["name"], plan["resources"], **plan["options"]) as tm:
            line.send(("told", await _transact(line, tm, plan) if plan["course"] else None))
            await asyncio.to_thread(signal.sigwait, [signal.SIGTERM])

    worker.set_up(line, plan)
    asyncio.run(main())


def consume(line, plan):
    async def main():
        async with pyxams.aio.TransactionManager(plan["name"], plan["resources"], log=plan["log"]) as tm:

            async def bill(order):
                await _handle(tm, f"{order.body} {uuid.uuid4().hex[:8]}", plan["invoices"])

            await asyncio.to_thread(worker.check_in, line, "ready")
            await tm.consume("mq", plan["orders"], bill, prefetch=2, inbox=plan["inbox"])

    inbox_worker.set_up(line, plan)
    asyncio.run(main())
