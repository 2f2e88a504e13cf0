"""The traps of each database."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import pyxams
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for
from tests.xa.conformance import code_of, ended, new_xid, prepared


def on(*names):
    return pytest.mark.parametrize("subject", names, indirect=True)


@contextlib.contextmanager
def branch(session):
    session.xa.start(xid := new_xid())
    yield xid
    session.xa.end(xid)


@on("postgresql")
def test_a_failed_transaction_never_votes_yes_even_unseen_by_the_guard(subject):
    session = subject.open()
    with branch(session) as xid:
        session.write("a")
        link = session.xa.branch.link
        link.raw.pgconn.exec_(b"select 1/0")
    link.has_failed = lambda: False
    assert code_of(session.xa.prepare, xid) == pyxams.XA_RBROLLBACK
    assert (subject.db.prepared(), subject.visible()) == ([], [])


@on("postgresql", "sqlite")
def test_a_transaction_that_is_not_the_one_that_began_is_not_committed(subject):
    session = subject.open()
    with branch(session) as xid:
        raw = session.xa.branch.link.raw
        for sql in ("rollback", "begin"):
            raw.execute(sql)
        session.write("a")
    with pytest.raises(pyxams.XAError, match="ended the database transaction early"):
        session.xa.commit(xid, True)
    assert subject.visible() == []


@on("sqlite")
def test_nothing_runs_after_sqlite_itself_has_rolled_back(subject):
    session = subject.open()
    with branch(session) as xid:
        session.write("a")
        with pytest.raises(session.connection.IntegrityError):
            session.run("insert or rollback into tokens values ('a')")
        assert code_of(session.write, "b") == pyxams.XA_RBOTHER
    assert (code_of(session.xa.commit, xid, True), subject.visible()) == (pyxams.XA_RBOTHER, [])


@on("postgresql")
def test_a_branch_that_only_read_votes_read_only_but_a_notification_never_leaves_early(subject):
    session = subject.open()
    with branch(session) as xid:
        session.run("select * from tokens")
    assert (session.xa.prepare(xid), subject.db.prepared()) == (pyxams.XA_RDONLY, [])
    with branch(session) as xid:
        session.run("notify somebody")
    assert code_of(session.xa.prepare, xid) == pyxams.XA_RBROLLBACK


@on("postgresql")
def test_branches_are_spelled_as_psycopg_and_pgjdbc_do_and_belong_to_one_database(subject, unique):
    session = subject.open()
    xid = prepared(session, xid=pyxams.Xid(1, b"order-17", b"db"))
    with subject.db.connect() as connection:
        assert (1, "order-17", "db") in [tuple(each) for each in connection.tpc_recover()]
    with subject.db.server.database(unique()) as other:
        neighbour = subject.elsewhere(other.url).xa
        assert (neighbour.recover(), code_of(neighbour.rollback, xid)) == ([], pyxams.XAER_NOTA)
        assert not neighbour.is_same_rm(session.xa)
        neighbour.database.close()
    subject.elsewhere().xa.commit(xid)
    assert (subject.visible(), session.xa.find(xid), session.xa.database.branches) == (["a"], None, {})


@on("mariadb")
def test_a_branch_that_its_connection_still_holds_is_retry_and_not_nota(subject):
    session, other = subject.open(), subject.elsewhere().xa
    xid = prepared(session)
    assert other.is_same_rm(session.xa) and code_of(other.commit, xid) == pyxams.XA_RETRY
    session.xa.release(xid)
    wait_for(lambda: code_of(other.commit, xid) is None)
    assert subject.visible() == ["a"]


@on("mariadb", "mysql")
def test_a_prepared_branch_that_only_read_commits_from_elsewhere(subject):
    session, other = subject.open(), subject.elsewhere().xa
    with branch(session) as xid:
        session.run("select * from tokens")
    assert session.xa.prepare(xid) == pyxams.XA_OK
    session.xa.release(xid)
    wait_for(lambda: code_of(other.commit, xid) is None)
    assert xid not in other.recover()
    assert code_of(other.start, pyxams.Xid(-2, b"negative")) == pyxams.XAER_INVAL


@on("mysql")
def test_a_branch_that_only_read_commits_also_where_it_stays_on_its_connection(subject):
    session = subject.elsewhere(f"{subject.db.url}?init_command=set%20xa_detach_on_prepare%3Doff")
    with branch(session) as xid:
        session.run("select * from tokens")
    assert session.xa.prepare(xid) == pyxams.XA_OK
    session.xa.release(xid)
    other = subject.open().xa
    wait_for(lambda: code_of(other.commit, xid) is None)
    assert xid not in other.recover()


@on("postgresql", "mariadb", "mysql")
def test_a_prepared_branch_and_the_identity_survive_a_crash_of_the_server(subject):
    session = subject.open()
    xid, identity = prepared(session), session.xa.identity()
    subject.db.server.kill()
    assert code_of(session.xa.commit, xid) == code_of(session.xa.recover) == pyxams.XAER_RMFAIL
    subject.db.server.start()
    session.xa.commit(xid)
    assert (subject.visible(), session.xa.identity()) == (["a"], identity)


@on("postgresql", "mariadb", "mysql")
def test_a_lost_answer_is_rmfail_and_a_silent_server_times_out(subject):
    with Proxy(subject.db.server.port) as proxy:
        readable = "?ssl_disabled=true" * subject.db.url.startswith("mysql")
        session = subject.elsewhere(proxy.url_for(subject.db.url) + readable, timeout=0.5)
        xid = ended(session)
        proxy.cut(b"PREPARE", "answered")
        assert code_of(session.xa.prepare, xid) == pyxams.XAER_RMFAIL
        assert xid in session.xa.recover()
        proxy.cut_all()
        # An idle connection that has died is replaced.
        other = ended(session, "b")
        proxy.hold("replies")
        assert code_of(session.xa.prepare, other) in (pyxams.XAER_RMFAIL, pyxams.XA_RBCOMMFAIL)
    wait_for(lambda: code_of(subject.open().xa.commit, xid) is None)
    assert subject.visible() == ["a"]


SLOW = {
    "postgresql": "select pg_sleep(60)",
    "mysql": "select sleep(6)",
    "sqlite": "with recursive n(i) as (select 1 union all select i + 1 from n) select count(*) from n",
}


@on("postgresql", "mariadb", "mysql", "sqlite")
def test_a_timeout_stops_a_running_statement(subject):
    session = subject.open()
    session.xa.recover()
    session.xa.set_transaction_timeout(0.5)
    session.xa.start(xid := new_xid())
    session.write("a")
    with pytest.raises(session.connection.OperationalError):
        session.run(SLOW[session.xa.database.url.kind])
    assert code_of(session.write, "b") == pyxams.XA_RBTIMEOUT
    assert code_of(session.xa.rollback, xid) == pyxams.XA_RBTIMEOUT
    session.xa.set_transaction_timeout(0)
    session.xa.commit(ended(session, "next"), True)
    assert subject.visible() == ["next"]


@on("mariadb", "mysql", "postgresql")
def test_the_loser_of_a_deadlock_cannot_commit_and_the_winner_can(subject):
    both = threading.Barrier(2)

    def cross(tokens):
        session = subject.open()
        with branch(session) as xid, contextlib.suppress(session.connection.OperationalError):
            if subject.db.url.startswith("postgresql"):
                session.run("set local deadlock_timeout = 50")
            session.write(tokens[0])
            both.wait(20)
            session.write(tokens[1])
        return code_of(session.xa.commit, xid, True)

    with ThreadPoolExecutor() as pool:
        assert set(pool.map(cross, ["ab", "ba"])) == {None, pyxams.XA_RBROLLBACK}
    assert subject.visible() == ["a", "b"]


@on("postgresql", "mariadb", "mysql")
def test_a_wrong_password_or_option_is_named_and_the_password_is_not(subject):
    url = subject.db.url.replace("@", "x:hunter2@")
    with pytest.raises(pyxams.XAError, match="cannot connect") as refused:
        subject.elsewhere(url).xa.recover()
    with pytest.raises(pyxams.UsageError, match="colour") as misspelt:
        subject.elsewhere(f"{url}?colour=red").xa.recover()
    assert "hunter2" not in f"{refused.value} {misspelt.value} {subject.elsewhere(url).xa.database!r}"


@on("postgresql")
def test_the_drivers_error_is_in_the_chain_of_a_refused_prepare(subject):
    session = subject.open()
    subject.db.query("create table once (one int unique deferrable initially deferred)")
    with branch(session) as xid:
        session.run("insert into once values (1), (1)")
    with pytest.raises(pyxams.XAError) as raised:
        session.xa.prepare(xid)
    assert isinstance(raised.value.__cause__.__cause__, psycopg.errors.UniqueViolation)


@on("sqlite")
def test_sqlite_enforces_foreign_keys_when_the_url_asks(subject):
    subject.db.query("create table child (token references tokens (token) deferrable initially deferred)")
    session = subject.elsewhere(f"{subject.db.url}?foreign_keys=on")
    with branch(session) as xid:
        session.run("insert into child values ('orphan')")
    assert code_of(session.xa.commit, xid, True) == pyxams.XA_RBINTEGRITY
    session.xa.commit(ended(session), True)
    assert (subject.db.query("select * from child"), subject.visible()) == ([], ["a"])
