"""An application with two queues. Each order and refund is booked once, whichever process dies when.

cd examples && pyxams worker billing:tm --processes 2 --http 127.0.0.1:8080
pyxams send tcp://localhost:61616 orders '{"id": 17, "total": 250}'
"""

import os

import pyxams

resources = {"mq": os.environ.get("BROKER_URL", "tcp://localhost:61616"), "db": "sqlite:///shop.db"}
tm = pyxams.TransactionManager("billing", resources, log="sqlite:///billing.log")

with tm, tm.transaction():
    tm.connection("db").execute("create table if not exists bookings (id integer, amount integer)")


@tm.handler("mq", "orders", concurrency=2, redelivery=pyxams.RedeliveryPolicy(never_retry=(KeyError,)))
def bill(message):
    order = message.json()
    if order["total"] < 0:
        raise pyxams.Reject("negative total")
    tm.connection("db").execute("insert into bookings values (?, ?)", [order["id"], order["total"]])
    tm.session("mq").send("invoices", json={"order": order["id"]})


@tm.handler("mq", "refunds", batch_size=50, as_list=True)
def refund(messages):
    rows = [(each["id"], -each["amount"]) for each in (message.json() for message in messages)]
    tm.connection("db").executemany("insert into bookings values (?, ?)", rows)


if __name__ == "__main__":
    tm.run()
