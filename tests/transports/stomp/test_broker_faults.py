"""Ways in which Classic would lose or repeat a message if the client trusted it."""

import contextlib
import gc
import time

import pytest

import pyxams
from pyxams.transports.settings import ConnectionSettings
from pyxams.transports.stomp.translation import Parcel
from pyxams.transports.stomp.wire import Batch, dial
from pyxams.transports.url import parse_url
from tests.support import outside
from tests.support.clients import branch, prepare, relay, take, take_bodies
from tests.support.variants import element
from tests.support.waiting import wait_for
from tests.xa.conformance import code_of

SLOW_POLICY = """<policyEntry queue="{}"><slowConsumerStrategy>
    <abortSlowAckConsumerStrategy maxTimeSinceLastAck="1000" checkPeriod="200" maxSlowDuration="200"/>
    </slowConsumerStrategy></policyEntry>"""


@pytest.fixture(scope="module", params=["classic6", "classic5"])
def strict(request, module_variant):
    def edit(root):
        policies = [SLOW_POLICY.format(pattern) for pattern in ("slow.>", "pyxams.slow.>")]
        policies += (f'<policyEntry queue="pyxams.{each}.>" memoryLimit="5242880"/>' for each in ("tight", "full"))
        root.find(".//{*}policyEntries").extend(map(element, policies))

    return module_variant(request.param, edit=edit, max_frame_size=5_000_000)


@pytest.fixture
def wary(monkeypatch):
    monkeypatch.setattr("pyxams.transports.stomp.transaction.SLOW", 0.5)


def test_a_large_branch_does_not_make_the_broker_delete_other_records(strict, connect, out, tmp_path):
    with connect(strict, name="tight") as connection:
        session = connection.xa_session()
        waiting = [prepare(session, out, "small") for _ in range(2)]
        for size in (100, 4_000_000, 100):
            session.xa_resource.commit(prepare(session, out, bytes(size)))
    strict.restart()
    xa = connect(strict, name="tight", journal=tmp_path / "other").xa_session().xa_resource
    assert sorted(xa.recover()) == sorted(waiting)


def test_records_that_fill_the_brokers_memory_can_be_finished_by_xid(strict, connect, out):
    voted = []
    with connect(strict, name="full", timeout=3) as connection, pytest.raises(pyxams.XAError, match="memory"):
        session = connection.xa_session()
        for _ in range(40):
            voted.append(prepare(session, out, bytes(200_000)))
    xa = connect(strict, name="full").xa_session().xa_resource
    for xid in voted:
        xa.commit(xid)
    assert xa.recover() == []
    assert len(outside.bodies(strict, out)) == len(voted) > 10


def test_an_input_that_a_slow_consumer_policy_took_back_commits_nothing(strict, connect, queue, out, wary):
    outside.put(strict, f"slow.{queue}", ["order"])
    session = connect(strict).session()
    session.send(out, take_bodies(session.consumer(f"slow.{queue}"))[0])
    assert take_bodies(connect(strict).session(transacted=False).consumer(f"slow.{queue}")) == ["order"]
    with pytest.raises(pyxams.CannotCommitError, match="slow"):
        session.commit()
    assert outside.bodies(strict, out) == []


def test_a_record_that_a_slow_consumer_policy_took_back_commits_once(strict, connect, out, wary):
    session = connect(strict, name="slow").xa_session()
    xid = prepare(session, out, "invoice")
    # The holder is exclusive, so another consumer is offered its messages only once it is removed.
    spy = dial(parse_url(strict.url).endpoints[0], ConnectionSettings(), None)
    with contextlib.closing(spy):
        offered = []
        spy.subscribe("spy", {"destination": "/queue/pyxams.slow.0", "ack": "client"}, offered.append)
        wait_for(lambda: offered)
    assert [code_of(session.xa_resource.commit, xid) for _ in range(3)] == [pyxams.XAER_RMFAIL, None, pyxams.XAER_NOTA]
    assert outside.bodies(strict, out) == ["invoice"]


def test_a_pause_with_no_such_policy_changes_nothing(classic, connect, queue, out, monkeypatch):
    monkeypatch.setattr("pyxams.transports.stomp.transaction.SLOW", 0)
    outside.put(classic, queue, ["a", "b"])
    with connect(classic) as connection:
        session = connection.xa_session()
        session.xa_resource.commit(relay(session, session.consumer(queue), out, count=2))
    assert (outside.bodies(classic, queue), outside.bodies(classic, out)) == ([], ["a", "b"])


def test_the_vote_is_no_if_the_copy_of_an_input_would_not_fit_a_frame(strict, connect, queue):
    outside.put(strict, queue, [bytes(5_000_000 - 180)])
    with connect(strict) as connection:
        session = connection.xa_session()
        with branch(session) as xid:
            take(session.consumer(queue))
        assert code_of(session.xa_resource.prepare, xid) == pyxams.XA_RBCOMMFAIL
    assert len(outside.bodies(strict, queue)) == 1


def test_an_expired_output_of_a_failed_commit_is_not_dead_lettered(classic, connect, out):
    session = connect(classic).session()
    session.send(out, out, ttl=0.001)
    session.send(pyxams.Queue("ID:gone:1", temporary=True), "refused")
    with pytest.raises(pyxams.CannotCommitError):
        session.commit()
    assert out not in outside.bodies(classic, "ActiveMQ.DLQ")


def lenient(root):
    root.set("rollbackOnlyOnAsyncException", "false")


def no_temporaries(root):
    settings = {"groupClass": "com.sun.security.auth.UserPrincipal", "read": "x", "write": "x", "admin": "x"}
    properties = "".join(f'<b:property name="{key}" value="{value}"/>' for key, value in settings.items())
    bean = f'<b:bean class="org.apache.activemq.security.TempDestinationAuthorizationEntry">{properties}</b:bean>'
    entry = f"<tempDestinationAuthorizationEntry>{bean}</tempDestinationAuthorizationEntry>"
    root.find(".//{*}authorizationMap").append(element(entry))


@pytest.mark.parametrize("edit", [lenient, no_temporaries])
def test_a_refused_send_is_heard_before_the_commit_however_the_broker_is_set_up(new_variant, connect, edit):
    rights = dict.fromkeys(("open", "pyxams.>"), dict.fromkeys(("read", "write", "admin"), ("ann",)))
    broker = new_variant(users={"ann": "a"}, rights=rights, edit=edit)
    connection = connect(broker, user="ann", password="a")
    session, link = connection.session(), connection._transport().link
    for number in range(40):
        with branch(session) as xid:
            session.send("open", "part")
            session.send("forbidden", "refused")
        call = session.xa_resource.prepare if number % 2 else lambda xid: session.xa_resource.commit(xid, True)
        assert code_of(call, xid) == pyxams.XA_RBROLLBACK
    session.xa_resource.commit(prepare(session, "open", "whole"))
    assert (link.error, connection._transport()._wire.barrier.works) == (None, edit is lenient)
    assert outside.bodies(broker, "open") == ["whole"]


@pytest.mark.parametrize("sends", [0, 1])
def test_a_refused_acknowledgement_stops_the_commit(classic, connect, queue, out, sends):
    outside.put(classic, queue, ["a", "b"])
    session = connect(classic).session()
    take(session.consumer(queue), 2)
    delivery = session.xa_resource._local.loans[0][1]
    delivery.handle = delivery.handle._replace(message_id="ID:unknown:1:1:1:1")
    for _ in range(sends):
        session.send(out, "x")
    with pytest.raises(pyxams.CannotCommitError, match="ACK"):
        session.commit()
    assert sorted(take_bodies(connect(classic).session().consumer(queue), 2)) == ["a", "b"]
    assert outside.bodies(classic, out) == []


def test_a_java_property_that_cannot_be_its_header_stays_a_property(classic, connect, queue, java_peer):
    java_peer.send(classic.openwire_url, queue, "x", properties={"expires": 3600, "priority": "high"})
    [message] = take(connect(classic).session().consumer(queue))
    assert (message.expires, message.priority) == (None, 4)
    assert message.properties == {"expires": "3600", "priority": "high"}


def test_collecting_an_abandoned_browse_on_the_reading_thread_keeps_the_link(classic6, connect, queue):
    outside.put(classic6, queue, ["a", "b"])
    connection = connect(classic6, timeout=3)
    session, wire = connection.session(), connection._transport()._wire
    cycle = [session.browse(queue)]
    next(cycle[0])
    cycle.append(cycle)
    wire.subscribe("collector", {"destination": f"/queue/{queue}_gc"}, lambda _: gc.collect())
    del cycle
    for _ in range(3):
        connection.session(transacted=False).send(f"{queue}_gc", "x")
    wait_for(lambda: len(wire.handlers) == 2)
    assert wire.link.error is None


def test_a_browse_that_is_left_waiting_holds_the_broker_back_and_the_link_stays_usable(classic6, connect, queue):
    body = "x" * 5000
    outside.put(classic6, queue, [body] * 3000)
    connection = connect(classic6, heartbeat=0.5, timeout=10)
    wire, found = connection._transport()._wire, connection.session().browse(queue)
    next(found)
    # Longer than the silence that either side allows.
    time.sleep(2)
    assert [len(each) < 1000 for each in wire.link.backlogs.values()] == [True]
    batch = Batch(wire)
    for _ in range(3000):
        batch.send(Parcel(f"destination:/queue/{queue}_more\n".encode(), body.encode()))
    batch.run("more sends than the sockets hold")
    assert sum(1 for _ in found) == 2999
    assert len(outside.bodies(classic6, f"{queue}_more")) == 3000 and not wire.link.backlogs
