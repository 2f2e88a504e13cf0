"""SQLAlchemy, Celery and OpenTelemetry in a task's transaction."""

import asyncio
import contextlib

import pytest
from opentelemetry.sdk.trace import TracerProvider
from sqlalchemy import String, event, func, select, text
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import pyxams
from pyxams.contrib.opentelemetry import instrument, uninstrument
from pyxams.contrib.sqlalchemy import create_async_engine, create_engine
from tests.aio.kit import DATABASES, NOTHING, at_every_await, consuming, holds_nothing, insert, manager, until
from tests.contrib.celery_app import make_app
from tests.contrib.celery_kit import close_app
from tests.contrib.kombu_kit import stored
from tests.manager.working import done
from tests.support import outside


class Base(DeclarativeBase):
    pass


class Invoice(Base):
    __tablename__ = "invoices"
    body: Mapped[str] = mapped_column(String(100), primary_key=True)


class Note(Base):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True)


@pytest.mark.parametrize("db", DATABASES)
async def test_an_async_session_is_flushed_and_undone_with_the_transaction(make_shop, db):
    async with manager(shop := make_shop(db)) as tm:
        engine = create_async_engine(tm, "db")
        async with tm.transaction(), engine.begin() as connection:
            await connection.run_sync(Note.__table__.create) if db != "mariadb" else None
        async with AsyncSession(engine, expire_on_commit=False) as session:
            async with tm.transaction():
                session.add(Invoice(body="a"))
                await insert(tm, "b")
                assert await session.scalar(select(func.count()).select_from(Invoice)) == 2
                with contextlib.suppress(KeyError):
                    async with tm.transaction(nested=True):
                        session.add(Invoice(body="child"))
                        await session.flush()
                        raise KeyError
                streamed = await session.stream_scalars(select(Invoice.body).order_by(Invoice.body))
                assert [each async for each in streamed] == ["a", "b"]
                session.add(Invoice(body="c"))
                if db != "mariadb":
                    session.add_all(notes := [Note(), Note()])
            assert db == "mariadb" or [each.id for each in notes] == [1, 2]
            with contextlib.suppress(KeyError):
                async with tm.transaction():
                    session.add(undone := Invoice(body="undone"))
                    await session.commit()
                    raise KeyError
            with pytest.raises(pyxams.TransactionStateError, match="outside a transaction"):
                await session.get(Invoice, undone.body + "?")
        with pytest.raises(pyxams.CannotCommitError, match="closed with changes"):
            async with tm.transaction(), AsyncSession(engine) as session:
                await session.execute(text("insert into invoices values ('dropped')"))
    assert shop.rows() == ["a", "b", "c"]


@pytest.mark.parametrize("inbox", [None, "db"])
async def test_handlers_share_an_engine_and_a_hook_of_the_last_flush_can_send(make_shop, inbox):
    shop, bodies = make_shop(transport="openwire"), list("abcdefgh")
    shop.put(*bodies)
    engine = create_async_engine(tm := manager(shop), "db")

    async def bill(order):
        session = AsyncSession(engine)
        event.listen(session.sync_session, "after_flush", lambda *_: tm.session("mq").send(shop.invoices, order.body))
        await session.execute(text("select 1"))
        session.add(Invoice(body=order.body))

    async with tm, consuming(tm, shop, bill, concurrency=4, inbox=inbox):
        await until(lambda: len(shop.rows()) == 8)
    assert shop.settled() == done(bodies)


@pytest.mark.parametrize("how", ["early", "late"])
async def test_a_cancellation_at_every_await_of_a_session_leaves_a_true_status(make_shop, how):
    async def transact(at):
        async with tm.transaction() as transactions[f"{at:02}"], AsyncSession(engine) as session:
            session.add(Invoice(body=f"{at:02}"))
            await session.commit()
            await tm.session("mq").send(shop.invoices, f"{at:02}")

    async with manager(shop := make_shop()) as tm:
        engine, transactions = create_async_engine(tm, "db"), {}
        async for _ in at_every_await(transact, how):
            assert holds_nothing(tm)
    committed = [body for body, each in transactions.items() if each.status == "committed"]
    assert 1 < len(committed) < len(transactions) and shop.settled() == done(committed)


def test_each_engine_takes_its_own_kind_of_manager(make_shop):
    shop = make_shop("sqlite")
    with pytest.raises(pyxams.UsageError, match="create_async_engine"):
        create_engine(manager(shop), "db")
    with pytest.raises(pyxams.UsageError, match="pyxams.aio"):
        create_async_engine(shop.manager(), "db")


@pytest.mark.parametrize("where", ["loop", "thread"])
async def test_a_celery_task_is_sent_if_and_only_if_the_transaction_commits(make_shop, tmp_path, where):
    shop = make_shop()
    app = make_app(shop.target.url, shop.name, str(tmp_path))

    async def publish():
        return (app.jobs["note"].delay(1) if where == "loop" else await asyncio.to_thread(app.jobs["note"].delay, 1)).id

    async def bill(order):
        sent.append(await publish())
        tm.stop()

    try:
        async with manager(shop) as tm:
            async with tm.transaction():
                sent = [await publish()]
                with contextlib.suppress(KeyError):
                    async with tm.transaction(nested=True):
                        await publish()
                        raise KeyError
                late = asyncio.create_task(publish())
            with pytest.raises(pyxams.TransactionStateError, match="outlived"):
                await late
            with contextlib.suppress(KeyError):
                async with tm.transaction():
                    await publish()
                    raise KeyError
            sent.append(await publish())
            shop.put()
            await tm.consume("mq", shop.orders, bill, inbox="db")
        async with pyxams.aio.TransactionManager("other", {"db": shop.db.url}, log=shop.log.url) as tm:
            with pytest.raises(pyxams.CannotCommitError, match="no broker"):
                async with tm.transaction():
                    await insert(tm, "lost")
                    with contextlib.suppress(pyxams.TransactionStateError):
                        await publish()
    finally:
        close_app(app)
    assert [head["headers"]["id"] for head, _ in stored(shop.target.broker, shop.name)] == sent
    assert shop.outcome() == NOTHING


async def test_one_trace_leads_from_a_task_through_a_handler_to_its_output(make_shop):
    async def bill(order):
        await tm.session("mq").send(shop.invoices, order.body)
        tm.stop()

    instrument(tracer_provider=(provider := TracerProvider()))
    try:
        async with manager(shop := make_shop()) as tm:
            with provider.get_tracer("test").start_as_current_span("request") as span:
                async with tm.transaction():
                    await tm.session("mq").send(shop.orders, "one")
            await tm.consume("mq", shop.orders, bill)
    finally:
        uninstrument()
    [invoice] = outside.drain(shop.target.broker, shop.invoices)
    assert f"{span.get_span_context().trace_id:032x}" in invoice.headers["traceparent"]


async def test_a_session_goes_on_after_its_childs_timeout_and_a_hook_sends_in_any_flush(make_shop):
    def announce(session, _):
        for invoice in session.new:
            tm.session("mq").send(shop.invoices, invoice.body)

    async with manager(shop := make_shop()) as tm, AsyncSession(create_async_engine(tm, "db")) as session:
        event.listen(session.sync_session, "after_flush", announce)
        async with tm.transaction():
            session.add(Invoice(body="a"))
            await session.flush()
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0.2), tm.transaction(nested=True):
                    await session.execute(text("select pg_sleep(200)"))
            session.add(Invoice(body="b"))
    assert shop.settled() == done("ab")
