"""Tasks of one event loop that need each other's locks."""

import asyncio
import contextlib
import threading

import psycopg
import pytest

import pyxams
from tests.support.waiting import wait_for


def stock(shop):
    shop.db.query("create table stock (item int primary key, n int)")
    shop.db.query("insert into stock values (1, 0), (2, 0)")
    return shop.open({"mq": None}, timeout=200)


def sell(tm, item):
    tm.connection("db").cursor().execute(f"update stock set n = n + 1 where item = {item}")


def side_by_side(tm, *steps):
    @tm.transaction
    async def task(step):
        step()
        await asyncio.sleep(0)

    async def tasks():
        return await asyncio.gather(*map(task, steps), return_exceptions=True)

    return asyncio.run(tasks())


@pytest.mark.timeout(100)
@pytest.mark.parametrize("db", ["postgresql", "mariadb", "mysql", "sqlite"])
def test_the_task_that_would_stop_the_loop_is_refused_and_the_other_commits(make_shop, db):
    tm = stock(shop := make_shop(db))
    first, second = side_by_side(tm, lambda: sell(tm, 1), lambda: sell(tm, 1))
    assert first is None and isinstance(second, pyxams.UsageError) and "asyncio.to_thread" in str(second)
    assert list(shop.db.query("select n from stock order by item")) == [(1,), (0,)]


@pytest.mark.timeout(100)
def test_also_behind_an_outsider_who_waits_for_the_other_task(make_shop):
    tm = stock(shop := make_shop())
    outsider = threading.Thread(
        target=shop.db.query, args=["update stock set n = n where item = 2; table stock for update"]
    )

    def behind():
        outsider.start()
        wait_for(lambda: shop.db.query("select 1 from pg_locks where not granted"))
        sell(tm, 2)

    first, second = side_by_side(tm, lambda: sell(tm, 1), behind)
    outsider.join()
    assert first is None and isinstance(second, pyxams.UsageError)


def test_a_task_still_waits_for_a_lock_that_is_not_its_loops(make_shop, monkeypatch):
    tm, looks = stock(shop := make_shop()), []
    original = pyxams.databases.standstill.waits_for

    with contextlib.closing(psycopg.connect(shop.db.url)) as outsider:

        def release_at_the_third_look(*arguments):
            looks.append(original(*arguments))
            if len(looks) == 3:
                outsider.commit()
            return looks[-1]

        monkeypatch.setattr("pyxams.databases.standstill.waits_for", release_at_the_third_look)
        outsider.execute("update stock set n = 10 where item = 2")
        assert side_by_side(tm, lambda: sell(tm, 1), lambda: sell(tm, 2)) == [None, None]
    assert shop.db.query("select n from stock order by item") == [(1,), (11,)]


@pytest.mark.timeout(100)
def test_a_task_does_not_wait_for_a_pool_that_its_loop_has_used_up(make_shop):
    stock(shop := make_shop())
    tm = shop.open({"mq": None, "db": {"url": shop.db.url, "pool_size": 1, "pool_timeout": 200}}, timeout=200)
    first, second = side_by_side(tm, lambda: sell(tm, 1), lambda: sell(tm, 2))
    assert first is None and isinstance(second, pyxams.XAError) and "pyxams.aio" in str(second)
