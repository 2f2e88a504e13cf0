"""Brokers that give messages an expiry, or take their persistence."""

import json
import time

import pytest

import pyxams
from tests.support import outside
from tests.support.clients import prepare, relay, take
from tests.support.variants import element
from tests.support.waiting import wait_for

STAMP = '<timeStampingBrokerPlugin ttlCeiling="{0}" zeroExpirationOverride="{0}"/>'
INTERCEPTOR = """<policyEntry queue=">"><messageInterceptorStrategy><headerMessageInterceptorStrategy {}/>
    </messageInterceptorStrategy></policyEntry>"""


def plugin(xml):
    def edit(root):
        root.append(element(f"<plugins>{xml}</plugins>"))
        root.find(".//{*}policyEntries").append(element('<policyEntry queue=">" expireMessagesPeriod="200"/>'))

    return edit


@pytest.fixture(scope="module", params=["classic6", "classic5", "artemis"])
def stamping(request, module_variant, module_profile):
    if request.param == "artemis":
        setting = '<address-setting match="*.#"><expiry-delay>1500</expiry-delay></address-setting>'
        scan = "<message-expiry-scan-period>200</message-expiry-scan-period>"
        broker = module_profile("artemis-created", artemis=f"{scan}<address-settings>{setting}</address-settings>")
    else:
        broker = module_variant(request.param, edit=plugin(STAMP.format(1500)))
    yield broker
    broker.stop()


def test_ids_records_outcomes_and_dead_letters_outlast_other_messages(stamping, connect, queue, out):
    left = {}
    policy = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=f"{queue}_dead")
    for url in [stamping.openwire_url, *[stamping.stomp_url] * (stamping.kind == "classic")]:
        with connect(url, redelivery=policy) as connection:
            session, transport = connection.session(), connection._transport()
            transport.force(forced := prepare(session, out, "x"), commit=False)
            outside.put(stamping, queue, [url])
            [poison] = take(session.consumer(queue))
            assert poison.expires
            session.rollback()
            left[url] = transport.identity(), forced, prepare(session, out, "x"), poison
    outside.put(stamping, f"{queue}_witness", ["expires last"])
    reader = connect(stamping.openwire_url).session()
    wait_for(lambda: not list(reader.browse(f"{queue}_witness")))
    letters = {each.body: each for each in reader.browse(policy.dead_letter_queue)}
    for url, (identity, forced, prepared, poison) in left.items():
        xa = connect(url).xa_session().xa_resource
        assert xa.identity() == identity
        assert (xa.find(forced).state, xa.find(prepared).state) == ("heuristic-rollback", "prepared")
        assert (letters[url].timestamp, letters[url].expires) == (poison.timestamp, None)


def test_an_id_that_was_stored_with_an_expiry_is_read_and_renewed(new_variant, connect, name, out):
    broker = new_variant(edit=plugin(STAMP.format(600_000)))
    forced = pyxams.Xid(1, b"forced")
    transport = connect(broker.openwire_url)._transport()
    for own, fields in (
        ("store", {"first_run": None}),
        ("outcomes", {"outcomes": {str(forced): ["heuristic-commit", 1]}}),
    ):
        body = json.dumps({"version": 1, "generation": 0, "id": "old", **fields})
        stamped = pyxams.Message(body=body, destination=pyxams.Queue(f"pyxams.{own}"), properties={"generation": 0})
        transport.send(transport.encode(stamped))
    roster = json.dumps({"store": "old", "slots": [f"{name}.0"], "covers": ["*"]}).encode()
    outside.put(broker, "pyxams.roster", [roster], **{"pyxams-kind": "roster", "pyxams-version": 1})
    reader = connect(broker.openwire_url).session()

    def expiries():
        return [
            bool(each.expires) for own in ("store", "outcomes", "roster") for each in reader.browse(f"pyxams.{own}")
        ]

    assert expiries() == [True] * 3
    for url, identity in ((broker.openwire_url, "openwire:old"), (broker.stomp_url, f"stomp:old:{name}")):
        session = connect(url).xa_session()
        session.xa_resource.rollback(prepare(session, out, "x"))
        assert session.xa_resource.identity() == identity
    assert expiries() == [False] * 3
    assert reader.xa_resource.find(forced).state == "heuristic-commit"


def test_forcing_is_refused_where_its_note_would_expire(module_profile, connect, out):
    setting = '<address-setting match="pyxams.#"><max-expiry-delay>600000</max-expiry-delay></address-setting>'
    broker = module_profile("artemis-created", artemis=f"<address-settings>{setting}</address-settings>")
    session = (connection := connect(broker)).xa_session()
    xid = prepare(session, out, "invoice")
    with pytest.raises(pyxams.BrokerError, match="<no-expiry>"):
        connection._transport().force(xid, commit=False)
    session.xa_resource.commit(xid)
    assert (session.xa_resource.recover(), outside.bodies(broker, out)) == ([], ["invoice"])
    broker.stop()


@pytest.mark.parametrize("how", ["plug-in", "interceptor"])
def test_a_broker_that_takes_persistence_away_is_refused_before_a_vote(new_variant, connect, out, how, cli, tmp_path):
    """Its store was made while it was sound, so our old messages show nothing."""
    broker = new_variant()
    for url in (broker.openwire_url, broker.stomp_url):
        with connect(url) as connection:
            connection._transport().vet(fully=True)
    broker.stop()
    interceptor = element(INTERCEPTOR.format('forceDeliveryMode="true" persistent="false"'))
    edit = {
        "plug-in": plugin('<forcePersistencyModeBrokerPlugin persistenceFlag="false"/>'),
        "interceptor": lambda root: root.find(".//{*}policyEntries").append(interceptor),
    }[how]
    broker = new_variant(data=broker.data, edit=edit)
    assert "non-persistent" not in cli("doctor", "--broker-config", broker._config, status=3).err
    for url in (broker.openwire_url, broker.stomp_url)[how == "interceptor" :]:
        with pytest.raises(pyxams.XAError, match="non-persistent"):
            prepare(connect(url).xa_session(), out, "invoice")
        with pytest.raises(pyxams.UsageError, match="non-persistent"):
            pyxams.TransactionManager("shop", {"mq": url}, log=f"sqlite:///{tmp_path}/log").open()
        assert "non-persistent" in cli("doctor", url, status=3).out


@pytest.mark.parametrize(("process_expired", "letters"), [("true", ["order"]), ("false", [])])
def test_the_cure_for_an_input_that_expires_in_doubt_holds(new_variant, connect, queue, out, process_expired, letters):
    strategy = (
        f'<deadLetterStrategy><sharedDeadLetterStrategy processExpired="{process_expired}"/></deadLetterStrategy>'
    )
    policy = element(f'<policyEntry queue=">" expireMessagesPeriod="100">{strategy}</policyEntry>')
    broker = new_variant(edit=lambda root: root.find(".//{*}policyEntries").append(policy))
    with connect(broker.openwire_url) as worker:
        worker._transport().vet()
        worker.session(transacted=False).send(queue, "order", ttl=1.5)
        xid = relay(session := worker.xa_session(), session.consumer(queue), out)
    time.sleep(2)
    connect(broker.openwire_url).xa_session().xa_resource.commit(xid)
    assert (outside.bodies(broker, out), outside.bodies(broker, "ActiveMQ.DLQ")) == (["order"], letters)


def test_an_input_that_expires_in_doubt_is_reported(classic6, connect, queue, out, warnings):
    sender = connect(classic6.openwire_url).session(transacted=False)
    sessions = [connect(classic6.openwire_url) for _ in range(2)]
    xids = []
    for connection in sessions:
        sender.send(queue, "order", ttl=1.5)
        with (session := connection.xa_session()).consumer(queue) as consumer:
            xids.append(relay(session, consumer, out))
    sessions[1].close()
    time.sleep(1.5)
    xa = sessions[0].xa_session().xa_resource
    for xid in xids:
        xa.commit(xid)
        [warning] = warnings(f"branch {xid} is to" if xid is xids[1] else f"branch {xid}")
        assert "expired" in warning and "must not be retried" in warning
