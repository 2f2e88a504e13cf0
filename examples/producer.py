"""Send three orders in one transaction: all of them arrive, or none.

python examples/producer.py tcp://localhost:61616
"""

import argparse

import pyxams

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("--orders", default="orders")
arguments = parser.parse_args()

with pyxams.connect(arguments.broker) as connection:
    session = connection.session()
    orders = session.producer(arguments.orders, properties={"region": "EU"})
    with session.transaction():
        for number in range(1, 4):
            orders.send(f"order-{number}")
    print("sent 3 orders")
