"""The order of calls, the syncs and the errors, with resources that answer as told."""

import asyncio
import pickle
import threading

import pytest

import pyxams
from pyxams.manager.log.ledger import Ledger
from tests.manager.scripted import Scripted
from tests.support.waiting import wait_for


def run(tm, *resources, **options):
    with tm.transaction(**options) as transaction:
        for resource in resources:
            transaction.enlist(resource)
    return transaction


def states(log):
    return sorted(state for (state,) in log.query("select state from pyxams_records"))


@pytest.fixture
def writes(monkeypatch):
    """The size of each write of decisions."""
    sizes, original = [], Ledger.once

    def once(self, statements, *rest):
        sizes.append(sum(sql.startswith("INSERT") for sql, _ in statements))
        return original(self, statements, *rest)

    monkeypatch.setattr(Ledger, "once", once)
    return sizes


def test_the_decision_is_in_the_log_after_every_vote_and_before_any_commit(tm, log):
    calls = []
    note = lambda: calls.append(states(log))  # noqa: E731
    transaction = run(tm, Scripted("a", calls, commit=note), Scripted("b", calls, prepare=note))
    assert calls[4:] == ["a.prepare", "b.prepare", [], "a.commit", ["commit"], "b.commit"]
    assert transaction.status == "committed"
    assert states(log) == []


def test_one_resource_commits_in_one_phase_with_no_decision(tm, writes):
    run(tm, only := Scripted())
    assert (only.calls, writes) == (["x.start", "x.end", "x.one_phase"], [])


@pytest.mark.parametrize(("reader", "expected"), [(0, ["x.one_phase"]), (1, ["x.prepare", "x.commit"])])
def test_a_read_only_voter_drops_out_and_spares_the_decision(tm, writes, reader, expected):
    resources = [writer := Scripted()]
    resources.insert(reader, read_only := Scripted(vote=pyxams.XA_RDONLY))
    run(tm, *resources)
    assert (writer.calls[2:], read_only.calls[2:], writes) == (expected, ["x.prepare"], [])


def test_a_sole_voter_that_is_unreachable_gets_a_decision_before_commit_returns(tm, log):
    run(tm, sole := Scripted(commit=pyxams.XAER_RMFAIL), Scripted(vote=pyxams.XA_RDONLY))
    assert states(log) == ["commit"]
    sole.script.clear()
    wait_for(lambda: sole.outcomes == ["committed"] and not states(log))


def test_decisions_that_wait_together_share_one_write(tm, writes):
    runtime = tm._runtime
    threads = [threading.Thread(target=run, args=(tm, Scripted(), Scripted())) for _ in range(8)]
    with runtime.log._writing:
        for thread in threads:
            thread.start()
        wait_for(lambda: len(runtime.log.incarnation().tickets) == 8)
    for thread in threads:
        thread.join()
    assert writes == [8]


@pytest.mark.parametrize("step", ["end", "prepare"])
@pytest.mark.parametrize("failure", [pyxams.XA_RBINTEGRITY, pyxams.XAER_RMFAIL, lambda: 1 / 0])
def test_any_refusal_rolls_every_branch_back_with_the_cause_chained(tm, writes, step, failure):
    resources = Scripted(), Scripted(**{step: failure}), Scripted()
    with pytest.raises(pyxams.CannotCommitError) as raised:
        run(tm, *resources)
    assert isinstance(raised.value.__cause__, ZeroDivisionError) or raised.value.__cause__.code == failure
    assert [each.outcomes for each in resources] == [["rolled-back"]] * 3
    assert (writes, tm.current()) == ([], None)


@pytest.mark.parametrize("vote", [None, False, 1])
def test_an_answer_that_is_no_vote_is_not_a_yes(tm, vote):
    with pytest.raises(pyxams.CannotCommitError, match="no vote"):
        run(tm, Scripted(vote=vote), Scripted())


def test_a_swallowed_failure_to_enlist_dooms_the_transaction(tm):
    transaction = tm.begin()
    transaction.enlist(good := Scripted())
    with pytest.raises(pyxams.XAError):
        transaction.enlist(Scripted(start=pyxams.XAER_RMFAIL))
    assert transaction.status == "rollback-only"
    with pytest.raises(pyxams.CannotCommitError):
        tm.commit()
    assert good.outcomes == ["rolled-back"]


def test_a_delisted_resource_can_come_back_and_one_that_failed_dooms_all(tm):
    transaction, resource = tm.begin(), Scripted()
    for flags in (pyxams.TMSUSPEND, pyxams.TMSUCCESS, pyxams.TMFAIL):
        transaction.enlist(resource)
        transaction.delist(resource, flags)
    with pytest.raises(pyxams.TransactionStateError, match="not enlisted"):
        transaction.delist(Scripted())
    with pytest.raises(pyxams.CannotCommitError, match="TMFAIL"):
        transaction.commit()
    assert [call[2:] for call in resource.calls] == ["start", "suspend", "resume", "end", "join", "fail", "rollback"]


def test_a_lost_answer_to_a_one_phase_commit_is_an_unknown_outcome(tm):
    transaction = tm.begin()
    transaction.enlist(Scripted(one_phase=pyxams.XAER_RMFAIL))
    for call in (transaction.commit, transaction.rollback):
        with pytest.raises(pyxams.OutcomeUnknownError):
            call()
    assert transaction.status == "unknown"


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [
        (None, pyxams.XA_HEURRB, "heuristic-mixed"),
        (None, pyxams.XA_HEURMIX, "heuristic-mixed"),
        (None, pyxams.XA_HEURHAZ, "heuristic-hazard"),
        (None, pyxams.XAER_NOTA, "heuristic-hazard"),
        (pyxams.XA_HEURRB, pyxams.XA_HEURRB, "heuristic-rollback"),
        (pyxams.XA_HEURCOM, pyxams.XA_HEURRB, "heuristic-mixed"),
    ],
)
def test_outcomes_add_up_and_are_kept_until_forgotten(tm, log, first, second, outcome):
    resources = Scripted(commit=first), Scripted(commit=second)
    transaction = tm.begin()
    for resource in resources:
        transaction.enlist(resource)
    with pytest.raises(pyxams.HeuristicError, match=transaction.id) as raised:
        transaction.commit()
    assert pickle.loads(pickle.dumps(raised.value)).outcome == transaction.status == outcome
    for _ in range(2):
        (finding,) = tm.recover()
        assert (finding.action, finding.transaction) == ("person", transaction.id) and outcome in finding.reason
    tm.forget(transaction.id)
    assert (tm.recover(), states(log), resources[1].prepared) == ([], [], set())


def test_a_heuristic_outcome_that_agrees_with_the_decision_is_forgotten_at_once(tm):
    run(tm, Scripted(), early := Scripted(commit=pyxams.XA_HEURCOM))
    assert (early.calls[-1], tm.recover()) == ("x.forget", [])


def test_a_branch_committed_by_force_during_a_rollback_is_mixed(tm):
    with pytest.raises(pyxams.HeuristicError) as raised:
        run(tm, Scripted(rollback=pyxams.XA_HEURCOM), Scripted(prepare=pyxams.XA_RBROLLBACK))
    assert raised.value.outcome == "heuristic-mixed"


def test_no_such_branch_after_a_lost_answer_means_done(tm, log):
    def lose_the_answer():
        flaky.script.clear()
        flaky.prepared.clear()
        raise pyxams.XAError(pyxams.XAER_RMFAIL)

    flaky = Scripted(commit=lose_the_answer)
    assert run(tm, Scripted(), flaky).status == "committed"
    wait_for(lambda: not states(log))
    assert flaky.calls.count("x.commit") == 2


def test_wait_zero_returns_once_the_decision_is_durable(tm, log):
    go = threading.Event()
    run(tm, slow := Scripted(commit=go.wait), Scripted(), wait=0)
    assert (states(log), slow.outcomes) == (["commit"], [])
    go.set()
    wait_for(lambda: slow.outcomes == ["committed"] and not states(log))


@pytest.mark.parametrize("decision", ["commit", "rollback"])
def test_a_wait_that_expires_carries_the_decision(tm, decision):
    go = threading.Event()
    transaction = tm.begin()
    transaction.enlist(slow := Scripted(**{decision: go.wait}))
    transaction.enlist(Scripted())
    with pytest.raises(pyxams.WaitExpiredError) as raised:
        getattr(transaction, decision)(wait=0.05)
    assert pickle.loads(pickle.dumps(raised.value)).decision == decision
    go.set()
    wait_for(lambda: slow.outcomes == [transaction.status])


def test_a_wait_never_expires_before_the_decision(tm):
    refusing = Scripted(prepare=lambda: threading.Event().wait(0.05) or 1 / 0)
    with pytest.raises(pyxams.CannotCommitError):
        run(tm, Scripted(), refusing, wait=0.001)
    assert run(tm, Scripted(), quick := Scripted(), wait=20).status == quick.outcomes[0] == "committed"


def test_each_misuse_has_its_own_error(tm):
    with pytest.raises(pyxams.TransactionStateError, match="no transaction"):
        tm.commit()
    transaction = tm.begin(0)
    with pytest.raises(pyxams.TransactionStateError, match="nested=True"):
        tm.begin()
    with pytest.raises(pyxams.UsageError, match="wait"):
        transaction.commit(wait=-1)
    transaction.commit()
    with pytest.raises(pyxams.CannotRollBackError):
        transaction.rollback()
    with pytest.raises(pyxams.TransactionStateError):
        transaction.enlist(Scripted())
    transaction = tm.begin()
    tm.rollback()
    with pytest.raises(pyxams.CannotCommitError):
        transaction.commit()
    with pytest.raises(pyxams.UnknownTransactionError):
        tm.forget(transaction.id)
    with pytest.raises(pyxams.UsageError, match="no resource"):
        tm.connection("db")
    tm.close()
    with pytest.raises(pyxams.TransactionStateError, match="not open"):
        tm.begin()


def test_callbacks_run_inside_before_and_outside_after(tm):
    calls = []
    with tm.transaction() as transaction:
        transaction.before_completion(lambda: tm.current().enlist(Scripted("late", calls)))
        transaction.after_completion(lambda status: 1 / 0)
        transaction.after_completion(lambda status: calls.append((status, tm.current())))
    assert calls == ["late.start", "late.end", "late.one_phase", ("committed", None)]


def test_a_callback_that_fails_before_completion_rolls_back(tm):
    heard = []
    with pytest.raises(pyxams.CannotCommitError) as raised, tm.transaction() as transaction:
        transaction.enlist(resource := Scripted())
        transaction.before_completion(lambda: 1 / 0)
        transaction.after_completion(heard.append)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)
    assert heard == resource.outcomes == ["rolled-back"]


def test_the_decorator_gives_each_call_a_transaction(tm):
    resource = Scripted()

    def divide(number):
        tm.current().enlist(resource)
        return 6 // number

    async def divide_later(number):
        await asyncio.sleep(0)
        return divide(number)

    assert (tm.transaction(divide)(3), asyncio.run(tm.transaction(timeout=5)(divide_later)(2))) == (2, 3)
    with pytest.raises(ZeroDivisionError):
        tm.transaction()(divide)(0)
    assert resource.outcomes == ["committed", "committed", "rolled-back"]
    with pytest.raises(pyxams.UsageError, match="generator"):
        tm.transaction(lambda: (yield))


def test_the_current_transaction_is_per_thread_and_per_task(tm):
    async def task():
        inherited = tm.current()
        with tm.transaction() as own:
            await asyncio.sleep(0)
            return inherited, tm.current() is own

    async def parent():
        with tm.transaction():
            return await asyncio.gather(task(), task())

    assert asyncio.run(parent()) == [(None, True)] * 2
    seen = []
    with tm.transaction():
        thread = threading.Thread(target=lambda: seen.append(tm.current()))
        thread.start()
        thread.join()
    assert seen == [None]


def test_a_transaction_that_nobody_holds_is_rolled_back_at_its_timeout(tm, log):
    transaction = tm.begin(0.05)
    transaction.enlist(resource := Scripted())
    token = tm.suspend()
    wait_for(lambda: resource.outcomes == ["rolled-back"] and not states(log))
    with pytest.raises(pyxams.UnknownTransactionError):
        tm.resume(token)
    with pytest.raises(pyxams.CannotCommitError, match="timeout"):
        transaction.commit()


def test_closing_rolls_back_and_the_block_hears_of_it(tm):
    with pytest.raises(pyxams.CannotCommitError, match="closed"), tm.transaction() as transaction:
        transaction.enlist(resource := Scripted())
        tm.close()
    assert resource.outcomes == ["rolled-back"]


@pytest.mark.parametrize("moment", ["prepare", "before the write", "after the write", "commit"])
def test_ctrl_c_during_a_commit_never_splits_it(tm, monkeypatch, moment):
    def interrupt():
        second.script.clear()
        raise KeyboardInterrupt

    def once(self, *arguments):
        monkeypatch.setattr(Ledger, "once", original)
        if moment == "after the write":
            original(self, *arguments)
        interrupt()

    original, first, second = Ledger.once, Scripted(), Scripted(**{moment: interrupt})
    if "write" in moment:
        monkeypatch.setattr(Ledger, "once", once)
    with pytest.raises(KeyboardInterrupt):
        run(tm, first, second)
    expected = ["committed" if moment in ("after the write", "commit") else "rolled-back"]
    wait_for(lambda: first.outcomes == second.outcomes == expected)
    assert tm.current() is None


def test_an_object_given_by_name_is_recovered_by_the_next_manager(log):
    resources = {"a": Scripted(), "b": Scripted(commit=pyxams.XAER_RMFAIL)}
    with pyxams.TransactionManager("plain", resources, log=log.url) as tm, tm.transaction() as transaction:
        assert tm.connection("a") is resources["a"]
        transaction.enlist(resources["b"])
    resources["b"].script.clear()
    with pyxams.TransactionManager("plain", {"a": resources["a"], "b": lambda: resources["b"]}, log=log.url):
        assert (resources["b"].outcomes, states(log)) == (["committed"], [])
