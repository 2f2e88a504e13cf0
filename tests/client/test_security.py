"""Passwords, rights and TLS, on both transports."""

import logging
import ssl
import traceback

import pytest

import pyxams
from tests.support import outside
from tests.support.clients import branch, relay, take_bodies
from tests.support.waiting import wait_for
from tests.xa.conformance import code_of

PASSWORD = "p@ss:w/o\\nrd,(é)"
QUOTED = "p%40ss%3Aw%2Fo%5Cnrd%2C%28%C3%A9%29"
EVERY_RIGHT = dict.fromkeys(("read", "write", "admin"), ("ann",))
# The least rights that docs/reference/connections.md lists.
PRIVATE = dict.fromkeys(("pyxams.billing.*", "pyxams.roster", "pyxams.store", "pyxams.outcomes"), EVERY_RIGHT)
RIGHTS = {
    **PRIVATE,
    "open.>": dict.fromkeys(EVERY_RIGHT, ("ann", "bob")),
    "readonly.>": {"read": ["ann"], "admin": ["ann"]},
    "forbidden.>": {"admin": ["ann"]},
}


@pytest.fixture(scope="module", params=["classic6", "classic5"])
def broker(request, module_variant):
    users = {"ann": PASSWORD, "bob": "bobs-password"}
    return module_variant(request.param, users=users, rights=RIGHTS, tls=True, max_frame_size=2_000_000)


@pytest.fixture(params=["stomp", "openwire"])
def transport(request):
    return request.param


@pytest.fixture
def url(broker, transport):
    return getattr(broker, f"{transport}_url").replace("://", f"://ann:{QUOTED}@")


@pytest.fixture
def name():
    return "billing"


def test_the_least_rights_are_enough_to_prepare_recover_and_force(broker, url, connect, queue, state_home, caplog):
    caplog.set_level(logging.DEBUG)
    source, out = f"open.{queue}", f"open.out_{queue}"
    outside.put(broker, source, ["a", "b"])
    holder = connect(url)
    session = holder.xa_session()
    consumer = session.consumer(source)
    committed, forced = relay(session, consumer, out), relay(session, consumer, out)
    other = connect(url)
    xa = other.xa_session().xa_resource
    assert sorted(xa.recover()) == sorted([committed, forced])
    xa.commit(committed)
    other._transport().force(forced, commit=True)
    xa.forget(forced)
    assert outside.bodies(broker, out) == ["a", "b"]
    stored = b"".join(file.read_bytes() for file in state_home.rglob("*") if file.is_file())
    assert "p@ss" not in caplog.text + repr(holder) + stored.decode(errors="replace")


def test_plain_messaging_needs_no_private_queue(broker, transport, connect, queue):
    connection = connect(getattr(broker, f"{transport}_url"), user="bob", password="bobs-password")
    session = connection.session()
    with session.transaction():
        session.send(f"open.{queue}", "x")
    with session.transaction():
        assert take_bodies(session.consumer(f"open.{queue}")) == ["x"]
    with pytest.raises(pyxams.XAError, match="not authorized"):
        session.xa_resource.recover()


@pytest.mark.parametrize("how", ["local", "one phase", "prepare", "prepare with a ttl"])
@pytest.mark.parametrize("refusal", ["rights", "size"])
def test_a_refused_send_commits_no_part(broker, url, connect, queue, how, refusal):
    source, out = f"open.{queue}", f"open.out_{queue}"
    outside.put(broker, source, ["order"])
    connection = connect(url)
    session = connection.session()

    def work():
        session.send(out, take_bodies(session.consumer(source))[0])
        ttl = 600 if "ttl" in how else None
        try:
            session.send(*((f"forbidden.{queue}", "x") if refusal == "rights" else (out, bytes(3_000_000))), ttl=ttl)
        except pyxams.LimitError:
            assert url.startswith("tcp://"), "only OpenWire tells the client the broker's limit"

    if how == "local":
        work()
        with pytest.raises(pyxams.CannotCommitError, match="not authorized" if refusal == "rights" else None):
            session.commit()
    else:
        xa, xid = session.xa_resource, pyxams.Xid(1, queue.encode())
        xa.start(xid)
        work()
        code_of(xa.end, xid)
        code = code_of(xa.commit, xid, one_phase=True) if how == "one phase" else code_of(xa.prepare, xid)
        assert code in (pyxams.XA_RBROLLBACK, pyxams.XA_RBCOMMFAIL)
        assert xid not in xa.recover()
    connection.close()
    # A broker that hangs up on a frame gives the input back a moment later.
    assert (wait_for(lambda: outside.bodies(broker, source)), outside.bodies(broker, out)) == (["order"], [])


def test_over_stomp_the_vote_is_no_if_the_input_could_not_be_written_back(broker, connect, queue):
    outside.put(broker, f"readonly.{queue}", ["order"])
    with connect(broker.stomp_url, user="ann", password=PASSWORD) as connection:
        session = connection.xa_session()
        with branch(session) as xid:
            take_bodies(session.consumer(f"readonly.{queue}"))
        with pytest.raises(pyxams.XAError, match="XA_RBROLLBACK.*back to their queues"):
            session.xa_resource.prepare(xid)
    assert outside.bodies(broker, f"readonly.{queue}") == ["order"]


def test_a_forbidden_subscription_is_refused_and_the_connection_goes_on(broker, url, connect, queue):
    session = connect(url).session(transacted=False)
    for call in (lambda: session.consumer(f"forbidden.{queue}"), lambda: list(session.browse("forbidden.*"))):
        with pytest.raises(pyxams.BrokerError, match="not authorized"):
            call()
    session.send(f"open.{queue}", "x")
    assert outside.bodies(broker, f"open.{queue}") == ["x"]


@pytest.mark.parametrize("form", ["{}", "failover:({})"])
def test_a_wrong_password_is_named_at_once_and_never_shown(url, form):
    wrong = url.replace(QUOTED, "wrong-secret")
    with pytest.raises(pyxams.BrokerError, match="password is invalid") as refusal:
        pyxams.connect(form.format(wrong))
    assert "wrong-secret" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize("client_certificate", [False, True])
def test_xa_works_over_tls(broker, transport, connect, queue, client_certificate):
    url, context = broker.tls_url(transport, client_certificate), broker.certificates.context(client_certificate)
    body = bytes(range(256)) * 2000
    with connect(url, ssl_context=context, user="ann", password=PASSWORD) as connection:
        session = connection.xa_session()
        with branch(session) as xid:
            session.send(f"open.{queue}", body)
        session.xa_resource.prepare(xid)
    session = connect(url, ssl_context=context, user="ann", password=PASSWORD).session()
    session.xa_resource.commit(xid)
    assert take_bodies(session.consumer(f"open.{queue}")) == [body]


def test_tls_failures_name_their_cause(broker, transport):
    secure, plain = broker.tls_url(transport), getattr(broker, f"{transport}_url")
    trusting = broker.certificates.context()
    secure_scheme, plain_scheme = secure.partition(":")[0], plain.partition(":")[0]
    for url, context, cause in (
        (secure, None, "certificate.*not trusted"),
        (secure.replace("localhost", "127.0.0.1"), trusting, "mismatch"),
        (broker.tls_url(transport, True), trusting, "(?i)certificate"),
        (plain.replace(plain_scheme, secure_scheme, 1), trusting, "TLS"),
        (secure.replace(secure_scheme, plain_scheme, 1), None, "TLS"),
        (plain, ssl.create_default_context(), "not all TLS"),
    ):
        with pytest.raises(pyxams.Error, match=cause):
            pyxams.connect(url, ssl_context=context, user="ann", password=PASSWORD, timeout=2)


def test_a_port_of_the_other_protocol_is_named(classic):
    with pytest.raises(pyxams.Error, match="OpenWire"):
        pyxams.connect(f"stomp://127.0.0.1:{classic.openwire_port}")
    with pytest.raises(pyxams.Error, match="STOMP"):
        pyxams.connect(f"tcp://127.0.0.1:{classic.stomp_port}")
