"""A yes vote on Artemis while an output's address pages, blocks or is full."""

import pytest

import pyxams
from tests.support import outside
from tests.support.clients import prepare, relay

POLICIES = "".join(
    f"""<address-setting match="{policy.lower()}.#"><address-full-policy>{policy}</address-full-policy>
    <max-size-bytes>-1</max-size-bytes><max-size-messages>3</max-size-messages></address-setting>"""
    for policy in ("BLOCK", "FAIL")
)


@pytest.fixture(scope="module")
def broker(module_profile):
    return module_profile("artemis-created", artemis=f"<address-settings>{POLICIES}</address-settings>")


def test_every_yes_vote_for_a_paging_address_survives_a_restart(broker, connect, queue, out):
    orders = [str(number) for number in range(30)]
    outside.put(broker, queue, orders)
    session = connect(broker).xa_session()
    consumer = session.consumer(queue)
    xids = [relay(session, consumer, out) for _ in orders]
    assert any((broker.data / "paging").rglob("*.page"))
    broker.restart()
    xa = connect(broker).xa_session().xa_resource
    assert set(xids) <= set(xa.recover())
    for xid in xids:
        xa.commit(xid)
    assert (outside.bodies(broker, out), outside.bodies(broker, queue)) == (orders, [])


@pytest.mark.parametrize("policy", ["block", "fail"])
def test_a_vote_for_a_full_address_is_a_durable_yes_or_no_yes(broker, connect, queue, policy):
    session, out, voted = connect(broker, timeout=1.5).xa_session(), f"{policy}.{queue}", {}
    for number in range(8):
        try:
            voted[prepare(session, out, str(number))] = str(number)
        except pyxams.XAError as error:
            assert error.code == (pyxams.XA_RBROLLBACK if policy == "fail" else pyxams.XAER_RMFAIL)
            break
    assert 0 < len(voted) < 8
    broker.restart()
    xa = connect(broker).xa_session().xa_resource
    listed = xa.recover()
    assert set(voted) <= set(listed)
    for xid in listed:
        (xa.commit if xid in voted else xa.rollback)(xid)
    consumer = connect(broker).session(transacted=False).consumer(out)
    assert sorted(each.body for each in iter(lambda: consumer.receive(0.5), None)) == list(voted.values())
