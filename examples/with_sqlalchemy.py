"""Turn each order into an ORM object and an invoice, exactly once.

pip install '.[sqlalchemy]'
python examples/with_sqlalchemy.py tcp://localhost:61616 sqlite:///shop.db
"""

import argparse

from sqlalchemy import String
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import pyxams
from pyxams.contrib.sqlalchemy import create_engine

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("database")
parser.add_argument("--name", default="billing")
parser.add_argument("--orders", default="orders")
parser.add_argument("--invoices", default="invoices")
arguments = parser.parse_args()


class Base(DeclarativeBase):
    pass


class Invoice(Base):
    __tablename__ = "orm_invoices"
    id: Mapped[int] = mapped_column(primary_key=True)
    body: Mapped[str] = mapped_column(String(100))


resources = {"mq": arguments.broker, "db": arguments.database}

with pyxams.TransactionManager(arguments.name, resources, log="sqlite:///billing.log") as tm:
    engine = create_engine(tm, "db")
    with tm.transaction():
        Base.metadata.create_all(engine)

    orders = tm.session("mq").consumer(arguments.orders)
    while orders.wait(timeout=1):
        with Session(engine) as session, tm.transaction():
            if order := orders.receive(timeout=0):
                session.add(Invoice(body=order.body))  # flushed before the transaction prepares
                tm.session("mq").send(arguments.invoices, f"invoice for {order.body}")
                print("invoicing", order.body)
    print("no more orders")
