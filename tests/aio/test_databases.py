"""What `tm.connection` gives a task."""

import asyncio
import sqlite3

import psycopg
import pytest
from psycopg.rows import dict_row
from psycopg.types import TypeInfo

import pyxams
from tests.aio.kit import DATABASES, holds_nothing, insert, manager

NUMBERS = "select generate_series(1, 5)"


@pytest.mark.parametrize("db", [*DATABASES, "mysql"])
async def test_a_cursor_runs_statements_and_gives_rows(make_shop, db):
    mark = "?" if db == "sqlite" else "%s"
    async with manager(shop := make_shop(db)) as tm, tm.transaction():
        connection = tm.connection("db")
        async with connection.cursor() as cursor:
            assert cursor.description is None and cursor.connection is connection
            await cursor.executemany(f"insert into invoices values ({mark})", [[each] for each in "abcde"])
            assert cursor.rowcount == 5
            await cursor.execute("select body from invoices order by 1")
            assert cursor.description[0][0] == "body" and await cursor.fetchone() == ("a",)
            assert list(await cursor.fetchmany(2)) == [("b",), ("c",)]
            assert [row async for row in cursor] == [("d",), ("e",)]
        assert list(await (await connection.execute(f"select {mark}", ["x"])).fetchall()) == [("x",)]
    assert shop.rows() == list("abcde")


@pytest.mark.parametrize("db", DATABASES)
async def test_nothing_ends_the_databases_part_early_and_a_caught_failure_rolls_back(make_shop, db):
    async with manager(shop := make_shop(db)) as tm:
        with pytest.raises(pyxams.CannotCommitError):
            async with tm.transaction():
                await insert(tm, "one")
                connection = tm.connection("db")
                for ending in (connection.commit, connection.__aenter__, lambda: connection.execute("commit")):
                    with pytest.raises(pyxams.TransactionStateError, match="early"):
                        await ending()
                with pytest.raises(Exception, match="absent"):
                    await connection.execute("select * from absent")
    assert shop.rows() == []


@pytest.mark.parametrize("db", DATABASES)
async def test_tasks_that_update_one_row_wait_their_turn(make_shop, db):
    async def sell():
        async with tm.transaction():
            await tm.connection("db").execute("update stock set n = n + 1")
            await asyncio.sleep(0)

    (shop := make_shop(db)).db.query("create table stock (n int)")
    shop.db.query("insert into stock values (0)")
    async with manager(shop) as tm:
        await asyncio.gather(*(sell() for _ in range(60)))
    assert list(shop.db.query("select n from stock")) == [(60,)]


async def test_a_row_factory_takes_no_connection_and_lasts_for_its_transaction(make_shop):
    async with manager(make_shop("sqlite")) as tm:
        async with tm.transaction():
            tm.connection("db").row_factory = sqlite3.Row
            with pytest.raises(pyxams.UsageError, match="await tm.connection"):
                tm.connection("db").total_changes  # noqa: B018
            assert (await tm.connection("db")).in_transaction
            assert (await (await tm.connection("db").execute("select 1 as one")).fetchone())["one"] == 1
        async with tm.transaction():
            assert await (await tm.connection("db").execute("select 1")).fetchone() == (1,)


async def test_psycopgs_cursors_blocks_and_helpers_work(make_shop):
    async with manager(shop := make_shop()) as tm, tm.transaction():
        connection = tm.connection("db")
        assert isinstance(connection, psycopg.AsyncConnection)
        assert (await TypeInfo.fetch(connection, "int4")).oid == 23
        async with connection.cursor("on_the_server", row_factory=dict_row) as cursor:
            await cursor.execute(NUMBERS)
            await cursor.scroll(3)
            assert [row async for row in cursor] == [{"generate_series": 4}, {"generate_series": 5}]
        assert [row async for (row,) in connection.cursor().stream(NUMBERS)] == [1, 2, 3, 4, 5]
        cursor = await connection.execute("select 1; select 2")
        assert [await each.fetchall() async for each in cursor.results()] == [[(1,)], [(2,)]]
        async with connection.pipeline() as pipeline:
            await insert(tm, "piped")
            assert await (await connection.execute("select 7")).fetchone() == (7,)
            await pipeline.sync()
        async with connection.transaction() as savepoint:
            await insert(tm, "undone")
            raise psycopg.Rollback(savepoint)
        connection.cursor_factory = psycopg.AsyncClientCursor
        assert (await connection.execute("insert into invoices values (%s)", ["client"])).mogrify("%s", [1]) == "1"
    assert shop.rows() == ["client", "piped"]


async def test_a_copy_has_the_connection_until_it_ends(make_shop):
    bodies = [f"{number:090}" for number in range(2000)]
    async with manager(shop := make_shop()) as tm:
        async with tm.transaction():
            async with (cursor := tm.connection("db").cursor()).copy("copy invoices from stdin") as copy:
                beside = asyncio.create_task(insert(tm, "beside"))
                for body in bodies:
                    await copy.write_row([body])
                await copy.write("raw\n")
                with pytest.raises(pyxams.TransactionStateError, match="inside a COPY"):
                    await insert(tm, "inside")
            await beside
            async with cursor.copy("copy (select 1) to stdout") as copy:
                assert [row async for row in copy.rows()] == [("1",)]
        with pytest.raises(KeyError):
            async with tm.transaction(), tm.connection("db").cursor().copy("copy invoices from stdin") as copy:
                await copy.write_row(["undone"])
                raise KeyError
        assert holds_nothing(tm)
    assert shop.rows() == [*bodies, "beside", "raw"]


async def test_a_stream_that_is_still_open_commits_nothing(make_shop):
    async with manager(shop := make_shop()) as tm:
        with pytest.raises(pyxams.CannotCommitError, match="still open"):
            async with tm.transaction():
                await insert(tm, "one")
                await anext(rows := tm.connection("db").cursor().stream("select generate_series(1, 1000000)"))
        await rows.aclose()
        assert holds_nothing(tm)
    assert shop.rows() == []


async def test_no_statement_falls_into_another_tasks_savepoint_or_waits_for_its_own_stream(make_shop):
    async def beside():
        with pytest.raises(pyxams.TransactionStateError, match="another task"):
            await insert(tm, "refused")

    async with manager(shop := make_shop()) as tm, tm.transaction():
        connection = await tm.connection("db")
        sibling = asyncio.create_task(beside())
        async with connection.transaction():
            await asyncio.gather(sibling, insert(tm, "inside"))
        async for _ in connection.cursor().stream("select 1"):
            with pytest.raises(pyxams.TransactionStateError, match="inside a COPY or stream"):
                await insert(tm, "refused")
    assert shop.rows() == ["inside"]
