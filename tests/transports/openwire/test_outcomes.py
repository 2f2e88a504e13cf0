import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import pyxams
from pyxams import XA_HEURHAZ, XA_HEURRB, XAER_NOTA, XAER_RMFAIL
from pyxams.transports.openwire.channel import Channel
from pyxams.transports.openwire.commands import Step
from pyxams.transports.openwire.register import Register
from pyxams.transports.openwire.subscription import browse
from tests.support import outside
from tests.transports.openwire.steps import code_of, prepare, step_bytes


@pytest.mark.parametrize(
    ("moment", "state"),
    [
        ("intent unsent", "prepared"),
        ("rollback unsent", "prepared"),
        ("rollback unanswered", "heuristic-hazard"),
        ("outcome unsent", "heuristic-hazard"),
        ("old notes left", "heuristic-rollback"),
    ],
)
def test_a_tool_that_dies_leaves_no_false_outcome(openwire_target, proxy, connect, queue, xid, moment, state):
    session = connect(openwire_target.url).xa_session()
    xa = session.xa_resource
    prepare(session, xid, sends=[(queue, "out")])
    xa.recover()
    tool = connect(proxy.url)._transport()
    request, when, skip = {
        "intent unsent": (f'{xid}": ["forcing"'.encode(), "before", 0),
        "rollback unsent": (step_bytes(xid, Step.ROLLBACK), "before", 0),
        "rollback unanswered": (step_bytes(xid, Step.ROLLBACK), "answered", 0),
        "outcome unsent": (f'{xid}": ["heuristic'.encode(), "before", 0),
        "old notes left": (b"generation < ", "before", 1),
    }[moment]
    proxy.cut(request, when, skip=skip)
    with pytest.raises((pyxams.ConnectionLostError, pyxams.OutcomeUnknownError)):
        tool.force(xid, commit=False)
    assert xid in xa.recover()
    assert xa.find(xid).state == state
    if state == "prepared":
        xa.commit(xid)
    else:
        assert code_of(xa.commit, xid) == (XA_HEURHAZ if state == "heuristic-hazard" else XA_HEURRB)
        xa.forget(xid)
    assert xid not in xa.recover()
    assert outside.bodies(openwire_target.broker, queue) == (["out"] if state == "prepared" else [])


def test_forcing_an_unknown_branch_leaves_nothing(openwire_target, connect, xid):
    transport = connect(openwire_target.url)._transport()
    assert code_of(lambda: transport.force(xid, commit=True)) == XAER_NOTA
    assert transport.find(xid) is None


def test_operators_who_force_at_once_lose_none_of_each_others_outcomes(openwire_target, connect, queue, xid):
    session = connect(openwire_target.url).xa_session()
    xids = [pyxams.Xid(number, xid.gtrid) for number in range(4)]
    for each in xids:
        prepare(session, each, sends=[(queue, "out")])
    tools = [connect(openwire_target.url)._transport() for _ in xids]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda tool, each: tool.force(each, commit=True), tools, xids))
    assert [session.xa_resource.find(each).state for each in xids] == ["heuristic-commit"] * 4
    for each in xids:
        session.xa_resource.forget(each)
    assert len(list(tools[0].browse(pyxams.Queue("pyxams.outcomes"), "generation >= 0"))) == 1


def test_clients_that_race_to_make_a_document_agree_on_it(openwire_target, connect, queue):
    def make(connection):
        with Register(connection._transport()._channel, queue).locked() as register:
            return register.read()["id"]

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(make, [connect(openwire_target.url) for _ in range(4)]))) == 1


def test_a_document_that_a_browse_missed_is_not_replaced(classic6, connect, queue, monkeypatch):
    register = Register(connect(classic6.openwire_url)._transport()._channel, queue)
    first = register.read()["id"]
    monkeypatch.setattr(register, "peek", monkeypatch.undo)
    assert register.read()["id"] == first


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (json.dumps({"version": 2}), "upgrade pyxams"),
        ("{", "damaged"),
        (json.dumps({"version": 1, "id": "a", "generation": 10**9, "outcomes": {"x": 1}}), "damaged"),
    ],
)
def test_a_newer_or_damaged_list_of_outcomes_is_refused_by_name(classic6, connect, xid, text, words):
    xa = connect(classic6.openwire_url).xa_session().xa_resource
    outside.put(classic6, "pyxams.outcomes", [text], generation="1")
    try:
        with pytest.raises(pyxams.XAError, match=f"pyxams.outcomes.*{words}") as raised:
            xa.commit(xid)
    finally:
        outside.drain(classic6, "pyxams.outcomes")
    assert raised.value.code == XAER_RMFAIL


def test_a_branch_forced_after_a_restart_of_artemis_reports_its_outcome_to_both_calls(artemis, connect, queue, xid):
    prepare(connect(artemis.openwire_url).xa_session(), xid, sends=[(queue, "out")])
    artemis.restart()
    connection = connect(artemis.openwire_url)
    connection._transport().force(xid, commit=False)
    xa = connection.xa_session().xa_resource
    assert [code_of(xa.commit, xid), code_of(xa.rollback, xid)] == [XA_HEURRB] * 2
    xa.forget(xid)
    assert [code_of(xa.commit, xid), code_of(xa.rollback, xid)] == [XAER_NOTA] * 2


def test_writers_that_artemis_admits_together_still_take_turns(artemis, connect, queue, monkeypatch):
    admit = Channel.sibling
    monkeypatch.setattr(Channel, "sibling", lambda self, _, patience: admit(self, self.speaker.name + "-2", patience))

    def count(connection):
        for _ in range(3):
            with Register(connection._transport()._channel, queue).locked() as register:
                document = register.read(count=0)
                document["count"] += 1
                register.write(document)
        return document["count"]

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(count, [connect(artemis.openwire_url, timeout=10) for _ in range(4)])) == 12


def test_a_browse_that_shows_the_newest_note_twice_holds_up_no_writer(
    openwire_target, connect, queue, xid, monkeypatch
):
    def repeating(*arguments):
        shown = list(browse(*arguments))
        return shown + shown[-1:]

    connection = connect(openwire_target.url, timeout=10)
    xa = (session := connection.xa_session()).xa_resource
    prepare(session, xid, sends=[(queue, "out")])
    with monkeypatch.context() as patch:
        patch.setattr("pyxams.transports.openwire.register.browse", repeating)
        connection._transport().force(xid, commit=True)
    assert xa.find(xid).state == "heuristic-commit"
    xa.forget(xid)
    assert xid not in xa.recover() and outside.bodies(openwire_target.broker, queue) == ["out"]
