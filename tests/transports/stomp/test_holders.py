"""Slots, and many branches in doubt."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

import pyxams
from pyxams.transports.interface import ClientIdTakenError
from pyxams.transports.stomp import courier, slots
from pyxams.transports.stomp.orders import Clerk
from tests.support import outside
from tests.support.brokers import queue_names
from tests.support.clients import prepare, relay, take_bodies
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for
from tests.xa.conformance import code_of

SCAN = pyxams.TMSTARTRSCAN


def test_fifty_workers_share_a_name(classic, connect, name, out):
    def start(number):
        connection = connect(classic)
        return connection, prepare(connection.xa_session(), out, str(number))

    with ThreadPoolExecutor(10) as threads:
        workers = list(threads.map(start, range(50)))
    for connection, _ in workers[::2]:
        connection.close()
    xa = connect(classic).xa_session().xa_resource
    assert sorted(xa.recover(SCAN)) == sorted(xid for _, xid in workers)
    for _, xid in workers:
        xa.commit(xid)
    assert sorted(map(int, outside.bodies(classic, out))) == list(range(50))
    assert len([each for each in queue_names(classic) if each.startswith(f"pyxams.{name}.")]) <= 51


def test_a_thousand_branches_in_doubt_are_listed_and_finished_in_any_order(classic, connect, unique, out):
    stranger = connect(classic, name=unique("other")).xa_session()
    foreign = [prepare(stranger, out, "foreign") for _ in range(10)]
    with connect(classic) as connection:
        session = connection.xa_session()
        bodies = {prepare(session, out, str(number)): number for number in range(990)}
        # Some while their outputs still wait in open transactions, long after they were sent.
        for xid in random.Random(1).sample(list(bodies)[:100], 100):
            session.xa_resource.commit(xid)
    xa = connect(classic).xa_session().xa_resource
    listed = xa.recover(SCAN)
    assert len(listed) == 890
    assert set(listed) <= set(bodies)
    assert {info.xid for info in connect(classic)._transport().branches(every_name=True)} >= {*listed, *foreign}
    random.Random(2).shuffle(listed)
    for xid in listed:
        xa.commit(xid)
    assert xa.recover(SCAN) == []
    assert code_of(xa.commit, foreign[0]) == pyxams.XAER_NOTA
    assert sorted(map(int, outside.bodies(classic, out))) == list(range(990))
    assert sorted(stranger.xa_resource.recover(SCAN)) == sorted(foreign)
    for xid in foreign:
        stranger.xa_resource.rollback(xid)


def test_a_holder_keeps_at_most_a_hundred_transactions_open(classic, connect, out):
    """If it dies, nobody can list its branches until the broker has rolled back each of these, with a sync."""

    def still_open():
        return proxy.requests.count(b"BEGIN\n") - proxy.requests.count(b"COMMIT\n") - proxy.requests.count(b"ABORT\n")

    with Proxy(classic.stomp_port, record=True) as proxy, connect(proxy.url_for(classic.url)) as connection:
        session = connection.xa_session()
        xids = [prepare(session, out, str(number)) for number in range(120)]
        wait_for(lambda: still_open() == 100)
        assert outside.bodies(classic, out) == []
        for number, xid in enumerate(xids):
            (session.xa_resource.rollback if number % 2 else session.xa_resource.commit)(xid)
        assert outside.bodies(classic, out) == [str(number) for number in range(0, 120, 2)]
        last = prepare(session, out, "last")
        wait_for(lambda: still_open() == 1)
        session.xa_resource.rollback(last)


def test_of_racing_commits_and_rollbacks_one_wins(classic, connect, in_doubt, queue, out):
    xid = in_doubt(classic)
    racers = [connect(classic).xa_session().xa_resource for _ in range(6)]
    with ThreadPoolExecutor(6) as threads:
        calls = [threads.submit(code_of, xa.commit if n % 2 else xa.rollback, xid) for n, xa in enumerate(racers)]
    codes = [call.result() for call in calls]
    assert sorted(codes, key=str) == [pyxams.XAER_NOTA] * 5 + [None]
    committed = codes.index(None) % 2
    assert outside.bodies(classic, out) == (["order"] if committed else [])
    assert outside.bodies(classic, queue) == ([] if committed else ["order"])


def test_a_worker_that_keeps_reconnecting_leaves_one_queue(classic, connect, name):
    for _ in range(4):
        connect(classic).xa_session()
    for _ in range(12):
        with connect(classic) as connection:
            connection.xa_session()
    held = [each for each in queue_names(classic) if each.startswith(f"pyxams.{name}.")]
    assert held == [f"pyxams.{name}.{slot}" for slot in range(5)]


def test_a_connection_that_never_prepares_still_serves_its_slot(classic, connect, in_doubt, out):
    xid = in_doubt(classic)
    connect(classic).session()
    connect(classic).xa_session().xa_resource.commit(xid)
    assert outside.bodies(classic, out) == ["order"]


def test_a_client_id_is_a_slot_that_others_can_recover(classic, connect, in_doubt, unique, out):
    client_id = unique("id: é.>")
    xid = in_doubt(classic, client_id=client_id)
    xa = connect(classic).xa_session().xa_resource
    assert xa.recover(SCAN) == [xid]
    owner = connect(classic, client_id=client_id).xa_session().xa_resource
    xa.commit(xid)
    assert owner.recover(SCAN) == []
    assert outside.bodies(classic, out) == ["order"]


def test_find_shows_the_contents_of_another_holders_branch(classic, connect, name, queue, out):
    outside.put(classic, queue, ["order"], colour="red")
    session = connect(classic).xa_session()
    xid = relay(session, session.consumer(queue), out)
    info = connect(classic).xa_session().xa_resource.find(xid)
    assert (info.state, info.name, info.sends, info.receives) == ("prepared", name, 1, 1)
    assert 0 <= info.age_seconds < 60
    assert [(each.destination.name, each.body) for each in info.outputs] == [(out, "order")]
    assert [(each.destination.name, each.properties, each.delivery_count) for each in info.inputs] == [
        (queue, {"colour": "red"}, 1)
    ]
    session.xa_resource.rollback(xid)


def test_a_record_larger_than_one_message_is_recovered_whole(classic, connect, out):
    body = random.Random(3).randbytes(3_500_000)
    with connect(classic) as connection:
        xid = prepare(connection.xa_session(), out, body)
    connect(classic).xa_session().xa_resource.commit(xid)
    assert take_bodies(connect(classic).session().consumer(out)) == [body]


def test_a_broker_that_lets_links_be_stolen_is_refused(new_variant, connect, out):
    broker = new_variant(connector_options="allowLinkStealing=true")
    with pytest.raises(pyxams.XAError, match="allowLinkStealing"):
        prepare(connect(broker).xa_session(), out, "x")


def test_a_connection_that_closes_while_it_takes_a_slot_lets_go_of_it(classic, connect, out, monkeypatch):
    scanner, take, taken = connect(classic), slots.take, []
    with connect(classic) as connection:
        for body in "ab":
            prepare(connection.xa_session(), out, body)
    transport = scanner._transport()

    def close_meanwhile(*arguments):
        taken.append(take(*arguments))
        transport.close()
        return taken[-1]

    monkeypatch.setattr(slots, "take", close_meanwhile)
    with pytest.raises(pyxams.Error):
        transport.branches()
    assert taken and all(wire.link.error for wire in taken)


def test_a_slot_that_is_slow_to_come_free_is_listed_once(classic, connect, in_doubt, monkeypatch):
    xa = connect(classic).xa_session().xa_resource
    xid = in_doubt(classic)
    refusals = [ClientIdTakenError("not yet")] * 2
    take = mock.Mock(wraps=slots.take, side_effect=itertools.chain(refusals, itertools.repeat(mock.DEFAULT)))
    answer, carry_out, copies, verbs = Clerk._answer, Clerk._carry_out, [], []
    monkeypatch.setattr(slots, "take", take)
    monkeypatch.setattr(courier, "_LINGER", 600)
    monkeypatch.setattr(Clerk, "_answer", lambda clerk, order: copies.append(answer(clerk, order)))

    def count(clerk, order):
        if clerk.holder.shelf:
            verbs.append(order.fields["verb"])
        return carry_out(clerk, order)

    monkeypatch.setattr(Clerk, "_carry_out", count)
    assert xa.recover(SCAN) == [xid]
    wait_for(lambda: len(copies) >= 2)
    assert verbs == ["list"]
    xa.rollback(xid)
