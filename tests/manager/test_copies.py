"""A copy is not the original: cloned logs and last resources, and databases that come back from a backup."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
import types

import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, Shop, SqliteFile, actions, insert
from tests.support.brokers import Target
from tests.support.databases import Database
from tests.support.waiting import wait_for

BOTH_NEED_A_PERSON = {("db", "person"), ("mq", "person")}
TABLES = ("ledger", "incarnations", "deciders", "records", "history")


@pytest.fixture
def own_shop(new_postgresql, classic6, unique, tmp_path):
    """On a server that the test may restore or restart."""
    with contextlib.ExitStack() as stack:
        db, target = Database(new_postgresql(), "postgres"), Target("classic6-openwire", classic6)
        shop = Shop(unique("shop"), target, db, SqliteFile(tmp_path / "log"), stack)
        shop.put()
        yield shop


def copy_file(source, path):
    with contextlib.closing(sqlite3.connect(source.path)) as old, contextlib.closing(sqlite3.connect(path)) as new:
        old.backup(new)
    return SqliteFile(path)


@pytest.fixture(params=["file", "tables", "snapshot"])
def copied(request, make_shop, new_postgresql, tmp_path):
    """A shop, and a function that copies its log as it is then, and gives the copy's URL."""
    shop = request.getfixturevalue("own_shop") if request.param == "snapshot" else make_shop(transport="openwire")
    if request.param != "snapshot":
        shop.put()
    if request.param != "file":
        shop.log = shop.db

    def copy():
        if request.param == "file":
            return copy_file(shop.log, tmp_path / "copy").url
        if request.param == "snapshot":
            return Database(new_postgresql(copy_of=shop.db.server), "postgres").url
        shop.db.query("create schema copy")
        for table in (f"pyxams_{each}" for each in TABLES):
            shop.db.query(
                f"create table copy.{table} (like {table} including all); insert into copy.{table} table {table}"
            )
        return f"{shop.db.url}?options=-csearch_path%3Dcopy"

    return shop, copy


def test_a_copy_leaves_the_branches_of_a_later_worker_and_serves_its_own(copied):
    shop, copy = copied
    shop.open().close()
    url = copy()
    shop.crash("after log.decide")
    with shop.open(log=url) as staging:
        findings = staging.recover(adopt=True)
        assert set(actions(findings)) == BOTH_NEED_A_PERSON and "a copy or a backup" in findings[0].reason
        with staging.transaction():
            insert(staging.connection("db"), "two")
            staging.session("mq").send(shop.invoices, "two")
    shop.manager().recover()
    assert shop.outcome() == {"orders": [], "rows": ["one", "two"], "invoices": ["one", "two"]}


def test_a_copy_leaves_the_branches_of_a_worker_that_it_knows(copied):
    shop, copy = copied
    tm, found = shop.open(lease=2 if shop.log is not shop.db else 30), []
    url, incarnation = copy(), tm._runtime.log.incarnation()
    epoch = incarnation.epoch
    wait_for(lambda: incarnation.epoch > epoch + 1)
    with tm.transaction() as transaction:
        transaction.enlist(Scripted(commit=lambda: found.extend(shop.manager(log=url).recover())))
        shop.work(tm)
    assert (actions(found), shop.settled()) == ([("mq", "person")], COMMITTED)


@pytest.mark.parametrize("copied", ["file", "tables"], indirect=True)
def test_a_copy_made_in_the_middle_of_a_commit_decides_nothing(copied):
    shop, copy = copied
    tm, found = shop.open(), []
    with tm.transaction() as transaction:
        shop.work(tm)
        transaction.enlist(Scripted(prepare=lambda: found.extend(shop.manager(log=copy()).recover())))
    assert set(actions(found)) == BOTH_NEED_A_PERSON and shop.settled() == COMMITTED


@pytest.mark.parametrize("copied", ["file", "tables"], indirect=True)
@pytest.mark.parametrize(("trap", "expected"), [("before log.decide", UNTOUCHED), ("after log.decide", COMMITTED)])
def test_a_log_that_was_moved_by_copying_takes_one_command(copied, tmp_path, trap, expected):
    shop, copy = copied
    shop.crash(trap)
    shop.log = types.SimpleNamespace(url=copy())
    command = [sys.executable, "-m", "pyxams", "recover", "--config", shop.config(tmp_path)]
    refused = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (refused.returncode, shop.in_doubt()) == (3, 2) and "pyxams recover --adopt" in refused.stdout
    assert subprocess.run([*command, "--adopt"], timeout=60).returncode == 0
    assert (shop.in_doubt(), shop.outcome()) == (0, expected)


@pytest.mark.parametrize("log", ["sqlite", "postgresql"])
def test_a_log_that_was_renamed_takes_none(make_shop, tmp_path, log):
    shop = make_shop(log=log)
    shop.put()
    shop.crash("after log.decide")
    if log == "sqlite":
        for path in tmp_path.glob("decisions.log*"):
            os.rename(path, str(path).replace("decisions", "renamed"))
    else:
        shop.db.query(f"alter database {shop.log.name} rename to {shop.log.name}_new")
    shop.manager(log=shop.log.url.replace("decisions", "renamed") + "_new" * (log != "sqlite")).recover()
    assert (shop.in_doubt(), shop.outcome()) == (0, COMMITTED)


def test_a_backup_put_back_over_the_log_decides_nothing_that_came_later(make_shop, tmp_path):
    shop = make_shop()
    shop.put()
    shop.open().close()
    backup = copy_file(shop.log, tmp_path / "backup")
    shop.crash("after db.commit")
    copy_file(backup, shop.log.path)
    assert actions(shop.manager().recover()) == [("mq", "person")]


def test_a_copy_of_the_log_leaves_the_originals_markers_and_workers_alone(make_shop, tmp_path):
    shop = make_shop("sqlite")
    shop.put()
    shop.crash("after db.commit_with")
    staging = shop.open(log=copy_file(shop.log, tmp_path / "copy").url)
    members = shop.db.query("select id from pyxams_incarnations")
    with staging.transaction():
        staging.connection("db").execute("select 1")
    assert actions(staging.recover()) == [("mq", "person")]
    assert set(shop.db.query("select id from pyxams_incarnations")) > set(members)
    shop.manager().recover()
    assert shop.outcome() == COMMITTED


@pytest.mark.parametrize("moved", [False, True])
def test_a_copy_of_the_last_resource_is_not_asked_unless_it_is_adopted(make_shop, tmp_path, moved):
    shop = make_shop("sqlite")
    shop.put()
    worker = shop.pause("before db.commit_with")
    shutil.copy(shop.db.path, tmp_path / "copy")
    worker.kill()
    worker.wait()
    with_copy = shop.manager({"db": SqliteFile(tmp_path / "copy").url})
    assert actions(with_copy.recover()) == [("mq", "person")]
    assert actions(with_copy.recover(adopt=True) if moved else shop.manager().recover()) == [("mq", "rollback")]


def test_a_log_without_the_history_and_a_user_who_cannot_add_it_still_work(make_shop, unique, caplog):
    shop, user = make_shop(log="postgresql"), unique("user")
    shop.put()
    shop.open().close()
    shop.log.query(
        f"drop table pyxams_history; create role {user} login; grant all on all tables in schema public to {user}"
    )
    url = shop.log.url.replace("postgres@", f"{user}@")
    shop.crash("after log.decide", log=url)
    shop.open(log=url).close()
    assert (shop.outcome(), "pyxams_history" in caplog.text) == (COMMITTED, True)


def test_whoever_could_use_the_log_can_use_its_new_history(make_shop, unique):
    shop, user = make_shop(log="postgresql"), unique("user")
    shop.put()
    shop.open().close()
    shop.log.query(f"drop table pyxams_history; create role {user} login")
    shop.log.query(f"grant all on all tables in schema public to {user}")
    shop.crash("after log.decide")
    shop.manager(log=shop.log.url.replace("postgres@", f"{user}@")).recover()
    assert (shop.in_doubt(), shop.outcome()) == (0, COMMITTED)


def test_old_history_goes_and_that_of_a_waiting_decision_stays(make_shop):
    shop = make_shop()
    shop.put()
    shop.open().close()
    shop.crash("after log.decide")
    shop.log.query("update pyxams_history set seen = seen - 100 * 86400")
    shop.manager({"mq": None}).recover()
    assert len(shop.log.query("select * from pyxams_history")) == 1
    shop.manager().recover()
    assert (shop.log.query("select * from pyxams_history"), shop.outcome()) == ([], COMMITTED)


def use(shop, server):
    shop.db = Database(server, "postgres")
    shop.resources["db"] = shop.db.url


def reuse_numbers(shop):
    tm = shop.open({"mq": None}, name="neighbour", log=shop.log.path.with_name("other"))
    for _ in range(30):
        with tm.transaction() as transaction:
            tm.connection("db").execute("create table if not exists other (n int); insert into other values (1)")
            transaction.enlist(Scripted())
    tm.close()


@pytest.mark.parametrize("since", ["nothing", "work", "work and a crash", "work and a restart"])
@pytest.mark.parametrize("has_table", [False, True])
def test_a_branch_that_a_restore_lost_never_looks_committed(own_shop, new_postgresql, since, has_table):
    shop = own_shop
    if has_table:
        reuse_numbers(shop)
    backup = new_postgresql(copy_of=shop.db.server)
    shop.crash("after log.decide")
    use(shop, backup)
    if since != "nothing":
        reuse_numbers(shop)
    if "restart" in since:
        backup.shut_down()
    if "and" in since:
        backup.restart()
    shop.manager().recover()
    for _ in range(2):
        (finding,) = shop.manager().recover()
        assert finding.action == "person" and "is heuristic-" in finding.reason
        reuse_numbers(shop)


@pytest.mark.parametrize("clean", [False, True])
def test_a_branch_that_committed_before_a_restart_needs_nobody(own_shop, clean):
    shop = own_shop
    shop.crash("after db.commit")
    reuse_numbers(shop)
    shop.manager({"mq": None}, name="neighbour").recover()
    assert shop.db.query("select count(*) from pyxams_commits where life > 0") == [(1,)]
    if clean:
        shop.db.server.shut_down()
    shop.db.server.restart()
    assert actions(shop.manager().recover()) == [("mq", "commit")]
    assert (shop.outcome(), shop.records()) == (COMMITTED, [])


@pytest.mark.parametrize(("restart", "expected"), [(False, []), (True, [("", "person")])])
def test_without_the_table_only_a_server_that_has_kept_running_is_believed(own_shop, restart, expected):
    shop = own_shop
    shop.db.query("create role app login; grant all on invoices to app")
    shop.resources["db"] = shop.db.url.replace("postgres@", "app@")
    shop.crash("after mq.commit")
    if restart:
        shop.db.server.restart()
    assert (actions(shop.manager().recover()), shop.outcome()) == (expected, COMMITTED)


@pytest.mark.parametrize("db", ["mariadb", "mysql"])
@pytest.mark.parametrize("backup", ["delete from pyxams_commits where writer <> ''", "drop table pyxams_commits"])
def test_mysql_does_not_take_a_lost_branch_for_committed(make_shop, db, backup):
    shop = make_shop(db)
    shop.put()
    shop.crash("after db.commit")
    for sql in ("delete from invoices", backup):
        shop.db.query(sql)
    assert actions(shop.manager().recover()) == [("", "person"), ("mq", "commit")]


@pytest.mark.parametrize("db", ["postgresql", "mysql"])
def test_a_worker_makes_the_table_again_and_refuses_a_newer_one(make_shop, db):
    shop = make_shop(db)
    tm = shop.open()

    def bill(body):
        with tm.transaction() as transaction:
            insert(tm.connection("db"), body)
            transaction.enlist(Scripted())

    bill("one")
    shop.db.query("drop table pyxams_commits")
    with pytest.raises(pyxams.CannotCommitError, match="RBTRANSIENT"):
        bill("refused")
    bill("two")
    assert shop.rows() == ["one", "two"]
    shop.db.query("update pyxams_commits set number = 2 where number = 1")
    tm.close()
    tm.open()
    with pytest.raises(pyxams.StorageError, match="format 2"):
        bill("three")
