"""What the processes of the crash matrix do. Each stops at one moment, until the test has struck or taken aim."""

import logging
import os
import signal
import threading

import psycopg

import pyxams
from pyxams.client.resource import BrokerResource
from pyxams.databases.resource import DatabaseResource
from pyxams.manager.log.log import Log
from pyxams.manager.workers.overlap import Overlap
from tests.manager.scripted import Scripted
from tests.manager.shop import handle, insert


class Application:
    def work(self):
        """Called when the order has been handled, as a moment to stop at."""


class VotingTogether(Overlap):
    def finish_later(self, completion):
        return False


_OWNERS = {"app": Application, "mq": BrokerResource, "db": DatabaseResource, "log": Log}


def stop_at(line, when, owner, method, matters=lambda *arguments: True):
    """At the first call that `matters`. The test hears the xid of the step, if it has one."""
    original, first = getattr(owner, method), threading.Lock()

    def stop(arguments):
        if first.acquire(blocking=False):
            check_in(line, ("moment", next((str(each) for each in arguments if isinstance(each, pyxams.Xid)), None)))

    def wrapped(*arguments, **options):
        if first.locked() or not matters(*arguments):
            return original(*arguments, **options)
        if when != "after":
            stop(arguments)
        result = original(*arguments, **options)
        stop(arguments)
        return result

    setattr(owner, method, wrapped)


def check_in(line, news):
    line.send(news)
    line.recv()


def refuse():
    raise pyxams.XAError(pyxams.XA_RBROLLBACK, "the last voter says no")


def _transact(line, tm, plan):
    with tm.session("mq").consumer(plan["orders"], prefetch=2) as orders, tm.transaction() as transaction:
        order = orders.receive(timeout=20)
        check_in(line, ("received", order.body))
        handle(tm, order.body, plan["invoices"])
        Application().work()
        if plan["busy"]:
            tm._runtime.resources["db"].database.voted_yes = True
            VotingTogether().serve(transaction._managed, next_is_here=True)
        if plan["course"] == "rollback":
            transaction.enlist(Scripted(prepare=refuse))


def set_up(line, plan):
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s worker {os.getpid()} %(levelname)s %(message)s")
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    if plan["moment"]:
        when, step = plan["moment"]
        owner, method = step.split(".")
        stop_at(line, when, _OWNERS[owner], method)


def managed(line, plan):
    """Recover, handle one order if the plan has a course, and then stay idle until SIGTERM."""
    set_up(line, plan)
    with pyxams.TransactionManager(plan["name"], plan["resources"], **plan["options"]) as tm:
        told = None
        if plan["course"]:
            try:
                _transact(line, tm, plan)
                told = "commit"
            except pyxams.CannotCommitError:
                told = "rollback"
            except pyxams.OutcomeUnknownError:
                pass
        line.send(("told", told))
        signal.sigwait([signal.SIGTERM])


def unmanaged(line, plan):
    """The mistake that the matrix must catch: two plain commits, one after the other."""
    with pyxams.connect(plan["resources"]["mq"]) as connection, psycopg.connect(plan["resources"]["db"]) as db:
        session = connection.session()
        order = session.consumer(plan["orders"], prefetch=2).receive(timeout=20)
        check_in(line, ("received", order.body))
        insert(db, order.body)
        session.send(plan["invoices"], order.body)
        first, second = (db, session) if plan["first"] == "db" else (session, db)
        first.commit()
        check_in(line, ("moment", None))
        second.commit()
