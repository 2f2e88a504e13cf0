"""Turn one order into an invoice, driving the XAResource by hand as a transaction manager would.

python examples/xa_worker.py tcp://localhost:61616

With --crash it dies after the vote. The order is then hidden from everyone until recovery_scan.py or
`pyxams commit` finishes the branch.
"""

import argparse
import os
import sys
import uuid

import pyxams

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("--name", default="billing")
parser.add_argument("--orders", default="orders")
parser.add_argument("--invoices", default="invoices")
parser.add_argument("--crash", action="store_true")
arguments = parser.parse_args()

with pyxams.connect(arguments.broker, name=arguments.name) as connection:
    session = connection.xa_session()
    orders = session.consumer(arguments.orders)
    xa = session.xa_resource
    xid = pyxams.Xid(1, uuid.uuid4().bytes, arguments.name.encode())

    xa.start(xid, pyxams.TMNOFLAGS)
    order = orders.receive(timeout=5)
    if order is not None:
        session.send(arguments.invoices, f"invoice for {order.body}")
    xa.end(xid, pyxams.TMSUCCESS)

    if xa.prepare(xid) == pyxams.XA_RDONLY:
        sys.exit("no order came")
    print(f"prepared {xid}", flush=True)
    if arguments.crash:
        os._exit(1)
    # Here a manager would prepare its other resources, and sync its decision to a log.
    xa.commit(xid, one_phase=False)
    print(f"committed {xid}")
