"""Classic's cursor cache can delete stored messages once a recovered branch has committed. No client can prevent it."""

import functools

import pytest

import pyxams
from tests.support import outside
from tests.support.profiles import Profile
from tests.transports.openwire import steps

LATER = ["later-1", "later-2", "later-3"]
ALL = ["ahead", "between", "first", *LATER, "second"]


class Ours:
    """With the Java peer's calls."""

    def prepare(self, url, xid, sends):
        with pyxams.connect(url) as connection:
            steps.prepare(connection.xa_session(), xid, sends=sends)

    def commit(self, url, xid):
        with pyxams.connect(url) as connection:
            connection.xa_session().xa_resource.commit(xid)


def survivors(broker, url, client, queue):
    """Two recovered branches commit, each after a plain send. More are sent, unconsumed, before a clean restart."""
    xids = {body: pyxams.Xid(1, queue.encode(), body.encode()) for body in ("first", "second")}
    for body, xid in xids.items():
        client.prepare(url, xid, sends=[(queue, body)])
    broker.restart()
    for body, xid in zip(("ahead", "between"), xids.values(), strict=True):
        outside.put(broker, queue, [body])
        client.commit(url, xid)
    with outside._Link(broker) as reader:
        reader.subscribe(queue)
        for body in LATER:
            outside.put(broker, queue, [body])
            while bytes(reader.next_message(timeout=20).body).decode() != body:
                pass
    broker.stop()
    broker.start()
    return sorted(outside.bodies(broker, queue))


@pytest.fixture
def on_jdbc(postgresql_stock, tmp_path):
    return functools.partial(Profile, "classic-jdbc", tmp_path, database=postgresql_stock)


@pytest.mark.parametrize("flavour", ["classic6", "classic5"])
def test_with_the_cache_later_messages_are_lost_and_recovery_warns_of_it(new_variant, flavour, queue, caplog):
    broker = new_variant(flavour)
    assert set(ALL) - set(survivors(broker, broker.openwire_url, Ours(), queue)) == set(LATER)
    assert "duplicate from store" in broker.log.read_text()
    assert 'useCache="false"' in caplog.text and "duplicate from store" in caplog.text


def test_the_java_client_loses_them_too(new_variant, java_peer, queue):
    broker = new_variant()
    assert set(ALL) - set(survivors(broker, broker.openwire_url, java_peer, queue)) == set(LATER)


def test_xa_over_stomp_loses_none(new_variant, queue):
    broker = new_variant()
    assert survivors(broker, broker.stomp_url, Ours(), queue) == ALL


@pytest.mark.parametrize("flavour", ["classic6", "classic5"])
def test_our_broker_has_no_cache_and_loses_none(new_broker, flavour, queue):
    broker = new_broker(flavour)
    assert survivors(broker, broker.openwire_url, Ours(), queue) == ALL


@pytest.mark.parametrize("cache", [True, False])
def test_a_jdbc_store_has_the_same_fault_and_cure(on_jdbc, queue, cache):
    with on_jdbc(cache=cache) as broker:
        assert (survivors(broker, broker.openwire_url, Ours(), queue) != ALL) == cache
