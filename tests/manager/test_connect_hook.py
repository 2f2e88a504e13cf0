"""One hook makes or configures every real connection to a database."""

import sqlite3

import psycopg
import pymysql
import pytest
from psycopg.rows import dict_row

import pyxams
from tests.manager.shop import COMMITTED, actions
from tests.support.waiting import wait_for


@pytest.mark.parametrize("last", [None, "db"])
def test_every_connection_gets_a_fresh_login_the_logs_and_recoverys_too(make_shop, last):
    shop, tokens = make_shop(log="postgresql"), []
    shop.put()

    def connect(open_connection):
        tokens.append(f"token{len(tokens)}")
        return open_connection(user="postgres", application_name=tokens[-1])

    db, log = ({"url": each.url, "user": "nobody", "connect": connect} for each in (shop.db, shop.log))
    tm = shop.open({"db": db}, log=log, last_resource=last)
    with tm.transaction():
        shop.work(tm)
    others = "select application_name from pg_stat_activity where datname in (%s, %s) and pid <> pg_backend_pid()"
    assert set(tokens) >= {name for (name,) in shop.db.query(others, [shop.db.name, shop.log.name]) if name} != set()
    assert (tm.recover(), shop.settled()) == ([], COMMITTED)


def test_what_it_sets_on_psycopg_holds_also_after_a_rollback(make_shop):
    shop = make_shop()

    def connect(open_connection):
        connection = open_connection(row_factory=dict_row)
        connection.isolation_level, connection.prepare_threshold = psycopg.IsolationLevel.SERIALIZABLE, None
        connection.execute("set work_mem = '7MB'")
        return connection

    tm = shop.open({"db": {"url": shop.db.url, "connect": connect}})
    query = "select current_setting('work_mem') as a, current_setting('transaction_isolation') as b"
    for _ in range(2):
        with tm.transaction() as transaction:
            assert tm.connection("db").execute(query).fetchone() == {"a": "7MB", "b": "serializable"}
            assert tm.connection("db").prepare_threshold is None
            transaction.rollback()


@pytest.mark.parametrize("db", ["postgresql", "mysql", "mariadb", "sqlite"])
def test_it_may_make_the_connection_itself_with_the_drivers_defaults(make_shop, db):
    shop = make_shop(db)
    shop.put()

    def connect(_):
        if db == "sqlite":
            connection = sqlite3.connect(shop.db.path, check_same_thread=False)
            connection.row_factory = lambda cursor, row: {"row": row}
            return connection
        if db == "postgresql":
            return psycopg.connect(shop.db.url)
        place = {"host": "127.0.0.1", "port": shop.db.server.port, "user": "root", "database": shop.db.name}
        return pymysql.connect(**place, cursorclass=pymysql.cursors.DictCursor, use_unicode=False)

    tm = shop.open({"db": {"url": shop.db.url, "connect": connect}})
    with tm.transaction():
        shop.work(tm)
    assert (tm.recover(), shop.settled()) == ([], COMMITTED)


async def later(open_connection):
    return open_connection()


@pytest.mark.parametrize(
    ("hook", "error", "words", "action"),
    [
        (lambda open_connection: open_connection() and None, pyxams.UsageError, "must return a psycopg", "person"),
        (lambda open_connection: later(open_connection), pyxams.UsageError, "awaitable", "person"),
        (lambda open_connection: 1 / 0, pyxams.ConnectionLostError, "ZeroDivisionError", "wait"),
    ],
)
def test_a_hook_that_fails_is_named_and_leaves_nothing_open(make_shop, hook, error, words, action):
    shop = make_shop()
    with shop.open({"db": {"url": shop.db.url, "connect": hook}}) as tm:
        with pytest.raises(error, match=words), tm.transaction():
            tm.connection("db")
        assert actions(tm.recover()) == [("db", action)]
    wait_for(
        lambda: shop.db.query("select count(*) from pg_stat_activity where datname = current_database()") == [(1,)]
    )


def test_a_file_names_a_hook_that_lies_beside_it(make_shop, tmp_path, unique, monkeypatch):
    shop, module = make_shop(log="postgresql"), unique("hooks")
    shop.put()
    shop.crash("after log.decide")
    monkeypatch.syspath_prepend(tmp_path / "restored afterwards")
    (tmp_path / f"{module}.py").write_text("def login(open_connection):\n    return open_connection(user='postgres')\n")
    db, log = (f"{{ url = '{each.url}', user = 'nobody', connect = '{module}:login' }}" for each in (shop.db, shop.log))
    text = f"name = '{shop.name}'\nlog = {log}\n[resources]\nmq = '{shop.target.url}'\ndb = {db}\n"
    (path := tmp_path / "pyxams.toml").write_text(text)
    assert actions(pyxams.TransactionManager.from_config(path).recover()) == [("db", "commit"), ("mq", "commit")]
    path.write_text(text.replace(":login", ":missing"))
    with pytest.raises(pyxams.UsageError, match="resources.db.connect: cannot load"):
        pyxams.TransactionManager.from_config(path)
