"""Whatever pyxams does below a driver, the driver's own view stays true, and nothing reaches the server unseen."""

import contextlib
import sqlite3

import psycopg
import pymysql
import pytest
from psycopg.types import TypeInfo
from psycopg.types.enum import EnumInfo, register_enum

import pyxams
from tests.databases.test_resource import branch, on
from tests.xa.conformance import code_of, ended

STALE = "select * from tokens where token = %s"


@on("postgresql")
@pytest.mark.parametrize("in_child", [False, True])
def test_a_changed_table_fails_a_prepared_query_once_each_time(subject, in_child):
    session, failures = subject.open(), []
    for turn in range(40):
        if turn % 10 == 9:
            subject.db.query(f"alter table tokens add column c{turn} int")
        with branch(session) as xid:
            savepoint = session.xa.branch.savepoint()
            try:
                session.connection.execute(STALE, ["a"])
            except psycopg.NotSupportedError:
                failures.append(turn)
                if in_child:
                    session.xa.branch.leave_savepoint(savepoint, undo=True)
        session.xa.rollback(xid) if turn in failures and not in_child else session.xa.commit(xid, True)
    assert failures == [9, 19, 29, 39]


@on("postgresql")
def test_psycopg_takes_the_connection_for_its_own(subject):
    subject.db.query("create type mood as enum ('calm')")
    session = subject.open()
    with branch(session) as xid:
        assert TypeInfo.fetch(session.connection, "int4").oid == 23
        register_enum(EnumInfo.fetch(session.connection, "mood"), session.connection)
        assert session.connection.execute("select 'calm'::mood").fetchone()[0].name == "calm"
        psycopg.ClientCursor(session.connection).execute("insert into tokens values (%s)", ["a"])
    session.xa.prepare(xid)
    session.xa.commit(xid)
    assert subject.visible() == ["a"]


@on("postgresql")
def test_a_write_through_libpq_counts_even_by_an_old_handle(subject):
    session, handles = subject.open(), []
    for token in (b"a", b"b"):
        with branch(session) as xid:
            handles = handles or [session.connection.pgconn]
            handles[0].exec_(b"insert into tokens values ('%s')" % token)
        assert session.xa.prepare(xid) == pyxams.XA_OK
        session.xa.commit(xid)
    assert subject.visible() == ["a", "b"]


@on("postgresql")
def test_a_cursor_with_hold_does_not_spoil_its_name(subject):
    session = subject.open()
    for _ in range(2):
        with branch(session) as xid:
            cursor = session.connection.cursor("kept", withhold=True).execute("select 1")
        session.xa.commit(xid, True)
        assert cursor.closed


@on("sqlite")
def test_a_method_that_outlives_its_transaction_is_refused(subject):
    session = subject.open()
    session.xa.commit(ended(session), True)
    with branch(session) as xid:
        blobopen = session.connection.blobopen
    session.xa.commit(xid, True)
    with pytest.raises(pyxams.TransactionStateError, match="has ended"):
        blobopen("tokens", "token", 1)


def by_with(connection):
    with connection.cursor() as cursor:
        cursor.execute("call transfer()")


def by_close(connection):
    cursor = connection.cursor()
    cursor.callproc("transfer")
    cursor.close()


def by_nextset(connection):
    cursor = connection.cursor()
    cursor.execute("call transfer()")
    cursor.nextset()


def by_next_result(connection):
    connection.query("call transfer()")
    connection.next_result()


def by_dropping_an_unbuffered_cursor(connection):
    connection.cursor(pymysql.cursors.SSCursor).execute("call transfer()")


def by_never_looking(connection):
    connection.cursor().execute("call transfer()")


@on("mariadb", "mysql")
@pytest.mark.filterwarnings("ignore:Previous unbuffered result")
@pytest.mark.parametrize("failure", ["insert into tokens values ('debit')", "insert into missing values (1)"])
def test_half_a_procedure_never_commits(subject, failure):
    subject.db.query(f"create procedure transfer() begin insert into tokens values ('debit'); select 1; {failure}; end")
    session = subject.open()
    session.xa.database.traces_commits = True
    for way in (by_with, by_close, by_nextset, by_next_result, by_dropping_an_unbuffered_cursor, by_never_looking):
        for conclude in (session.xa.prepare, lambda xid: session.xa.commit(xid, True)):
            with branch(session) as xid, contextlib.suppress(pymysql.Error):
                way(session.connection)
            assert (way, code_of(conclude, xid), subject.visible()) == (way, pyxams.XA_RBROLLBACK, [])


@on("mariadb", "mysql")
def test_a_connection_left_without_autocommit_is_not_used_again(subject):
    session = subject.open()
    with branch(session) as xid:
        session.run("set autocommit = 0")
    session.xa.commit(xid, True)
    with branch(session):
        assert session.run("select @@autocommit").fetchone() == (1,)


@pytest.mark.parametrize("subject", ["postgresql", "mariadb", "sqlite"], indirect=True)
def test_the_connection_is_an_instance_of_the_drivers_class(subject):
    drivers = {"postgresql": psycopg.Connection, "mysql": pymysql.Connection, "sqlite": sqlite3.Connection}
    session = subject.open()
    assert [kind for kind, driver in drivers.items() if isinstance(session.connection, driver)] == [
        session.xa.database.url.kind
    ]
