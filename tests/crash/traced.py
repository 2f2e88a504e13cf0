"""One transaction, to be run under strace. It marks the start and end of each step with a write to the null device."""

import json
import os
import sys

import pyxams
from pyxams.client.resource import BrokerResource
from pyxams.databases import postgresql, sqlite
from pyxams.databases.resource import DatabaseResource
from pyxams.transports.stomp.journal import Journal
from tests.manager.shop import handle

_NULL = os.open(os.devnull, os.O_WRONLY)


def mark(text):
    os.write(_NULL, text.encode())


def mark_around(owner, label, method):
    original = getattr(owner, method)

    def marked(resource, xid, *arguments):
        mark(f"before {label}.{method} {xid}")
        result = original(resource, xid, *arguments)
        mark(f"after {label}.{method} {xid}")
        return result

    setattr(owner, method, marked)


def remove_sync(which):
    """Breaks the product on purpose, to show that the check notices."""
    if which == "journal":
        Journal.sync = lambda journal: None
    elif which == "postgresql":
        postgresql.SYNCED = "0"
    elif which == "sqlite":
        execute = sqlite.SqliteLink.execute
        sqlite.SqliteLink.execute = lambda link, sql: execute(link, sql.replace("= EXTRA", "= NORMAL"))


def main(plan):
    remove_sync(plan["without"])
    for method in ("prepare", "commit"):
        mark_around(BrokerResource, "mq", method)
        mark_around(DatabaseResource, "db", method)
    with pyxams.TransactionManager(plan["name"], plan["resources"], **plan["options"]) as tm:
        with tm.session("mq").consumer(plan["orders"]) as orders, tm.transaction():
            handle(tm, orders.receive(timeout=20).body, plan["invoices"])
        mark("returned")


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
