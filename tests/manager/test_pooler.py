"""Behind PgBouncer in transaction mode, where no session lasts and every other client shares it."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

import pyxams
from pyxams.manager.log import presence
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, UNTOUCHED, actions, insert
from tests.manager.working import consuming, done
from tests.support.databases import Database
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

modes = pytest.mark.parametrize("last", [None, "db"], ids=["two-phase", "last-resource"])
SESSION = """select (select array_agg(name || '=' || setting order by name) from pg_settings), current_user,
    (select count(*) from pg_prepared_statements), (select count(*) from pg_locks where pid = pg_backend_pid()
    and locktype = 'advisory')"""


@pytest.fixture
def pooled(make_shop, new_pgbouncer):
    """A shop whose database and log are both reached through the pooler."""

    def make(**settings):
        shop = make_shop(transport="openwire")
        shop.pooler = new_pgbouncer(shop.db, **settings)
        shop.resources["db"], shop.log = shop.pooler.url, shop.db
        shop.options = {"log": shop.pooler.url}
        return shop

    return make


@modes
def test_one_session_serves_all_and_is_left_as_it_was(pooled, last):
    shop, bodies = pooled(default_pool_size=1), [f"{number:02}" for number in range(30)]
    shop.db.query(f"alter database {shop.db.name} set default_transaction_isolation = 'serializable'")
    shop.db.query(f"alter database {shop.db.name} set synchronous_commit = off")
    shop.put(*bodies)
    with shop.pooler.connect(shop.db.name) as bystander:
        before, levels = bystander.execute(SESSION).fetchall(), set()
        tm = shop.open(**shop.options, last_resource=last)

        def look(order):
            levels.add(tm.connection("db").execute("select current_setting('transaction_isolation')").fetchone()[0])

        with consuming(shop, tm, look, concurrency=3):
            wait_for(lambda: shop.rows() == bodies)
        assert bystander.execute(SESSION).fetchall() == before
    assert (levels, tm.recover(), shop.settled()) == ({"serializable"}, [], done(bodies))


def test_a_query_is_never_run_as_another_workers(pooled):
    shop = pooled()
    shop.db.query("create table refunds (body text)")
    workers = {table: shop.open(**shop.options) for table in ("invoices", "refunds")}

    def write(table):
        workers[table].connection("db").execute(f"insert into {table} values (%s)", [table], prepare=True)

    with workers["invoices"].transaction(), workers["refunds"].transaction():
        list(map(write, workers))
    for table, tm in workers.items():
        with tm.transaction():
            write(table)
    assert [shop.db.query(f"select body from {table}") for table in workers] == [[(table,)] * 2 for table in workers]


@modes
def test_what_another_client_leaves_in_the_session_does_no_harm(pooled, last):
    shop = pooled(default_pool_size=1)
    shop.put()
    shop.db.query("create schema other; create table other.invoices (like invoices)")
    tm = shop.open(**shop.options, last_resource=last)
    with shop.pooler.connect(shop.db.name) as careless:
        careless.execute("set search_path = other; set default_transaction_isolation = 'repeatable read'")
    with tm.transaction():
        tm.connection("db").execute("set local search_path = public")
        shop.work(tm)
    assert (tm.recover(), shop.settled()) == ([], COMMITTED)
    assert shop.db.query("select to_regclass('other.pyxams_ledger')") == [(None,)]


@pytest.mark.parametrize(
    ("last", "request_", "when", "expected"),
    [
        ("db", b"pyxams_records VALUES", "answered", COMMITTED),
        ("db", b"pyxams_records VALUES", "before", UNTOUCHED),
        (None, b"PREPARE TRANSACTION", "answered", UNTOUCHED),
        (None, b"pyxams_records VALUES", "answered", COMMITTED),
        (None, b"COMMIT PREPARED", "answered", COMMITTED),
    ],
)
@pytest.mark.parametrize("side", ["client", "server"])
def test_a_lost_answer_is_found_out_on_either_side_of_the_pooler(pooled, side, last, request_, when, expected):
    shop = pooled()
    shop.put()
    with Proxy(shop.pooler.port if side == "client" else shop.db.server.port) as proxy:
        proxy.user = "postgres"
        url = proxy.url_for(shop.pooler.url) if side == "client" else shop.pooler.url
        if side == "server":
            shop.pooler.lead_to(proxy)
        with shop.open({"db": url}, log=url, last_resource=last) as tm:
            rule = proxy.cut(request_, when)
            with contextlib.suppress(pyxams.CannotCommitError), tm.transaction(wait=20) as transaction:
                shop.work(tm)
            assert rule.fired.is_set()
            assert transaction.status == ("committed" if expected is COMMITTED else "rolled-back")
            assert shop.settled() == expected


@modes
@pytest.mark.parametrize("impatient", ["client", "pooler"])
def test_a_commit_that_outlasts_its_timeout_cannot_land_after_the_rollback(pooled, last, impatient):
    shop = pooled(**({"query_timeout": 1} if impatient == "pooler" else {}))
    shop.put()
    shop.at_the_vote("perform pg_advisory_xact_lock(5)", "one")
    db = {"url": shop.pooler.url, "timeout": 1 if impatient == "client" else 30}
    tm = shop.open({"db": db}, **shop.options, last_resource=last)
    others = "pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()"
    waiting = f"select 1 from {others} and query ~ 'SET CONSTRAINTS' and state = 'active'"
    with shop.db.connect() as blocker:
        blocker.execute("select pg_advisory_lock(5)")
        with pytest.raises(pyxams.CannotCommitError), tm.transaction():
            shop.work(tm)
        assert shop.db.query(waiting)
    wait_for(lambda: not shop.db.query(waiting))
    tm.recover()
    assert shop.settled() == UNTOUCHED


@pytest.mark.parametrize(("trap", "expected"), [("before log.decide", UNTOUCHED), ("after log.decide", COMMITTED)])
def test_a_dead_worker_is_recovered_and_a_live_one_is_left_alone(pooled, trap, expected):
    shop = pooled()
    shop.put()
    worker = shop.pause(trap, log=shop.pooler.url)
    for log in (shop.pooler.url, shop.db.url):
        assert actions(shop.manager(log=log).recover()) == [("db", "leave"), ("mq", "leave")]
    worker.kill()
    worker.wait()
    assert [each.done for each in shop.manager(**shop.options).recover()] == [True, True]
    assert shop.outcome() == expected


def test_a_death_on_another_machine_is_noticed_by_the_lease(pooled, monkeypatch):
    shop = pooled()
    shop.put()
    shop.crash("after log.decide", log=shop.pooler.url, options={"lease": 600})
    monkeypatch.setattr(presence, "_machine", lambda: "another")
    assert actions(shop.manager(**shop.options).recover()) == [("db", "leave"), ("mq", "leave")]
    shop.db.query("update pyxams_incarnations set expires = expires - 600")
    shop.manager(**shop.options).recover()
    assert shop.outcome() == COMMITTED


def test_another_server_behind_the_same_connection_is_not_taken_for_the_first(pooled, new_postgresql, tmp_path, caplog):
    shop, other = pooled(), new_postgresql()
    other.query(f"create database {shop.db.name}")
    Database(other, shop.db.name).query("create table invoices (body text)")
    shop.put()
    tm = shop.open(log=tmp_path / "log")
    with ThreadPoolExecutor() as pool, tm.transaction() as transaction:
        shop.work(tm)
        transaction.enlist(Scripted(prepare=lambda: pool.submit(shop.pooler.lead_to, other).result()))
    wait_for(lambda: "needs a person" in caplog.text)
    assert ("", "person") in actions(tm.recover()) and shop.rows() == []
    shop.pooler.lead_to(shop.db.server)
    assert shop.settled() == COMMITTED
    shop.pooler.lead_to(other)
    with pytest.raises(pyxams.CannotCommitError, match="another server"), tm.transaction():
        insert(tm.connection("db"), "two")
