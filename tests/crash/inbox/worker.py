"""A worker of the inbox's crash matrix. Each run of its handler signs its row and its invoice."""

import logging
import os
import uuid

import pyxams
from pyxams.databases.resource import DatabaseResource
from pyxams.manager.inbox import keeper
from pyxams.manager.inbox.table import InboxTable
from pyxams.transports.openwire.transport import OpenWireTransport
from pyxams.transports.stomp.transport import StompTransport
from tests.crash.worker import check_in, stop_at
from tests.manager.shop import handle

_TRANSPORTS = {"stomp": StompTransport, "openwire": OpenWireTransport}


def _has_rows_to_sweep(table, epoch):
    return table.database.ask(lambda link: link.execute(f"select 1 from pyxams_inbox where stamp <= {epoch} - 2"))


def set_up(line, plan):
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s worker {os.getpid()} %(levelname)s %(message)s")
    keeper.PERIOD = 0.1
    if moment := plan["moment"]:
        steps = {
            "decide": (DatabaseResource, "commit_with"),
            "settle": (_TRANSPORTS[plan["transport"]], "commit_work"),
            "stamp": (InboxTable, "stamp"),
            "sweep": (InboxTable, "sweep", _has_rows_to_sweep),
        }
        stop_at(line, moment.when, *steps[moment.step])


def consume(line, plan):
    """Wait for the test's word, and then work until SIGTERM."""
    set_up(line, plan)
    with pyxams.TransactionManager(plan["name"], plan["resources"], log=plan["log"]) as tm:

        def bill(order):
            handle(tm, f"{order.body} {uuid.uuid4().hex[:8]}", plan["invoices"])

        check_in(line, "ready")
        tm.consume("mq", plan["orders"], bill, prefetch=2, inbox=plan["inbox"])
