"""Two that work on one transaction meet at the worst moment. Neither tells a falsehood, or calls for a person."""

import contextlib

import pytest

import pyxams
from pyxams.databases.link import RefusedError
from pyxams.databases.url import parse_database_url
from pyxams.manager.log import records
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.log.log import Incarnation
from tests.manager.scripted import Scripted
from tests.manager.shop import actions
from tests.manager.test_coordinator import XID, ended
from tests.support.waiting import wait_for


def keep_only_an_outcome(log):
    """As a recovery leaves it that notes a branch's commit after another has deleted the decision."""
    ((transaction, body),) = log.query("select gtrid, body from pyxams_records where part = ''")
    record = records.assemble([records.Row(transaction, "", "plain", "", records.COMMIT, body)])[transaction]
    row = record.outcome_row(next(iter(record.entries.values())), records.COMMITTED)
    log.query(f"update pyxams_records set part = '{row.part}', state = '{row.state}', body = '{row.body}'")


@pytest.fixture
def decided(log):
    """A closed manager, and its two resources, whose branches are decided and still prepared."""
    resources = {name: Scripted(name, commit=pyxams.XAER_RMFAIL) for name in "ab"}
    with pyxams.TransactionManager("plain", resources, log=log.url) as tm, tm.transaction():
        tm.connection("a"), tm.connection("b")
    for each in resources.values():
        each.script.clear()
    return tm, *resources.values()


def test_a_branch_that_commits_between_the_scan_and_the_log_is_not_reported_as_rolled_back(decided, log):
    tm, first, second = decided
    log.query("delete from pyxams_records")
    first.script["rollback"] = second.script["rollback"] = pyxams.XAER_NOTA
    findings = tm.recover()
    assert actions(findings) == [("a", "leave"), ("b", "leave")]
    assert not any(each.done for each in findings)


def test_an_outcome_that_outlives_its_decision_still_means_commit(decided, log):
    tm, first, second = decided
    keep_only_an_outcome(log)
    second.prepared.clear()
    assert actions(tm.recover()) == [("a", "commit")]
    assert (first.outcomes, log.query("select * from pyxams_records")) == (["committed"], [])


def test_a_superior_is_not_refused_for_a_decision_that_others_have_just_carried_out(tm, log, monkeypatch):
    coordinator, advance = ended(tm, Scripted(), Scripted()), Ledger.advance
    coordinator.prepare(XID)
    monkeypatch.setattr(Ledger, "advance", lambda *arguments: (keep_only_an_outcome(log), advance(*arguments))[1])
    coordinator.commit(XID)
    assert coordinator.recover() == []


def test_an_initiator_stops_waiting_for_a_participant_once_the_decision_is_gone(tm, log):
    transaction = tm.begin()
    transaction.enlist(Scripted())
    with pyxams.TransactionManager("plain", {}, log=log.url) as other, other.transaction(token=tm.suspend()) as part:
        part.enlist(Scripted())
    transaction.commit()
    assert tm._runtime.active
    log.query("delete from pyxams_records where state <> 'committed'")
    wait_for(lambda: not tm._runtime.active, timeout=10)


def test_a_transaction_that_begins_as_its_manager_closes_cannot_commit(log, monkeypatch):
    tm, number = pyxams.TransactionManager("plain", {}, log=log.url).open(), Incarnation.new_transaction
    monkeypatch.setattr(Incarnation, "new_transaction", lambda self: (tm.close(), number(self))[1])
    transaction = tm.begin()
    transaction.enlist(resource := Scripted())
    with pytest.raises(pyxams.CannotCommitError, match="closed"):
        transaction.commit()
    assert resource.outcomes == ["rolled-back"]


def test_a_log_that_another_process_makes_between_two_looks_is_not_called_damaged(log, monkeypatch):
    log.path.touch()
    ours, theirs = (Ledger(parse_database_url(log.url)) for _ in range(2))
    read, made = ours.repeatable, []

    def overtaken(*arguments, **options):
        try:
            return read(*arguments, **options)
        except RefusedError:
            made.append(theirs.create())
            raise

    monkeypatch.setattr(ours, "repeatable", overtaken)
    with contextlib.closing(ours.database), contextlib.closing(theirs.database):
        assert [ours.view().identity] == made
