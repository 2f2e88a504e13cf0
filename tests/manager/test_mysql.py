"""What MySQL and MariaDB do differently in recovery: shared identities, replicas, and an OK that did nothing."""

import contextlib

import pytest

import pyxams
from pyxams.databases.mysql import MysqlLink
from pyxams.databases.url import parse_database_url
from pyxams.manager.log.log import Log
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, actions, insert
from tests.support.databases import Database
from tests.support.mysql import MySQL
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


def test_two_databases_of_one_server_are_each_asked_for_their_own_branch(make_shop, mysql_server, unique, monkeypatch):
    shop = make_shop("mysql")
    with mysql_server.database(unique()) as other:
        other.query("create table invoices (body text)")
        with monkeypatch.context() as patch, shop.open({"mq": None, "other": other.url}) as tm:
            # As after a crash, the decision stays.
            patch.setattr("pyxams.manager.log.ledger.Ledger.discard", lambda *_: None)
            patch.setattr(Log, "resign", lambda *_, **__: None)
            tm._runtime.background.stop(0)
            with tm.transaction():
                for name in ("db", "other"):
                    insert(tm.connection(name), "one")
        assert shop.records() == ["commit"]
        assert (shop.manager({"other": other.url}).recover(), shop.records()) == ([], [])


def test_an_ok_that_committed_nothing_is_not_believed(make_shop, monkeypatch):
    shop, execute = make_shop("mariadb"), MysqlLink.execute
    shop.put()
    shop.crash("after log.decide")
    with monkeypatch.context() as patch:
        # The real thing takes a race that is lost once in a thousand tries.
        patch.setattr(MysqlLink, "execute", lambda link, sql: [] if sql.startswith("XA COMMIT") else execute(link, sql))
        [finding] = [each for each in shop.manager().recover() if each.resource == "db"]
    assert finding.action == "person" and "Restart the server" in finding.reason, finding
    shop.manager().recover()
    assert (shop.outcome(), shop.records()) == (COMMITTED, [])


def test_a_commit_that_mysql_rolled_back_is_heuristic(make_shop, monkeypatch):
    shop, execute = make_shop("mysql"), MysqlLink.execute

    def without_a_gtid(link, sql):
        """What the server does when it cannot store the commit's GTID."""
        if sql.startswith("XA COMMIT"):
            execute(link, sql.replace("COMMIT", "ROLLBACK"))
            sql = "SIGNAL SQLSTATE 'XA100' SET MYSQL_ERRNO = 1402"
        return execute(link, sql)

    monkeypatch.setattr(MysqlLink, "execute", without_a_gtid)
    with shop.open() as tm, pytest.raises(pyxams.HeuristicError), tm.transaction() as transaction:
        insert(tm.connection("db"), "one")
        transaction.enlist(Scripted())
    assert shop.db.query("select body from invoices") == []
    assert shop.records() == ["commit", "heuristic-rollback", "committed"]


@pytest.mark.parametrize("db", ["mariadb", "mysql"])
def test_a_commit_outlasts_a_backups_read_lock(make_shop, db):
    shop = make_shop(db)
    url = f"{shop.db.url}?init_command=set%20lock_wait_timeout%3D1"
    with contextlib.closing(MysqlLink(parse_database_url(shop.db.url), 30, private=True)) as backup:
        other = Scripted(prepare=lambda: backup.execute("FLUSH TABLES WITH READ LOCK"))
        with shop.open({"db": url, "other": other}) as tm, tm.transaction(wait=0):
            insert(tm.connection("db"), "one")
            tm.connection("other")
        assert (len(shop.db.prepared()), shop.records()) == (1, ["commit"])
    assert actions(shop.manager({"other": other}).recover()) == [("db", "commit")]
    assert (shop.db.query("select body from invoices"), shop.records()) == ([("one",)], [])


@pytest.mark.parametrize("db", ["mariadb", "mysql"])
def test_nothing_is_concluded_or_finished_on_a_read_only_server(make_shop, db):
    shop = make_shop(db)
    shop.put()
    shop.crash("after log.decide")
    shop.db.query("set global read_only = 1")
    try:
        assert actions(shop.manager().recover()) == [("db", "wait"), ("mq", "commit")]
    finally:
        shop.db.query("set global read_only = 0")
    assert actions(shop.manager().recover()) == [("db", "commit")]


@pytest.fixture
def replica(mysql_server):
    with contextlib.closing(MySQL()) as server:
        server.start()
        root = Database(server, None)
        file, position, *_ = Database(mysql_server, None).query("show binary log status")[0]
        source = f"source_host = '127.0.0.1', source_port = {mysql_server.port}, source_user = 'root'"
        root.query("set global server_id = 2")
        root.query(f"change replication source to {source}, source_log_file = '{file}', source_log_pos = {position}")
        root.query("start replica")
        yield server


def test_a_promoted_replica_finishes_what_it_has_and_shows_what_was_committed(replica, make_shop, mysql_server):
    shop = make_shop("mysql", transport="openwire")
    copy = Database(replica, shop.db.name)
    shop.put("one", "two")
    shop.crash("after db.commit")
    with Proxy(mysql_server.port) as address:

        def fail_over():
            wait_for(lambda: Database(replica, None).prepared() == shop.db.prepared())
            copy.query("stop replica")
            address.upstream = replica.port
            address.cut_all()

        url = address.url_for(shop.db.url)
        with shop.open({"db": url}, name="live") as tm, tm.transaction(wait=20) as transaction:
            insert(tm.connection("db"), "live")
            transaction.enlist(Scripted(prepare=fail_over))
        assert actions(shop.manager({"db": url}).recover()) == [("mq", "commit")]
    assert (sorted(copy.query("select body from invoices")), shop.records()) == ([("live",), ("one",)], [])
