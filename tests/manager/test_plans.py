"""A busy PostgreSQL connection commits with prepared statements, and losing them loses no work."""

import contextlib

import psycopg
import pytest

import pyxams

OURS = "select count(*) from pg_prepared_statements where name like 'pyxams%'"
FORGET = "create function forget() returns void language plpgsql as $$ begin execute 'deallocate all'; end $$"


@pytest.fixture
def busy(make_shop, request):
    """A manager whose one connection has committed 30 times."""

    def make(pooled=False):
        shop = make_shop("postgresql_stock")
        url = request.getfixturevalue("new_pgbouncer")(shop.db, default_pool_size=1).url if pooled else shop.db.url
        tm = shop.open({"db": url})
        for number in range(30):
            with tm.transaction():
                write(tm, number)
        return shop, tm

    return make


def write(tm, number):
    # psycopg drops all prepared statements only if it has one of its own.
    tm.connection("db").execute("insert into invoices values (%s)", [str(number)])


def prepared(tm):
    with tm.transaction():
        return tm.connection("db").execute(OURS).fetchone()[0]


def roll_back(tm):
    with contextlib.suppress(KeyError), tm.transaction():
        write(tm, "undone")
        raise KeyError


def roll_back_to_a_savepoint(tm):
    with tm.transaction(), tm.connection("db").transaction():
        write(tm, "undone")
        raise psycopg.Rollback


def drop_a_table(tm):
    with tm.transaction():
        tm.connection("db").execute("create table passing (id int)")
        tm.connection("db").execute("drop table passing")


def deallocate(tm):
    with tm.transaction():
        tm.connection("db").execute("deallocate all")


@pytest.mark.parametrize("upset", [roll_back, roll_back_to_a_savepoint, drop_a_table, deallocate])
def test_every_commit_succeeds_after_what_makes_psycopg_drop_them(busy, upset):
    shop, tm = busy()
    assert prepared(tm)
    for number in range(30, 80):
        if number in (30, 31, 55):
            upset(tm)
        with tm.transaction():
            write(tm, number)
    assert shop.rows() == sorted(map(str, range(80)))


def test_a_function_that_drops_them_costs_one_transaction(busy):
    shop, tm = busy()
    with tm.transaction():
        tm.connection("db").execute(FORGET)
    failed = []
    for number in range(30, 80):
        try:
            with tm.transaction():
                tm.connection("db").execute(f"insert into invoices values ('{number}'); select forget()", prepare=False)
        except pyxams.CannotCommitError:
            failed.append(number)
    assert failed == [30]
    assert shop.rows() == sorted(str(number) for number in range(80) if number != 30)


def test_none_is_prepared_behind_a_pooler(busy):
    shop, tm = busy(pooled=True)
    assert (prepared(tm), len(shop.rows())) == (0, 30)
