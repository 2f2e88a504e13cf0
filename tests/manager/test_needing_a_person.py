"""What recovery must not decide: lost logs, other stores, others' branches and operators' verdicts."""

import shutil

import pytest

import pyxams
from pyxams.databases.postgresql import gid
from pyxams.manager.log import xids
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, SqliteFile, actions, insert
from tests.support.proxy import Proxy


@pytest.mark.parametrize("log", ["sqlite", "postgresql"])
def test_the_branches_of_a_deleted_log_are_reported_and_not_rolled_back(make_shop, log, tmp_path, caplog):
    shop = make_shop(log=log)
    shop.put()
    shop.crash("after db.commit")
    if log == "sqlite":
        (tmp_path / "kept").mkdir()
        for path in tmp_path.glob("decisions.log*"):
            shutil.move(path, tmp_path / "kept")
        original = SqliteFile(tmp_path / "kept" / "decisions.log").url
    else:
        shop.log.query("alter schema public rename to kept; create schema public")
        original = f"{shop.log.url}?options=-csearch_path%3Dkept"
    assert actions(shop.manager().recover()) == actions(shop.open().recover()) == [("mq", "person")]
    assert "needs a person" in caplog.text and shop.in_doubt() == 1
    shop.manager(log=original).recover()
    assert shop.outcome() == COMMITTED


def test_a_manager_whose_log_is_deleted_under_it_fails_cleanly_and_starts_another(make_shop, tmp_path):
    shop = make_shop()
    shop.put()
    tm = shop.open()
    with pytest.raises(pyxams.CannotCommitError), tm.transaction():
        shop.work(tm)
        for path in tmp_path.glob("decisions.log*"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    with tm.transaction():
        shop.work(tm)
    assert shop.settled() == COMMITTED


def test_nothing_is_presumed_while_the_last_resource_is_missing_or_another(make_shop, tmp_path):
    shop = make_shop("sqlite")
    shop.put()
    shop.crash("after db.commit_with")
    with shop.open({"db": SqliteFile(tmp_path / "other.db").url}) as other:
        with other.transaction():
            other.connection("db").execute("create table unrelated (one)")
        assert actions(other.recover()) == [("mq", "person")]
    assert actions(shop.manager({"db": None}).recover()) == [("mq", "person")]
    assert actions(shop.manager({"db": None, "renamed": shop.db.url}).recover()) == [("mq", "commit")]
    assert shop.outcome() == COMMITTED


def test_nothing_is_presumed_while_the_last_resource_is_down(make_shop):
    shop = make_shop("postgresql_stock")
    shop.put()
    shop.crash("after db.commit_with")
    with Proxy(shop.db.server.port) as proxy:
        proxy.refuse()
        tm = shop.open({"db": proxy.url_for(shop.db.url)})
        assert shop.in_doubt() == 1
        proxy.accept()
        assert shop.settled() == COMMITTED
        tm.close()


def test_a_decision_outlives_a_change_of_store(make_shop, classic5, unique):
    shop = make_shop()
    shop.put()
    shop.crash("after log.decide")
    with shop.db.server.database(unique()) as other:
        findings = shop.manager({"mq": classic5.url, "db": other.url}).recover()
    assert actions(findings) == [("db", "person"), ("mq", "person")]
    assert actions(shop.manager().recover()) == [("db", "commit"), ("mq", "commit")]
    assert (shop.outcome(), shop.records()) == (COMMITTED, [])


def test_a_person_can_give_up_a_branch_only_when_its_store_is_certainly_another(make_shop, classic5):
    shop = make_shop()
    shop.put()
    shop.crash("after mq.commit")
    ((transaction,),) = shop.log.query("select gtrid from pyxams_records")
    with Proxy(classic5.stomp_port) as proxy, pytest.raises(pyxams.ConnectionLostError):
        proxy.refuse()
        shop.manager({"mq": proxy.url_for(classic5.url)}).forget(transaction)
    with pytest.raises(pyxams.TransactionStateError, match="no lost branch"):
        shop.manager().forget(transaction)
    moved = shop.manager({"mq": classic5.url})
    moved.forget(transaction)
    assert (moved.recover(), shop.records()) == ([], [])


def test_a_no_such_branch_from_another_store_does_not_end_phase_two(make_shop):
    shop = make_shop()
    shop.put()
    stranger = Scripted(commit=pyxams.XAER_NOTA)
    stranger.identity = lambda: "first"
    with shop.open({"x": stranger}) as tm:
        with tm.transaction() as transaction:
            shop.work(tm)
            tm.connection("x")
            transaction.enlist(Scripted(prepare=lambda: setattr(stranger, "identity", lambda: "second")))
        assert shop.records() == ["commit"]
    assert actions(shop.manager({"x": stranger}).recover()) == [("", "person"), ("x", "person")]


def test_only_our_own_branches_are_touched_among_many(make_shop):
    shop = make_shop()
    with shop.open() as tm:
        log = tm._runtime.log.incarnation().log
    dead = [xids.transaction_id(log, xids.new_id(), serial) for serial in range(6)]
    ours = [xids.branch_xid(each, xids.digest(shop.name), 1, "") for each in dead[:4]]
    others = [xids.branch_xid(dead[4], xids.digest("other"), 1, ""), pyxams.Xid(7, b"foreign")]
    others.append(pyxams.Xid(xids.FORMAT_ID + 1, ours[0].gtrid, ours[0].bqual))
    with shop.db.connect() as connection:
        for name in [*map(gid, ours + others), "by hand"]:
            connection.execute(f"begin; insert into invoices values ('x'); prepare transaction '{name}'")
    assert sorted(each.xid for each in shop.manager().recover() if each.done) == sorted(ours)
    assert sorted(shop.db.prepared()) == sorted([*map(gid, others), "by hand"])


def roll_back_by_hand(shop, resource):
    if resource == "db":
        shop.db.query(f"rollback prepared '{shop.db.prepared()[0]}'")
    else:
        with pyxams.connect(shop.target.url, name=shop.name) as connection:
            connection._transport().force(shop.branches()[0], commit=False)


@pytest.mark.parametrize(("resource", "transport"), [("mq", "stomp"), ("mq", "openwire"), ("db", "stomp")])
def test_a_branch_rolled_back_by_an_operator_makes_a_committed_transaction_mixed(make_shop, resource, transport):
    shop = make_shop(transport=transport)
    shop.put()
    shop.crash("after log.decide")
    roll_back_by_hand(shop, resource)
    shop.open().close()
    for _ in range(2):
        (finding,) = [each for each in shop.manager().recover() if each.xid is None]
        assert finding.action == "person" and "is heuristic-mixed" in finding.reason
    shop.manager().forget(finding.transaction)
    assert (shop.manager().recover(), shop.in_doubt(), shop.records()) == ([], 0, [])
    assert shop.outcome() == {**(UNTOUCHED if resource == "mq" else COMMITTED), "rows": ["one"] * (resource == "mq")}


@pytest.mark.parametrize("resource", ["mq", "db"])
def test_the_committer_itself_hears_of_an_operators_rollback(make_shop, resource):
    shop = make_shop()
    shop.put()
    tm = shop.open()
    with pytest.raises(pyxams.HeuristicError) as raised, tm.transaction() as transaction:
        shop.work(tm)
        transaction.enlist(Scripted(prepare=lambda: roll_back_by_hand(shop, resource)))
    assert raised.value.outcome == "heuristic-mixed"


def test_a_damaged_record_is_left_for_a_person_and_spoils_no_other(make_shop):
    shop = make_shop()
    shop.put()
    shop.crash("after log.decide")
    ((body,),) = shop.log.query("select body from pyxams_records")
    shop.log.query("update pyxams_records set body = '[[1'")
    assert actions(shop.manager().recover()) == [("", "person"), ("db", "person"), ("mq", "person")]
    with shop.open() as tm, tm.transaction():
        insert(tm.connection("db"), "two")
    shop.log.query(f"update pyxams_records set body = '{body}'")
    shop.manager().recover()
    assert shop.outcome() == {**COMMITTED, "rows": ["one", "two"]}
