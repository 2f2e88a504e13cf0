"""Narayana commits a pyxams branch beside a JDBC one, and finishes both after a crash.

PostgreSQL needs max_prepared_transactions above 0. Narayana's log is the folder narayana-log.

pip install '.[jta,broker]'
python examples/with_narayana.py tcp://localhost:61616 'jdbc:postgresql://localhost/shop?user=me' --crash decided
python examples/with_narayana.py tcp://localhost:61616 'jdbc:postgresql://localhost/shop?user=me' --recover
"""

import argparse
import os
import signal
from pathlib import Path

import jpype

import pyxams
from pyxams.contrib.jta import to_java
from pyxams.testing.files import shipped
from pyxams.testing.jars import fetch
from pyxams.testing.java import find_java

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("jdbc")
parser.add_argument("--name", default="narayana")
parser.add_argument("--orders", default="orders")
parser.add_argument("--invoices", default="invoices")
parser.add_argument("--crash", choices=["prepared", "decided"], help="die before or after Narayana logs its decision")
parser.add_argument("--recover", action="store_true")
arguments = parser.parse_args()

settings = {
    "ObjectStoreEnvironmentBean.objectStoreDir": "narayana-log",
    "CoreEnvironmentBean.nodeIdentifier": arguments.name,
    "JTAEnvironmentBean.xaRecoveryNodes": arguments.name,
    # One process at a time uses this log, so Narayana needs no sockets to find others, and need not wait for them.
    "CoreEnvironmentBean.processImplementationClassName": "com.arjuna.ats.internal.arjuna.utils.UuidProcessId",
    "CoordinatorEnvironmentBean.transactionStatusManagerEnable": "false",
    "RecoveryEnvironmentBean.recoveryBackoffPeriod": "1",
    "JTAEnvironmentBean.orphanSafetyInterval": "1",
}
# So that the example needs no set-up, it borrows the Java and the pinned jars of the project's own tests.
os.environ["JAVA_HOME"] = str(Path(find_java()).resolve().parents[1])
jpype.startJVM(*(f"-D{key}={value}" for key, value in settings.items()), classpath=fetch(shipped("narayana.jars")))
arjuna = jpype.JPackage("com").arjuna.ats

source = jpype.JClass("org.postgresql.xa.PGXADataSource")()
source.setUrl(arguments.jdbc)
with source.getConnection() as plain:
    plain.createStatement().execute("create table if not exists invoices (body text)")
database = source.getXAConnection()


class Dying:
    """A resource that kills the process where --crash says."""

    def __init__(self, resource):
        self.resource = resource

    def __getattr__(self, name):
        return getattr(self.resource, name)

    def prepare(self, xid):
        vote = self.resource.prepare(xid)
        return self.die() if arguments.crash == "prepared" else vote

    def commit(self, xid, one_phase):
        self.die()

    def die(self):
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def invoice(session):
    orders = session.consumer(arguments.orders)
    manager = arjuna.jta.TransactionManager.transactionManager()
    manager.begin()
    resource = Dying(session.xa_resource) if arguments.crash else session.xa_resource
    manager.getTransaction().enlistResource(to_java(resource))
    manager.getTransaction().enlistResource(database.getXAResource())
    if order := orders.receive(timeout=5):
        insert = database.getConnection().prepareStatement("insert into invoices values (?)")
        insert.setString(1, order.body)
        insert.execute()
        session.send(arguments.invoices, f"invoice for {order.body}")
    manager.commit()
    print(f"invoiced {order.body}" if order else "no order came")


def recover(session):
    resources = jpype.JArray(jpype.JClass("javax.transaction.xa.XAResource"))(
        [to_java(session.xa_resource), database.getXAResource()]
    )
    helper = {"initialise": lambda _: True, "getXAResources": lambda: resources}
    recovery = arjuna.arjuna.recovery.RecoveryManager
    manager = recovery.manager(recovery.DIRECT_MANAGEMENT)
    module = arjuna.internal.jta.recovery.arjunacore.XARecoveryModule.getRegisteredXARecoveryModule()
    module.addXAResourceRecoveryHelper(jpype.JProxy(arjuna.jta.recovery.XAResourceRecoveryHelper, dict=helper))
    manager.scan()
    manager.terminate()
    print("recovery has run")


with pyxams.connect(arguments.broker, name=arguments.name) as connection:
    (recover if arguments.recover else invoice)(connection.xa_session())
database.close()
