"""Nobody prepares what they could not recover, and nobody waits for a right."""

import pytest

import pyxams
from tests.manager.shop import insert
from tests.support import outside
from tests.support.clients import prepare
from tests.xa.conformance import code_of

EVERY = ("read", "write", "admin")
PRIVATE = ("pyxams.store", "pyxams.outcomes", "pyxams.roster", "pyxams.shop.*")
# Each user lacks all rights on one private queue.
LACKING = {"nostore": PRIVATE[0], "nooutcomes": PRIVATE[1], "noroster": PRIVATE[2], "noslots": PRIVATE[3]}
USERS = [*LACKING, "sound"]
ARTEMIS = """<security-settings><security-setting match="shop.#">{}</security-setting></security-settings>""".format(
    "".join(
        f'<permission type="{right}" roles="amq,shop"/>'
        for right in ("send", "consume", "browse", "createAddress", "createDurableQueue")
    )
)


@pytest.fixture(scope="module")
def classic(module_variant):
    rights = {
        own: dict.fromkeys(EVERY, tuple(each for each in USERS if LACKING.get(each) != own)) for own in PRIVATE
    } | {
        "shop.>": dict.fromkeys(EVERY, USERS),
        "inputs.>": {"read": USERS, "admin": USERS},
        "outputs.>": {"write": USERS, "admin": USERS},
    }
    return module_variant(users=dict.fromkeys(USERS, "word"), rights=rights)


@pytest.fixture(
    params=["nostore-openwire", "nooutcomes-openwire", "noroster-stomp", "noslots-stomp", "artemis-openwire"]
)
def lacking(request, module_profile):
    """A broker, the URL of a user who could not recover there, and the queue that it lacks."""
    user, transport = request.param.split("-")
    if user == "artemis":
        broker = module_profile("artemis-created", artemis=ARTEMIS)
        yield broker, broker.url.replace("admin:", "shop:"), "pyxams.outcomes"
        broker.stop()
    else:
        broker = request.getfixturevalue("classic")
        yield broker, login(broker, transport, user), LACKING[user].rstrip("*")


def login(broker, transport, user):
    return getattr(broker, f"{transport}_url").replace("//", f"//{user}:word@")


def test_a_user_who_could_not_recover_is_refused_before_any_work(lacking, connect, out, cli, tmp_path):
    broker, url, queue = lacking
    session = connect(url, name="shop").session()
    with pytest.raises(pyxams.XAError, match=f"{queue}.*give this user") as raised:
        session.xa_resource.start(pyxams.Xid(1, b"x"))
    assert raised.value.code == pyxams.XAER_RMERR
    with pytest.raises(pyxams.UsageError, match=f"cannot use mq: .*{queue}"):
        pyxams.TransactionManager("shop", {"mq": url}, log=f"sqlite:///{tmp_path}/log").open()
    for options in ([], ["--queue", out]):
        results = cli("doctor", url, "--name", "shop", "--json", *options, status=3).json
        [problem] = [each for each in results if each["level"] == "problem"]
        assert problem["check"] == "rights" and queue in problem["finding"]
    with session.transaction():
        session.send(out, "plain messaging needs none")
    assert outside.bodies(broker, out) == ["plain messaging needs none"]


def test_the_rights_that_the_docs_list_for_artemis_are_enough(module_profile, connect, out):
    outcomes = ARTEMIS.replace("shop.#", "pyxams.outcomes")
    broker = module_profile("artemis-created", artemis=ARTEMIS + outcomes)
    xa = (session := (connection := connect(broker, user="shop")).xa_session()).xa_resource
    xid = prepare(session, out, "invoice")
    assert xa.recover() == [xid]
    connection._transport().force(xid, commit=True)
    xa.forget(xid)
    assert (xa.recover(), outside.bodies(broker, out)) == ([], ["invoice"])
    broker.stop()


def test_a_refused_listing_is_no_outage(classic, connect):
    xa = connect(login(classic, "openwire", "nooutcomes")).xa_session().xa_resource
    assert code_of(xa.recover) == pyxams.XAER_RMERR


@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_a_branch_whose_only_send_is_refused_votes_no(classic, connect, transport):
    session = connect(login(classic, transport, "sound"), name="shop").xa_session()
    assert code_of(prepare, session, "forbidden", "invoice") == pyxams.XA_RBROLLBACK


@pytest.mark.parametrize("change", ["rights", "password"])
def test_at_a_reconnection_a_missing_right_is_final_and_a_refused_login_is_not(new_variant, connect, change):
    # Only 5 checks a right as a client connects.
    broker = new_variant("classic5", users={"ann": "word"}, rights={">": dict.fromkeys(EVERY, ("ann",))})
    connections = [connect(f"failover:({login(broker, each, 'ann')})") for each in ("stomp", "openwire")]
    consumers = [connection.session().consumer("orders") for connection in connections]
    before, after = ("ActiveMQ.Advisory.", "Other.") if change == "rights" else ('"word"', '"new"')
    broker._config.write_text(broker._config.read_text().replace(before, after))
    broker.restart()
    for connection, consumer in zip(connections, consumers, strict=True):
        if change == "rights":
            with pytest.raises(pyxams.BrokerError, match="not authorized"):
                consumer.receive(20)
        else:
            assert consumer.receive(0.5) is None
        code = code_of(connection.xa_session().xa_resource.start, pyxams.Xid(1, b"x"))
        assert code == (pyxams.XAER_RMERR if change == "rights" else pyxams.XAER_RMFAIL)


def test_a_refused_temporary_queue_leaves_the_link_up(module_profile, connect):
    broker = module_profile("classic-managed")
    for url in (broker.stomp_url, broker.openwire_url):
        session, link = (connection := connect(url)).session(), connection._transport().link
        for _ in range(30):
            with pytest.raises(pyxams.BrokerError, match="not authorized"):
                session.temporary_queue()
        assert not link.wait(lambda: False, 0.2)
    broker.stop()


def test_a_refused_commit_never_reads_as_a_rollback(classic, connect, out):
    with connect(login(classic, "stomp", "sound"), name="shop") as connection:
        xid = prepare(connection.xa_session(), out, "invoice")
    xa = connect(login(classic, "stomp", "noslots"), name="shop").xa_session().xa_resource
    assert code_of(xa.commit, xid) == pyxams.XAER_RMFAIL
    connect(login(classic, "stomp", "sound"), name="shop").xa_session().xa_resource.commit(xid)
    assert outside.bodies(classic, out) == ["invoice"]


@pytest.mark.parametrize("lack", ["found after the opening", "writing the inputs back"])
def test_a_worker_stops_at_a_missing_right_and_blames_no_message(classic, unique, tmp_path, lack, monkeypatch):
    late = lack == "found after the opening"
    if late:
        monkeypatch.setattr("pyxams.manager.resources.brokers.NamedBroker.vet", lambda self: None)
    source, dead = f"{'shop' if late else 'inputs'}.{unique()}", f"shop.{unique()}"
    outside.put(classic, source, ["order"])
    policy = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=dead)
    mq = {"url": login(classic, "stomp", "noroster" if late else "sound"), "redelivery": policy}
    resources = {"mq": mq, "db": f"sqlite:///{tmp_path}/db"}
    with pyxams.TransactionManager("shop", resources, log=f"sqlite:///{tmp_path}/log") as tm:
        with tm.transaction():
            tm.connection("db").execute("create table invoices (body text)")
        with pytest.raises(pyxams.UsageError, match="give this user"):
            tm.consume("mq", source, lambda order: insert(tm.connection("db"), order.body))
    assert (outside.bodies(classic, source), outside.bodies(classic, dead)) == (["order"], [])


@pytest.mark.parametrize(
    ("transport", "queue", "status", "collection"),
    [
        ("openwire", "inputs.a", 0, False),
        ("openwire", "outputs.a", 0, False),
        ("openwire", "forbidden", 3, False),
        ("openwire", "topic://ActiveMQ.Advisory.a", 0, False),
        ("stomp", "inputs.a", 3, False),
        ("stomp", "outputs.a", 0, True),
    ],
)
def test_doctor_asks_only_for_the_rights_that_a_queue_needs(classic, cli, transport, queue, status, collection):
    url = login(classic, transport, "sound")
    results = cli("doctor", url, "--name", "shop", "--queue", queue, "--json", status=status).json
    assert not [each for each in results if each["level"] == "warning" and each["check"] == "rights"]
    assert any(each["check"] == "collection" and each["level"] == "unknown" for each in results) == collection
