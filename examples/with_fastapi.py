"""A service that takes orders over HTTP and bills them from a queue. A client that is told 200 can rely on the commit.

cd examples && DATABASE_URL=postgresql:///shop uvicorn with_fastapi:app
curl -X PUT 'localhost:8000/orders/17?total=250'
"""

import asyncio
import contextlib
import os
import signal

from fastapi import FastAPI, HTTPException

import pyxams.aio

database = os.environ.get("DATABASE_URL", "postgresql:///shop")
resources = {"mq": os.environ.get("BROKER_URL", "tcp://localhost:61616"), "db": database}
tm = pyxams.aio.TransactionManager("shop", resources, log=database)


@tm.handler("mq", "orders", concurrency=8)
async def bill(message):
    order = message.json()
    await tm.connection("db").execute("insert into invoices values (%s, %s)", [order["id"], order["total"]])
    await tm.session("mq").send("invoices", json={"order": order["id"]})


@contextlib.asynccontextmanager
async def lifespan(app):
    async with tm:
        async with tm.transaction():
            await tm.connection("db").execute("create table if not exists orders (id int primary key, total int)")
            await tm.connection("db").execute("create table if not exists invoices (id int, total int)")
        stop = asyncio.Event()
        billing = asyncio.create_task(tm.run(stop=stop))
        # A service whose consumer has failed should be restarted, and not go on taking orders.
        billing.add_done_callback(lambda _: stop.is_set() or signal.raise_signal(signal.SIGTERM))
        yield
        stop.set()
        await billing


app = FastAPI(lifespan=lifespan)


@app.put("/orders/{id}")
async def place(id: int, total: int):
    # The block is here and not in a dependency, whose exit FastAPI may run after it has answered.
    try:
        async with tm.transaction():
            insert = "insert into orders values (%s, %s) on conflict do nothing"
            # A client that got no answer asks again, and that must not be a second order.
            if (await tm.connection("db").execute(insert, [id, total])).rowcount:
                await tm.session("mq").send("orders", json={"id": id, "total": total})
    except pyxams.Error as error:
        raise HTTPException(503, "the order may not have been placed; ask again") from error
    return {"id": id}
