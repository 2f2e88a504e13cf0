"""The server itself ends a transaction that is past its timeout, whatever has become of the client."""

import contextlib
import os
import signal
import time

import psycopg
import pymysql
import pytest

import pyxams
from pyxams.databases import branch as branches
from tests.databases.test_resource import branch, on
from tests.support.waiting import wait_for
from tests.xa.conformance import code_of

WORKER = """
import contextlib, os, signal, threading
with pyxams.TransactionManager("paused", {"db": url}, log=log) as tm, tm.transaction(timeout=1.5):
    cursor = tm.connection("db").cursor()
    cursor.execute("update accounts set n = 1 where id = 1")
    print("locked")
    if then:
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGSTOP]).start()
        cursor.execute(then)
    os.kill(os.getpid(), signal.SIGSTOP)
"""
WAITING = "update accounts set n = 1 where id = 2"
FLOOD = "select repeat('x', 100000), pg_sleep(0.001) from generate_series(1, 5000)"


def is_free(db):
    with contextlib.suppress(psycopg.OperationalError, pymysql.OperationalError):
        return db.query("select * from accounts where id = 1 for update nowait")


@contextlib.contextmanager
def second_account_locked(db):
    db.query("create table accounts (id int primary key, n int)")
    db.query("insert into accounts values (1, 0), (2, 0)")
    with db.connect() as rival:
        rival.cursor().execute("begin")
        rival.cursor().execute(WAITING)
        yield


@pytest.mark.parametrize(
    ("server", "then"),
    [
        *((each, then) for each in ("postgresql", "postgresql_newest", "mariadb", "mysql") for then in ("", WAITING)),
        ("postgresql", FLOOD),
        ("pgbouncer", ""),
    ],
)
def test_a_paused_worker_loses_its_locks(request, spawn, new_pgbouncer, tmp_path, server, then):
    db = request.getfixturevalue("postgresql" if server == "pgbouncer" else server)
    url = new_pgbouncer(db).url if server == "pgbouncer" else db.url
    with second_account_locked(db):
        worker = spawn(WORKER, url=url, log=f"sqlite:///{tmp_path}/log", then=then)
        assert not is_free(db)
        assert wait_for(lambda: is_free(db), 20) == [(1, 0)]
        assert os.waitpid(worker.pid, os.WUNTRACED)[1] >> 8 == signal.SIGSTOP


@on("mariadb", "mysql")
def test_a_timeout_ends_a_statement_that_the_server_would_go_on_with(subject):
    subject.db.query("create table accounts (id int primary key, n int)")
    subject.db.query("insert into accounts values (1, 0)")
    session = subject.open()
    session.xa.recover()
    session.xa.set_transaction_timeout(0.5)
    with pytest.raises(pyxams.XAError, match="RBTIMEOUT"), branch(session):
        session.run("update accounts set n = 1")
        with contextlib.suppress(pymysql.Error):
            session.run("do benchmark(1000000000, sha2('x', 256))")
    assert wait_for(lambda: is_free(subject.db), 20) == [(1, 0)]


def limit_in(session):
    if session.xa.database.url.kind == "mysql":
        return session.run("select @@wait_timeout").fetchone()[0]
    return session.run("select setting::int / 1000 from pg_settings where name like 'idle_in_tr%'").fetchone()[0]


@on("postgresql", "postgresql_newest", "mariadb", "mysql")
def test_the_limit_follows_the_time_that_is_left_and_ends_with_the_transaction(subject, monkeypatch):
    session, now = subject.open(), time.monotonic
    for timeout in (100, 5000):
        session.xa.set_transaction_timeout(timeout)
        with branch(session) as xid, monkeypatch.context() as patch:
            assert limit_in(session) == timeout + 1
            session.write(f"a{timeout}")
            patch.setattr(branches, "time", type("Later", (), {"monotonic": staticmethod(lambda: now() + 60)}))
            if session.xa.database.url.kind == "mysql":
                assert session.run("select row_count()").fetchone() == (1,)
            assert timeout - 65 <= limit_in(session) <= timeout - 59
        session.xa.commit(xid, True)
    query = "select @@wait_timeout" if session.xa.database.url.kind == "mysql" else "show statement_timeout"
    assert session.xa.database.ask(lambda link: link.execute(query)) == subject.db.query(query)


@on("postgresql", "postgresql_newest")
def test_a_tighter_limit_of_the_users_stands(subject):
    subject.db.query(f"alter database {subject.db.name} set statement_timeout = '7s'")
    session = subject.open()
    for own, then in (("7s", "set statement_timeout = '2min'"), ("2min", "set statement_timeout = '1h'"), ("301s", "")):
        with branch(session) as xid:
            session.run("set transaction isolation level serializable")
            assert session.run("show statement_timeout").fetchone() == (own,)
            session.run(then)
        assert code_of(session.xa.commit, xid, True) is None
