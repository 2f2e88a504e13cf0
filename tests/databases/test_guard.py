import sqlite3

import pytest
from psycopg import rows, sql

import pyxams
from pyxams.databases.statements import Effect, effect_of
from tests.databases.test_resource import branch, on
from tests.xa.conformance import code_of


@on("postgresql", "mariadb", "mysql", "sqlite")
def test_whatever_would_end_the_transaction_is_refused_and_does_no_harm(subject):
    session = subject.open()
    connection = session.connection
    with branch(session) as xid:
        session.write("a")
        for attempt in (
            connection.commit,
            connection.rollback,
            connection.close,
            connection.__enter__,
            connection.cursor().connection.commit,
            lambda: connection.executescript("select 1"),
            lambda: connection.cursor().executescript("select 1"),
            lambda: setattr(connection, "autocommit", True),
            lambda: session.run("/* done */ Commit"),
            lambda: session.run("rollback"),
        ):
            with pytest.raises(pyxams.TransactionStateError, match="early"):
                attempt()
        assert subject.visible() == []
    with pytest.raises(pyxams.TransactionStateError, match="outside a branch"):
        session.write("b")
    session.xa.commit(xid, True)
    assert subject.visible() == ["a"]


@on("postgresql", "mariadb", "mysql", "sqlite")
def test_the_applications_own_savepoint_makes_up_for_a_failure(subject):
    session = subject.open()
    with branch(session) as xid:
        session.write("a")
        session.run("savepoint mine")
        with pytest.raises(session.connection.IntegrityError):
            session.write("a")
        session.run("rollback to savepoint mine")
        session.write("b")
    session.xa.commit(xid, True)
    assert subject.visible() == ["a", "b"]


@on("mariadb", "mysql", "sqlite")
def test_a_savepoint_made_after_a_failure_does_not(subject):
    session = subject.open()
    with branch(session) as xid:
        session.write("a")
        with pytest.raises(session.connection.IntegrityError):
            session.write("a")
        session.run("savepoint late")
        session.run("rollback to savepoint late")
    assert (code_of(session.xa.commit, xid, True), subject.visible()) == (pyxams.XA_RBROLLBACK, [])


@on("postgresql")
def test_psycopgs_own_features_work(subject):
    session = subject.open()
    connection = session.connection
    with branch(session) as xid:
        connection.execute("set transaction isolation level serializable")
        with connection.cursor() as cursor, cursor.copy("copy tokens from stdin") as copy:
            copy.write_row(["a"])
        with pytest.raises(connection.IntegrityError), connection.transaction():
            session.write("a")
        with connection.pipeline():
            connection.cursor().executemany("insert into tokens values (%s)", [["b"], ["; commit"]])
        query = sql.SQL("select token from {} order by 1").format(sql.Identifier("tokens"))
        assert len(list(connection.cursor().stream(query))) == len(list(connection.cursor("named").execute(query))) == 3
        connection.row_factory = rows.dict_row
        assert connection.execute(query.as_string(connection) + " desc").fetchone().keys() == {"token"}
    session.xa.prepare(xid)
    session.xa.commit(xid)
    with branch(session):
        assert connection.execute("select count(*) from tokens").fetchone() == (3,)


@on("sqlite")
def test_sqlites_own_features_work_and_a_half_read_cursor_holds_nothing(subject):
    session = subject.open()
    connection = session.connection
    with branch(session) as xid:
        connection.row_factory = sqlite3.Row
        assert connection.executemany("insert into tokens values (?)", ["a", "b"]).rowcount == 2
        connection.execute("create trigger t after delete on tokens begin select 1; end")
        unread = connection.execute("select token from tokens order by 1")
        assert next(unread)["token"] == "a"
    session.xa.commit(xid, True)
    subject.db.query("delete from tokens where token = 'a'")
    assert subject.visible() == ["b"]


@pytest.mark.parametrize(
    ("text", "effect"),
    [
        ("insert into t values (1); COMMIT", Effect.ENDS),
        ("select 1;\n-- why\nend", Effect.ENDS),
        ("prepare transaction 'x'", Effect.ENDS),
        ("rollback and chain", Effect.ENDS),
        ("select '--'; commit", Effect.ENDS),
        ("select '\\'; commit", Effect.ENDS),
        ("select '; commit', \"; commit\", E'\\'; commit' /* ; commit */ -- ; commit", Effect.WORK),
        ("do $body$ begin perform 1; end $body$", Effect.WORK),
        ("create function f() returns int begin atomic select 1; end", Effect.WORK),
        ("create function f() returns int begin atomic select 1; end; end", Effect.ENDS),
        ("select case when committed then 1 end from endings", Effect.WORK),
        ("prepare plan as select 1", Effect.WORK),
        ("ROLLBACK WORK TO s", Effect.ROLLBACK_TO),
    ],
)
def test_sql_is_told_apart(text, effect):
    assert effect_of(text, several=True) is effect


@on("postgresql")
@pytest.mark.parametrize("one_phase", [True, False])
def test_a_server_side_cursor_that_outlives_its_transaction_leaves_the_next_alone(subject, one_phase):
    session = subject.open()
    with branch(session) as xid:
        stale = session.connection.cursor("rows").execute("select generate_series(1, 9)")
    session.xa.commit(xid, True) if one_phase else session.xa.rollback(xid)
    with branch(session) as xid:
        session.write("a")
        with pytest.raises(session.connection.InterfaceError, match="closed"):
            stale.fetchone()
        stale.close()
    session.xa.commit(xid, True)
    assert subject.visible() == ["a"]
