"""Brokers that delete an idle queue, which a send in a transaction does not keep."""

import time

import pytest

from pyxams.transports.link import Link
from tests.support import outside
from tests.support.brokers import queue_names, rebuild_index
from tests.support.clients import branch, kill, prepare, relay, take, take_bodies
from tests.support.variants import element
from tests.support.waiting import wait_for

ARTEMIS = """<address-queue-scan-period>50</address-queue-scan-period>
<address-settings>
  <address-setting match="shop.#"><auto-delete-queues>true</auto-delete-queues></address-setting>
  <address-setting match="others.#"><auto-delete-queues>true</auto-delete-queues></address-setting>
  <address-setting match="pyxams.#"><auto-delete-queues>true</auto-delete-queues></address-setting>
  <address-setting match="shop.few.#"><default-max-consumers>3</default-max-consumers></address-setting>
  <address-setting match="*.#"><max-size-bytes>-1</max-size-bytes></address-setting>
</address-settings>
<security-settings>
  <security-setting match="others.#"><permission type="send" roles="amq,shop"/><permission type="consume" roles="amq"/>
    <permission type="createAddress" roles="amq,shop"/><permission type="createDurableQueue" roles="amq,shop"/>
  </security-setting>
</security-settings>"""
PAIRS = ["classic-openwire", "classic-stomp", "artemis-openwire"]


@pytest.fixture(scope="module")
def brokers(module_profile):
    started = {}

    def running(kind):
        if kind not in started:
            options = {"artemis": ARTEMIS} if kind == "artemis" else {"idle": 100}
            started[kind] = module_profile("artemis-created" if kind == "artemis" else "classic-managed", **options)
        return started[kind]

    return running


@pytest.fixture
def reach(brokers):
    def broker_and_url(pair):
        kind, transport = pair.split("-")
        return brokers(kind), getattr(brokers(kind), f"{transport}_url")

    return broker_and_url


def await_collection(broker, name):
    """Return once the broker has collected a queue that became idle now, and so any that is idle already."""
    witness = f"{name}_witness"
    # A sweep deletes its queues one by one, in any order. Only the next one's work shows that it has ended.
    for _ in range(2):
        outside.drain(broker, witness)
        wait_for(lambda: witness not in queue_names(broker))


def stall_before_the_commit(monkeypatch, broker, queue, reader):
    """Between the send and the next write, the queue's reader leaves and the broker collects."""
    write, sent = Link.write, []

    def stalling(link, data):
        if sent == [link]:
            sent.append(None)
            reader.close()
            await_collection(broker, queue)
        write(link, data)
        if b"the output" in data and not sent:
            sent.append(link)

    monkeypatch.setattr(Link, "write", stalling)
    return sent


@pytest.mark.parametrize("pair", PAIRS)
def test_a_prepared_output_outlasts_collection_and_its_queue_is_let_go_afterwards(reach, connect, out, pair, warnings):
    broker, url = reach(pair)
    session = connect(url).xa_session()
    # Artemis collects only a queue that has had a consumer.
    with connect(url).session().consumer(out):
        xid = prepare(session, out, "invoice")
    # Longer than an idle pin stays.
    time.sleep(2.7)
    await_collection(broker, out)
    session.xa_resource.commit(xid)
    assert outside.bodies(broker, out) == ["invoice"]
    wait_for(lambda: out not in queue_names(broker))
    session.xa_resource.commit(prepare(session, out, "again"))
    assert (outside.bodies(broker, out), warnings()) == (["again"], [])


@pytest.mark.parametrize("pair", ["classic-openwire", "classic-stomp", "artemis-stomp"])
def test_a_local_transaction_that_stalls_before_its_commit_keeps_its_outputs(reach, connect, out, pair, monkeypatch):
    broker, url = reach(pair)
    session, reader = connect(url).session(), connect(broker.openwire_url).session().consumer(out)
    stalled = stall_before_the_commit(monkeypatch, broker, out, reader)
    with session.transaction():
        session.send(out, "the output")
        session.send(out, "another")
    assert (len(stalled), outside.bodies(broker, out)) == (2, ["the output", "another"])


@pytest.mark.parametrize("commit", [True, False])
def test_over_stomp_a_dead_workers_branch_loses_nothing(reach, connect, queue, out, commit, warnings):
    broker, url = reach("classic-stomp")
    outside.put(broker, queue, ["order"])
    with connect(url) as worker:
        xid = relay(session := worker.xa_session(), session.consumer(queue), out)
    wait_for(lambda: not {queue, out} & set(queue_names(broker)))
    xa = connect(url).xa_session().xa_resource
    assert xa.recover() == [xid]
    (xa.commit if commit else xa.rollback)(xid)
    assert (outside.bodies(broker, out if commit else queue), warnings()) == (["order"], [])


def test_over_stomp_a_queue_that_may_not_be_read_gets_its_output_afresh(reach, connect, unique):
    broker, url = reach("classic-stomp")
    session, out = connect(url).xa_session(), f"others.{unique()}"
    xid = prepare(session, out, "invoice")
    wait_for(lambda: out not in queue_names(broker))
    session.xa_resource.commit(xid)
    assert outside.bodies(broker, out) == ["invoice"]


@pytest.mark.parametrize("pair", ["artemis-openwire", "artemis-stomp"])
def test_on_artemis_a_queue_that_may_not_be_read_is_made_again(reach, connect, unique, pair):
    broker, url = reach(pair)
    session, out = connect(url, user="shop").session(), f"others.{unique()}"
    for body in ("first", "second"):
        with session.transaction():
            session.send(out, body)
        assert outside.bodies(broker, out) == [body]
        wait_for(lambda: out not in queue_names(broker))


@pytest.mark.parametrize("pair", ["artemis-openwire", "artemis-stomp"])
def test_a_queue_with_few_places_for_consumers_keeps_them_all(reach, connect, unique, pair):
    broker, url = reach(pair)
    out = f"shop.few.{unique()}"
    outside.put(broker, out, ["first"])
    sessions = [connect(url).session() for _ in range(2)]
    for session in sessions:
        session.send(out, "before")
        session.commit()
    consumers = [connect(broker.openwire_url).session().consumer(out, selector=each) for each in (None, "a=1", "a=2")]
    sessions[0].send(out, "after")
    sessions[0].commit()
    assert take_bodies(consumers[0], 4) == ["first", "before", "before", "after"]


@pytest.mark.parametrize("pair", ["artemis-openwire", "artemis-stomp"])
def test_a_plain_send_has_no_pin_and_still_makes_its_queue_again(reach, connect, out, pair):
    broker, url = reach(pair)
    session = connect(url).session(transacted=False)
    for body in ("first", "second"):
        session.send(out, body)
        assert outside.bodies(broker, out) == [body]
        await_collection(broker, out)
        assert out not in queue_names(broker)


def test_a_long_doubt_over_a_queue_with_no_pin_is_warned_of(reach, new_variant, connect, unique, warnings):
    limit = "maximumProducersAllowedPerConnection"
    few = new_variant(edit=lambda root: root.find(".//{*}transportConnector").set(limit, "1"))
    for url in (reach("artemis-openwire")[1], few.openwire_url):
        session, out = connect(url).xa_session(), f"shop.few.{unique()}"
        session.xa_resource.commit(prepare(session, out, "at once"))
        xid = prepare(session, out, "late")
        time.sleep(1)
        session.xa_resource.commit(xid)
        [warning] = warnings(out)
        assert f"{xid} is to commit" in warning


def test_a_pin_is_never_the_exclusive_consumer(new_variant, connect, out):
    policy = element('<policyEntry queue=">" allConsumersExclusiveByDefault="true"/>')
    broker = new_variant(edit=lambda root: root.find(".//{*}policyEntries").append(policy))
    session = connect(broker.stomp_url).xa_session()
    xid = prepare(session, out, "prepared")
    consumer = connect(broker.openwire_url).session().consumer(out)
    outside.put(broker, out, ["plain"])
    assert take_bodies(consumer) == ["plain"]
    session.xa_resource.commit(xid)
    assert take_bodies(consumer) == ["prepared"]


@pytest.mark.parametrize("pair", PAIRS)
def test_our_own_queues_survive(reach, connect, out, pair):
    broker, url = reach(pair)
    with connect(url) as connection:
        identity = connection._transport().identity()
        connection._transport().force(xid := prepare(connection.xa_session(), out, "x"), commit=False)
    await_collection(broker, out)
    xa = connect(url).xa_session().xa_resource
    assert (xa.identity(), xa.find(xid).state) == (identity, "heuristic-rollback")
    xa.forget(xid)


WORKER = """
from tests.support.clients import prepare
print(prepare(pyxams.connect(url).xa_session(), out, "invoice"))
sys.stdin.read()
"""


@pytest.mark.parametrize(
    ("pair", "setting"), [("classic-openwire", "gcInactiveDestinations"), ("artemis-openwire", "auto-delete-queues")]
)
def test_recovery_warns_of_each_branch_that_nobody_kept(reach, connect, spawn, out, pair, setting, warnings, request):
    broker, url = reach(pair)
    workers = [spawn(WORKER, url=url, out=out, environment={"PYTHONPATH": str(request.config.rootpath)}) for _ in "ab"]
    for worker in workers:
        kill(worker)
    wait_for(lambda: out not in queue_names(broker))
    xa = connect(url).xa_session().xa_resource
    for xid in xa.recover():
        xa.commit(xid)
    for worker in workers:
        [warning] = warnings(f"{worker.first_line} is to commit")
        assert setting in warning
        assert warning.split("'")[-2] in broker.log.read_text()
    # What it warns of.
    assert outside.bodies(broker, out) == []


@pytest.mark.parametrize("kind", ["classic", "artemis"])
@pytest.mark.parametrize("commit", [True, False])
def test_a_worker_that_outlives_a_restart_warns_too(reach, connect, queue, out, kind, commit, warnings):
    broker, url = reach(f"{kind}-openwire")
    outside.put(broker, queue, ["order"])
    session = connect(url).xa_session()
    with session.consumer(queue) as consumer:
        xid = relay(session, consumer, out)
    broker.restart()
    await_collection(broker, out)
    (session.xa_resource.commit if commit else session.xa_resource.rollback)(xid)
    if kind == "artemis" and not commit:
        assert (warnings(str(xid)), outside.bodies(broker, queue)) == ([], ["order"])
        return
    [warning] = warnings(f"{xid} is to")
    assert ("outputs" if commit else "inputs") in warning
    assert outside.bodies(broker, out if commit else queue) == []


def test_the_advice_for_a_hidden_message_holds_with_collection_on(module_profile, connect, queue, warnings):
    broker = module_profile("classic-managed", idle=2000)
    outside.put(broker, queue, ["undone", "behind"])
    with connect(broker.openwire_url) as worker:
        session = worker.xa_session()
        with branch(session) as xid:
            take(session.consumer(queue, prefetch=1))
        session.xa_resource.prepare(xid)
    for _ in range(2):
        broker.stop()
        broker.start()
        # A write to the queue stores the count that the start took the branch off.
        outside.put(broker, queue, ["later"])
    session = connect(broker.openwire_url).session()
    session.consumer(queue, selector="1 = 0")
    session.xa_resource.rollback(xid)
    [advice] = warnings("delete db.data and db.redo")
    assert "keep a consumer" in advice
    assert len(list(session.browse(queue))) == 3
    await_collection(broker, queue)
    rebuild_index(broker)
    assert sorted(outside.bodies(broker, queue)) == ["behind", "later", "later", "undone"]
    broker.stop()
