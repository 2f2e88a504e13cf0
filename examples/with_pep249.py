"""Drive a branch through PEP 249's two-phase calls. With --crash it dies after its vote, and the next run commits it.

python examples/with_pep249.py tcp://localhost:61616 --crash
python examples/with_pep249.py tcp://localhost:61616
"""

import argparse
import os
import uuid

import pyxams
from pyxams.contrib.pep249 import Connection

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("--name", default="pep249")
parser.add_argument("--invoices", default="invoices")
parser.add_argument("--crash", action="store_true")
arguments = parser.parse_args()

with pyxams.connect(arguments.broker, name=arguments.name) as broker:
    connection = Connection(broker.xa_session())

    # With a single branch, a yes vote is as good as a decision. A real manager looks each id up in its log.
    for xid in connection.tpc_recover():
        if xid[2] == arguments.name:
            connection.tpc_commit(xid)
            print("recovered", xid[1])

    xid = connection.xid(1, uuid.uuid4().hex, arguments.name)
    connection.tpc_begin(xid)
    connection.session.send(arguments.invoices, f"invoice {xid[1]}")
    connection.tpc_prepare()
    if arguments.crash:
        print("crashing with", xid[1], flush=True)
        os._exit(1)
    connection.tpc_commit()
    print("committed", xid[1])
