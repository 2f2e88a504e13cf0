"""Two Classic brokers with a bridge between them."""

import pytest

import pyxams
from pyxams.transports.stomp.network import EXCLUSION
from tests.support import outside
from tests.support.clients import prepare, take_bodies
from tests.support.variants import element
from tests.support.waiting import wait_for


@pytest.fixture
def network(new_variant, connect, unique):
    def start(inside):
        far = new_variant(edit=lambda root: root.set("brokerName", "far"))
        connector = f'<networkConnector duplex="true" uri="static:({far.openwire_url})">{inside}</networkConnector>'
        near = new_variant(
            edit=lambda root: root.append(element(f"<networkConnectors>{connector}</networkConnectors>"))
        )
        outside.put(near, probe := unique(), ["across"])
        assert take_bodies(connect(far.openwire_url).session().consumer(probe)) == ["across"]
        return near, far

    return start


def finding(cli, *arguments, status):
    results = cli("doctor", *arguments, "--json", status=status).json
    return [each["level"] for each in results if each["check"] == "network"]


def test_with_the_exclusion_a_branch_stays_where_it_was_prepared(network, connect, out, cli, warnings):
    near, far = network(EXCLUSION)
    other = connect(far.stomp_url).xa_session()
    other.xa_resource.rollback(prepare(other, out, "at the same slot of the other broker"))
    with connect(near.stomp_url) as worker:
        xid = prepare(worker.xa_session(), out, "invoice")
    assert other.xa_resource.recover() == []
    assert warnings(f"{near.stomp_url} is in a network") != []
    connect(near.stomp_url).xa_session().xa_resource.commit(xid)
    assert take_bodies(other_reader := connect(far.stomp_url).session().consumer(out)) == ["invoice"]
    assert other_reader.receive(0.2) is None
    for broker in (near, far):
        assert finding(cli, broker.stomp_url, status=3) == ["problem"]
        assert finding(cli, broker.stomp_url, "--broker-config", near._config, status=0) == ["ok", "ok"]
    assert finding(cli, far.stomp_url, "--broker-config", far._config, status=3) == ["ok", "problem"]


def test_without_it_xa_is_refused_as_soon_as_the_bridge_reads_a_holding_queue(network, connect, out, cli, name):
    near, far = network("")
    early = connect(near.stomp_url).xa_session()
    early.xa_resource.rollback(prepare(early, out, "nothing draws it yet"))
    late = connect(far.stomp_url).xa_session()

    def is_refused(session):
        try:
            session.xa_resource.rollback(prepare(session, out, "x"))
        except pyxams.XAError as error:
            return "excludedDestinations" in str(error)
        return False

    assert is_refused(late)
    wait_for(lambda: is_refused(early))
    assert finding(cli, near.stomp_url, "--broker-config", near._config, status=3) == ["problem", "problem"]
    assert finding(cli, near.openwire_url, status=0) == ["warning"]


def test_a_lone_broker_is_told_from_one_that_sends_no_advisories(classic, new_variant, cli):
    mute = new_variant(edit=lambda root: root.set("advisorySupport", "false"))
    for broker, level in ((classic, "ok"), (mute, "unknown")):
        for url in (broker.stomp_url, broker.openwire_url):
            assert finding(cli, url, status=None) == [level]
