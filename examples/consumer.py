"""Print messages until none comes for a second. Each is consumed only once it has been printed.

python examples/consumer.py tcp://localhost:61616 --queue invoices
"""

import argparse

import pyxams

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("--queue", default="orders")
arguments = parser.parse_args()

with pyxams.connect(arguments.broker) as connection:
    session = connection.session()
    consumer = session.consumer(arguments.queue)
    while (message := consumer.receive(timeout=1)) is not None:
        print(repr(message.body), dict(message.properties), flush=True)
        session.commit()
