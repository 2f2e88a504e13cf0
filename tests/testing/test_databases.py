import psycopg
import pytest

from tests.support.proxy import Proxy


def test_postgresql_keeps_a_prepared_transaction_through_a_kill(postgresql):
    postgresql.query("create table t (n int)")
    with postgresql.connect() as connection:
        connection.execute("begin; insert into t values (7); prepare transaction 'kept'")
        connection.execute("begin; insert into t values (8); prepare transaction 'left over'")
    postgresql.server.kill()
    with pytest.raises(psycopg.OperationalError):
        postgresql.query("select 1")
    postgresql.server.start()
    postgresql.query("commit prepared 'kept'")
    assert postgresql.query("select n from t where n > %s", [0]) == [(7,)]
    assert postgresql.prepared() == ["left over"]


def test_a_database_leaves_no_prepared_transaction_behind(postgresql_server, unique):
    with postgresql_server.database(unique()) as database:
        database.query("begin; prepare transaction 'it''s left'")
    assert database.prepared() == []


def test_stock_postgresql_cannot_prepare(postgresql_stock):
    with (
        Proxy(postgresql_stock.server.port) as proxy,
        psycopg.connect(proxy.url_for(postgresql_stock.url)) as connection,
    ):
        assert connection.execute("show max_prepared_transactions").fetchall() == [("0",)]
        assert proxy.connections == 1


def test_mariadb_keeps_a_prepared_transaction_through_a_kill(mariadb_server, unique):
    with mariadb_server.database(unique()) as mariadb:
        mariadb.query("create table t (n int)")
        with mariadb.connect() as connection:
            for statement in ("xa start 'x'", "insert into t values (7)", "xa end 'x'", "xa prepare 'x'"):
                connection.cursor().execute(statement)
            mariadb.server.restart()
        assert mariadb.prepared() == ["'x'"]
    assert mariadb.prepared() == []
    assert mariadb.query("select n from t") == []


def test_mysql_is_not_mariadb_and_keeps_a_prepared_transaction(mysql_server, unique):
    with mysql_server.database(unique()) as mysql:
        assert "MariaDB" not in mysql.query("select version()")[0][0]
        mysql.query("create table t (n int)")
        with mysql.connect() as connection:
            for statement in ("xa start 'x'", "insert into t values (7)", "xa end 'x'", "xa prepare 'x'"):
                connection.cursor().execute(statement)
        assert mysql.prepared() == ["X'78',X'',1"]
    assert mysql.prepared() == []


def test_pgbouncer_lends_one_session_to_two_clients_and_can_move_them(postgresql, new_pgbouncer, new_postgresql):
    pooler, other = new_pgbouncer(postgresql, default_pool_size=1), new_postgresql()
    other.query(f"create database {postgresql.name}")
    with pooler.connect(postgresql.name) as first, pooler.connect(postgresql.name) as second:
        first.execute("set work_mem = '7MB'")
        assert second.execute("show work_mem").fetchall() == [("7MB",)]
        pooler.lead_to(other)
        assert first.execute("show port").fetchall() == [(str(other.port),)]


def test_a_synchronous_standby_has_every_commit_when_it_is_promoted(new_postgresql):
    primary = new_postgresql()
    standby = new_postgresql(copy_of=primary, standby=True)
    primary.wait_for_standbys()
    primary.query("create table t as select 7 as n")
    primary.kill()
    standby.promote()
    assert standby.query("update t set n = n + 1 returning n") == [(8,)]
