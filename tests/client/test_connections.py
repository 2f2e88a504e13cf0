"""Links that are lost, silent, full or inherited."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import pyxams
from tests.support import outside
from tests.support.clients import PATIENCE, branch, relay, take, take_bodies
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for
from tests.xa.conformance import code_of

pair = pytest.mark.targets("classic6-stomp", "classic6-openwire")
transports = pytest.mark.parametrize("url_of", ["stomp_url", "openwire_url"])


@pytest.fixture
def proxy(target):
    with Proxy(getattr(target.broker, f"{target.transport}_port")) as proxy:
        proxy.url = proxy.url_for(target.url)
        yield proxy


@pytest.mark.parametrize("kind", ["local", "xa"])
def test_a_transaction_that_loses_its_link_rolls_back_whole(target, proxy, connect, queue, unique, kind):
    out, xid = unique("out"), pyxams.Xid(1, queue.encode())
    outside.put(target.broker, queue, ["order"])
    connection = connect(f"failover:({proxy.url})")
    session, link = connection.session(), connection._transport().link
    xa, consumer = session.xa_resource, session.consumer(queue)
    if kind == "xa":
        xa.start(xid)
    session.send(out, take_bodies(consumer)[0])
    proxy.cut_all()
    wait_for(lambda: link.error)
    for _ in range(2):
        with pytest.raises(pyxams.Error):
            session.send(out, "later")
    if kind == "xa":
        assert code_of(xa.end, xid) == code_of(xa.prepare, xid) == pyxams.XA_RBCOMMFAIL
    else:
        with pytest.raises(pyxams.CannotCommitError):
            session.commit()
    with session.transaction():
        session.send(out, take_bodies(consumer)[0] + " again")
    assert outside.bodies(target.broker, out) == ["order again"]


@pytest.mark.targets("classic6-stomp", "classic6-openwire", "artemis-openwire")
def test_an_idle_consumer_receives_again_after_a_restart(target, connect, queue):
    consumer = connect(target).session().consumer(queue)
    with ThreadPoolExecutor(1) as thread:
        receiving = thread.submit(consumer.receive, 60)
        target.broker.restart()
        outside.put(target.broker, queue, ["after"])
        assert receiving.result().body == "after"


@pair
def test_reconnection_backs_off_and_gives_up_at_the_urls_limit(target, proxy, connect, queue):
    url = f"failover:({proxy.url})?initialReconnectDelay=100&backOffMultiplier=2&maxReconnectAttempts=4"
    consumer = connect(url).session(transacted=False).consumer(queue)
    proxy.refuse()
    proxy.cut_all()
    started = time.monotonic()
    assert consumer.receive(timeout=0.02) is None
    with pytest.raises(pyxams.ConnectionLostError, match="cannot reach"):
        consumer.receive()
    assert time.monotonic() - started >= (0.1 + 0.2 + 0.4) / 2
    proxy.accept()
    outside.put(target.broker, queue, ["back"])
    assert take_bodies(consumer) == ["back"]


@pair
def test_a_broker_that_stays_down_is_an_error_not_an_empty_queue(target, proxy, connect, queue):
    session = connect(proxy, timeout=1).session()
    consumer = session.consumer(queue)
    proxy.refuse()
    proxy.cut_all()
    with pytest.raises(pyxams.ConnectionLostError):
        consumer.receive()
    assert code_of(session.xa_resource.recover) == pyxams.XAER_RMFAIL
    with pytest.raises(pyxams.ConnectionLostError, match=f"cannot reach {proxy.url}"):
        connect(proxy)


@transports
def test_a_prepared_branch_follows_its_store_to_the_standby(shared_store, connect, queue, url_of):
    urls = ",".join(getattr(broker, url_of) for broker in (shared_store.standby, shared_store.active))
    outside.put(shared_store.active, queue, ["order"])
    session = connect(f"failover:({urls})?randomize=false").xa_session()
    xa, xid = session.xa_resource, relay(session, session.consumer(queue), "out")
    identity = xa.identity()
    shared_store.fail_over()
    wait_for(lambda: code_of(xa.commit, xid) is None)
    assert xa.identity() == identity
    assert outside.bodies(shared_store.active, "out") == ["order"]


@transports
def test_a_branch_is_never_taken_as_finished_on_an_unrelated_broker(classic6, classic5, connect, queue, url_of):
    home, stranger = getattr(classic6, url_of), getattr(classic5, url_of)
    with Proxy(int(home.rpartition(":")[2])) as proxy:
        connection = connect(f"failover:({proxy.url_for(home)},{stranger})?randomize=false")
        session, link = connection.xa_session(), connection._transport().link
        with branch(session) as xid:
            session.send(queue, "x")
        session.xa_resource.prepare(xid)
        proxy.refuse()
        proxy.cut_all()
        wait_for(lambda: link.error)
        for call in (session.xa_resource.commit, session.xa_resource.rollback, session.xa_resource.find):
            with pytest.raises(pyxams.XAError, match="XAER_RMFAIL.*another"):
                call(xid)
    connect(home).xa_session().xa_resource.commit(xid)
    assert (outside.bodies(classic6, queue), outside.bodies(classic5, queue)) == (["x"], [])


@pytest.mark.targets("classic6-stomp", "classic6-openwire", "artemis-openwire")
def test_a_slow_handler_keeps_its_connection(target, connect, queue):
    outside.put(target.broker, queue, ["slow"])
    session = connect(target, heartbeat=0.5).session()
    with session.transaction(), session.consumer(queue) as consumer:
        take(consumer)
        time.sleep(3.5)  # The handler: seven periods.
    assert outside.bodies(target.broker, queue) == []


@pair
@pytest.mark.parametrize(("options", "cause"), [({"heartbeat": 0.3}, "heart-beat"), ({"timeout": 1}, "timed out")])
def test_a_silent_link_is_noticed(target, proxy, connect, queue, options, cause):
    session = connect(proxy, **options).session(transacted=False)
    proxy.silence()
    with pytest.raises(pyxams.Error, match=cause):
        session.send(queue, "x")


def test_a_full_broker_gives_a_timeout_that_says_so(new_variant, connect, unique):
    broker = new_variant(memory_limit=100_000)
    for url in (broker.stomp_url, broker.openwire_url):
        session, queue = connect(url, timeout=1).session(), unique("queue")
        with pytest.raises(pyxams.Error, match="timed out.*blocks its producers"):
            for _ in range(20):
                with session.transaction():
                    session.send(queue, bytes(30_000))


FORKER = """
    import os
    connection = pyxams.connect(url, name=name)
    session = connection.xa_session()
    xa, xid = session.xa_resource, pyxams.Xid(1, name.encode())

    def prepare(session, xid, body):
        session.xa_resource.start(xid)
        session.send(queue, body)
        session.xa_resource.end(xid)
        session.xa_resource.prepare(xid)

    prepare(session, xid, "parent")
    if os.fork() == 0:
        try:
            connection.session(transacted=False).send(queue, "inherited")
        except pyxams.TransactionStateError as error:
            print(error)
        connection.close()
        with pyxams.connect(url, name=name) as own:
            prepare(own.xa_session(), pyxams.Xid(2, name.encode()), "child")
            own.xa_session().xa_resource.commit(pyxams.Xid(2, name.encode()))
        sys.exit()
    link = connection._transport().link
    assert os.wait()[1] == 0
    xa.commit(xid)
    assert link.error is None
"""


@pair
def test_a_forked_child_gets_a_clear_error_and_leaves_the_parent_unharmed(target, spawn, name, queue):
    parent = spawn(FORKER, url=target.url, name=name, queue=queue)
    assert "connect again after fork" in parent.first_line
    assert parent.wait(PATIENCE) == 0
    assert outside.bodies(target.broker, queue) == ["child", "parent"]


HEIR = """
    import os, signal, threading
    session = pyxams.connect(url, name=name).xa_session()
    xa, xid, consumer = session.xa_resource, pyxams.Xid(1, name.encode()), session.consumer(queue + "_in")
    xa.start(xid)
    session.send(queue, "parent")
    xa.end(xid)
    # As if another thread were receiving at the moment of the fork.
    locker = threading.Thread(target=consumer._feed._lock.acquire)
    locker.start()
    locker.join()
    if os.fork() == 0:
        signal.alarm(10)
        told = []
        for call in (lambda: xa.rollback(xid), lambda: xa.prepare(xid), lambda: consumer.wait(0)):
            try:
                told.append(call())
            except pyxams.Error as error:
                told.append("connect again after fork" in str(error))
        print(told)
        os._exit(0)
    os.wait()
    xa.commit(xid, one_phase=True)
"""


@pair
def test_a_forked_child_cannot_speak_for_its_parents_branch(target, spawn, name, queue):
    parent = spawn(HEIR, url=target.url, name=name, queue=queue)
    assert (parent.first_line, parent.wait(PATIENCE)) == ("[True, True, True]", 0)
    assert outside.bodies(target.broker, queue) == ["parent"]


INTERRUPTED = """
    import signal
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pyxams.connect(url, name=name) as connection:
            session = connection.xa_session()
            xa, xid, consumer = session.xa_resource, pyxams.Xid(1, name.encode()), session.consumer(queue)
            xa.start(xid)
            print("receiving")
            session.send(out, consumer.receive().body)
            xa.end(xid)
            xa.prepare(xid)
            print("prepared")
            sys.stdin.readline()
            xa.commit(xid)
    except KeyboardInterrupt:
        sys.exit(7)
"""


@pair
@pytest.mark.parametrize("moment", ["receive", "commit"])
def test_ctrl_c_stops_promptly_and_leaves_what_recovery_can_finish(target, proxy, connect, spawn, name, queue, moment):
    out, xid = f"out_{queue}", pyxams.Xid(1, name.encode())
    worker = spawn(INTERRUPTED, url=proxy.url, name=name, queue=queue, out=out)
    if moment == "commit":
        outside.put(target.broker, queue, ["order"])
        assert worker.stdout.readline() == "prepared\n"
        proxy.hold("replies")
        rule = proxy.on(lambda chunk: len(chunk) > 20, "before", lambda: None)
        print(file=worker.stdin, flush=True)
        rule.wait()
    worker.send_signal(signal.SIGINT)
    assert worker.wait(PATIENCE) == 7
    proxy.release()
    xa = connect(target).xa_session().xa_resource
    wait_for(lambda: code_of(xa.commit, xid) in (None, pyxams.XAER_NOTA))
    assert outside.bodies(target.broker, out) == (["order"] if moment == "commit" else [])
