"""Once a recovered branch has committed, Classic's JDBC store can pass over later XA sends. No client can prevent it.

The broker counts the recovered send twice, so from then on it reads further in its table than it knows to be complete.
An XA commit that is still on its way there, with a lower number, is left behind.
"""

import contextlib
import functools
from concurrent.futures import ThreadPoolExecutor

import pytest

import pyxams
from tests.support import clients, outside
from tests.support.java import JavaPeer
from tests.support.profiles import Profile
from tests.support.waiting import wait_for

BODIES = ["overtaken", "quick"]
# The broker's statement that makes that message visible waits here, for as long as the test holds the lock.
SLOW = """
    create function stall() returns trigger language plpgsql as
        'begin perform pg_advisory_xact_lock(1); return new; end';
    create trigger stall before insert or update on activemq_msgs for each row
        when (new.xid is null and new.container = 'queue://{queue}' and position('overtaken' in new.msg) > 0)
        execute function stall()
"""


@pytest.fixture
def broker(postgresql_stock, tmp_path):
    with Profile("classic-jdbc", tmp_path, database=postgresql_stock, cache=False) as started:
        yield started


@pytest.fixture
def prepare(connect, queue):
    """Gives the call that commits the branch."""

    def prepare(url, body):
        session = connect(url).xa_session()
        return functools.partial(session.xa_resource.commit, clients.prepare(session, queue, body))

    return prepare


def offered(broker, database, queue, prepare, *, recovered=True):
    """What the queue offers after one commit has overtaken another, and what it offers after a restart."""
    first = prepare("first")
    if recovered:
        broker.restart()
    first()
    assert outside.bodies(broker, queue) == ["first"]
    slow, quick = map(prepare, BODIES)
    database.query(SLOW.format(queue=queue))
    with ThreadPoolExecutor() as pool, outside._Link(broker) as reader:
        with database.connect() as holder:
            holder.execute("select pg_advisory_lock(1)")
            overtaken = pool.submit(slow)
            wait_for(lambda: database.query("select 1 from pg_locks where locktype = 'advisory' and not granted"))
            quick()
            reader.subscribe(queue)
            reader.next_message(timeout=2)
        overtaken.result(timeout=30)
    at_once = sorted(outside.bodies(broker, queue))
    broker.restart()
    return at_once, outside.bodies(broker, queue)


@pytest.mark.parametrize(
    ("transport", "recovered", "found"),
    [("openwire", True, (["quick"], ["overtaken"])), ("openwire", False, (BODIES, [])), ("stomp", True, (BODIES, []))],
    ids=["hidden", "not-without-a-recovery", "not-over-stomp"],
)
def test_an_overtaken_send_is_hidden_until_the_next_restart(
    broker, postgresql_stock, prepare, queue, transport, recovered, found
):
    ours = functools.partial(prepare, getattr(broker, f"{transport}_url"))
    assert offered(broker, postgresql_stock, queue, ours, recovered=recovered) == found


def test_the_java_clients_is_too(broker, postgresql_stock, java_peer, queue):
    with contextlib.closing(JavaPeer()) as other:

        def prepare(body):
            peer, xid = other if body == "quick" else java_peer, pyxams.Xid(1, queue.encode(), body.encode())
            peer.prepare(broker.openwire_url, xid, sends=[(queue, body)])
            return functools.partial(peer.commit, broker.openwire_url, xid)

        assert offered(broker, postgresql_stock, queue, prepare) == (["quick"], ["overtaken"])
