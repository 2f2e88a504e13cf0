import json

import pytest
import sqlalchemy
from psycopg import sql
from sqlalchemy import JSON, String, exc, func, select, text
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, sessionmaker

import pyxams
from pyxams.contrib.sqlalchemy import create_engine
from tests.contrib.programs import documented, options

DATABASES = ["postgresql", "sqlite", "mariadb", "mysql"]
NOTHING = {"orders": [], "rows": [], "invoices": []}


class Base(DeclarativeBase):
    pass


class Invoice(Base):
    __tablename__ = "invoices"
    body: Mapped[str] = mapped_column(String(100), primary_key=True)


class Note(Base):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True)
    data: Mapped[dict] = mapped_column(JSON)


@pytest.fixture
def shop(request, make_shop):
    shop = make_shop(getattr(request, "param", "sqlite"))
    shop.db.query("create unique index one_each on invoices (body)")
    shop.tm = shop.open()
    shop.engine = create_engine(shop.tm, "db")
    shop.send = lambda body: shop.tm.session("mq").send(shop.invoices, body)
    return shop


def both(*bodies):
    return {"orders": [], "rows": sorted(bodies), "invoices": sorted(bodies)}


@pytest.mark.parametrize("shop", DATABASES, indirect=True)
def test_a_session_is_flushed_before_the_prepare_and_follows_the_outcome(shop):
    tm, session = shop.tm, sessionmaker(shop.engine)()
    dropped, kept = Invoice(body="dropped"), Invoice(body="kept")
    with pytest.raises(ZeroDivisionError), tm.transaction():
        session.add(dropped)
        session.commit()
        session.add(dropped := Invoice(body="also dropped"))
        session.flush()
        shop.send("dropped")
        raise ZeroDivisionError
    assert sqlalchemy.inspect(dropped).transient
    with tm.transaction() as transaction:
        session.add(kept)
        transaction.before_completion(lambda: session.add(Invoice(body="late")))
        shop.send("changed")
        shop.send("late")
    assert sqlalchemy.inspect(kept).persistent and not session.in_transaction()
    with tm.transaction():
        kept.body = "changed"
    assert shop.settled() == both("changed", "late")


@pytest.mark.parametrize("shop", DATABASES, indirect=True)
def test_a_connections_commit_leaves_the_outcome_to_the_global_transaction(shop):
    with shop.engine.connect() as connection:
        for body, end in (("dropped", shop.tm.rollback), ("kept", shop.tm.commit)):
            shop.tm.begin()
            connection.execute(Invoice.__table__.insert(), [{"body": body}])
            connection.commit()
            assert connection.execute(text("update invoices set body = body")).rowcount == 1
            assert connection.scalar(select(Invoice.body).where(Invoice.body.regexp_match("^[dk]"))) == body
            shop.send(body)
            assert shop.rows() == []
            end()
    assert shop.settled() == both("kept")


@pytest.mark.parametrize("shop", DATABASES, indirect=True)
def test_a_child_undoes_its_rows_messages_and_objects(shop):
    tm, session, other = shop.tm, Session(shop.engine), Session(shop.engine)
    with tm.transaction():
        session.add(Invoice(body="parent"))
        shop.send("parent")
        with tm.transaction(nested=True):
            session.add(Invoice(body="child"))
            shop.send("child")
            with pytest.raises(ZeroDivisionError), tm.transaction(nested=True):
                session.add(flushed := Invoice(body="flushed"))
                session.flush()
                session.add(Invoice(body="pending"))
                other.add(Invoice(body="of a session that began here"))
                shop.send("dropped")
                raise ZeroDivisionError
        assert sqlalchemy.inspect(flushed).transient
        with pytest.raises(pyxams.CannotCommitError, match="(?i)unique|duplicate"), tm.transaction(nested=True):
            other.add(Invoice(body="parent"))
            shop.send("twice")
        with pytest.raises(exc.IntegrityError), other.begin_nested():
            other.add(Invoice(body="child"))
        assert other.scalar(select(func.count()).select_from(Invoice)) == 2
    assert shop.settled() == both("parent", "child")


def add(session):
    session.add(Invoice(body="new"))


def change(session):
    session.kept = session.scalars(select(Invoice)).one()
    session.kept.body = "changed"


def delete(session):
    session.delete(session.scalars(select(Invoice)).one())


def execute(session):
    session.execute(text("with x as (select 1) delete from invoices"))


def test_changes_that_a_session_discards_doom_the_whole(shop):
    shop.db.query("insert into invoices values ('old')")
    for work in (add, change, delete, execute, lambda session: (add(session), session.flush())):
        for end in (Session.close, Session.rollback):
            with pytest.raises(pyxams.CannotCommitError, match="closed with changes"), shop.tm.transaction():
                work(session := Session(shop.engine))
                shop.send("alone")
                end(session)
    assert shop.settled() == {**NOTHING, "rows": ["old"]}


def test_closing_after_a_commit_or_a_read_dooms_nothing(shop):
    with shop.tm.transaction():
        with Session(shop.engine) as session, session.begin():
            session.add(Invoice(body="one"))
        with Session(shop.engine) as session:
            assert session.scalars(select(Invoice.body)).all() == ["one"]
        with shop.engine.connect() as connection:
            assert sqlalchemy.inspect(connection).has_table("invoices")
        shop.send("one")
    assert shop.settled() == both("one")


def test_a_rollback_in_a_child_dooms_the_parent_whose_writes_it_disowns(shop):
    with pytest.raises(pyxams.CannotCommitError, match="closed with changes"), shop.tm.transaction():
        add(session := Session(shop.engine))
        shop.send("new")
        child = shop.tm.begin(nested=True)
        session.rollback()
        child.rollback()
    assert shop.settled() == NOTHING


@pytest.mark.parametrize("shop", ["postgresql", "sqlite"], indirect=True)
def test_a_failed_flush_rolls_back_the_messages_even_if_it_is_swallowed(shop):
    shop.db.query("insert into invoices values ('new')")
    session = Session(shop.engine)
    for swallow in (False, True):
        with pytest.raises(pyxams.CannotCommitError), shop.tm.transaction():
            add(session)
            shop.send("new")
            if swallow:
                with pytest.raises(exc.IntegrityError):
                    session.flush()
    with shop.tm.transaction():
        session.add(Invoice(body="next"))
    assert shop.settled() == {**NOTHING, "rows": ["new", "next"]}


def test_work_outside_a_transaction_raises_and_spoils_nothing(shop):
    session = Session(shop.engine)
    with pytest.raises(pyxams.TransactionStateError):
        add(session)
    with shop.engine.connect() as connection, pytest.raises(exc.StatementError, match="outside a transaction"):
        connection.execute(text("insert into invoices values ('outside')"))
    with shop.tm.transaction():
        add(session)
    assert shop.rows() == ["new"]


def test_a_session_on_any_other_engine_is_left_alone(shop):
    engine = sqlalchemy.create_engine(shop.db.url)
    with Session(engine) as session, session.begin():
        add(session)
    engine.dispose()
    assert shop.rows() == ["new"]


@pytest.mark.parametrize("shop", ["postgresql"], indirect=True)
def test_options_apply_or_are_refused(shop):
    engine = create_engine(shop.tm, "db", json_serializer=lambda value: json.dumps({"wrapped": value}))
    with shop.tm.transaction():
        Base.metadata.create_all(engine)
        Session(engine).add(Note(data={"a": 1}))
    assert shop.db.query("select data from notes") == [({"wrapped": {"a": 1}},)]
    for name, given in (("mq", {}), ("missing", {}), ("db", {"pool_size": 3}), ("db", {"isolation_level": "x"})):
        with pytest.raises(pyxams.UsageError):
            create_engine(shop.tm, name, **given)
    with shop.tm.transaction(), engine.connect() as connection, pytest.raises(pyxams.TransactionStateError):
        connection.execution_options(isolation_level="AUTOCOMMIT")


@pytest.mark.parametrize(
    ("db", "transport", "trap"),
    [("postgresql", "openwire", "before mq.commit"), ("sqlite", "stomp", "after mq.prepare")],
)
def test_the_example_has_its_effect_once_through_a_kill(make_shop, programs, db, transport, trap):
    shop = make_shop(db, transport=transport)
    shop.put()
    command = ["with_sqlalchemy.py", shop.target.url, shop.db.url, *options(shop)]
    programs.example(*command, trap=trap)
    assert len(shop.branches()) == 1
    assert ("invoicing one" in programs.example(*command)) == (trap == "after mq.prepare")
    assert shop.db.query("select body from orm_invoices") == [("one",)]
    assert shop.settled() == {**NOTHING, "invoices": ["invoice for one"]}


def test_the_manual_runs(make_shop, programs):
    shop = make_shop(transport="openwire")
    programs.source(*documented("sqlalchemy.md", shop))
    assert shop.settled() == both("kept")


@pytest.mark.parametrize("shop", ["postgresql"], indirect=True)
@pytest.mark.parametrize("late", [False, True], ids=["before", "inside-a-branch"])
def test_a_connect_listener_reaches_every_real_connection(shop, late):
    shop.db.query("create schema billing; create table billing.invoices (body text)")
    others = "from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()"

    def choose_schema(connection, record):
        connection.cursor().execute("set search_path = billing")
        connection.commit()

    for number, body in enumerate(["rolled back", "same connection", "new connection"]):
        with shop.tm.transaction() as transaction:
            if not number:
                assert not late or shop.tm.connection("db")
                sqlalchemy.event.listen(shop.engine, "connect", choose_schema)
            with shop.engine.begin() as connection:
                connection.execute(sqlalchemy.insert(Invoice).values(body=body))
            assert not shop.tm.connection("db").execute("table public.invoices").fetchall()
            if not number:
                transaction.rollback()
        if number:
            shop.db.query(f"select pg_terminate_backend(pid, 5000) {others}")
    assert (shop.rows(), len(shop.db.query("table billing.invoices"))) == ([], 2)


def test_a_connect_listener_can_set_a_pragma_but_not_weaken_a_commit(shop):
    @sqlalchemy.event.listens_for(shop.engine, "connect")
    def tune(connection, record):
        connection.execute("pragma foreign_keys = on")
        connection.execute("pragma synchronous = off")

    with shop.tm.transaction(), shop.engine.connect() as connection:
        assert [connection.exec_driver_sql(f"pragma {each}").scalar() for each in ("foreign_keys", "synchronous")] == [
            1,
            3,
        ]


@pytest.mark.parametrize("shop", ["postgresql"], indirect=True)
@pytest.mark.parametrize("connected", [False, True])
def test_set_transaction_can_be_an_engines_first_statement(shop, connected):
    with shop.tm.transaction():
        assert not connected or shop.tm.connection("db")
        with shop.engine.connect() as connection:
            connection.exec_driver_sql("set transaction isolation level serializable")
            assert connection.exec_driver_sql("show transaction_isolation").scalar() == "serializable"


@pytest.mark.parametrize("shop", ["postgresql"], indirect=True)
def test_a_write_on_the_drivers_own_objects_is_not_committed_after_its_rollback(shop):
    def copy(raw):
        with raw.cursor().copy("copy invoices from stdin") as rows:
            rows.write_row(["unwanted"])

    insert = "insert into invoices values ('unwanted')"
    for write in (
        copy,
        lambda raw: raw.cursor().execute(insert),
        lambda raw: raw.execute(insert),
        lambda raw: raw.execute(f"select 1; {insert}"),
        lambda raw: raw.pgconn.exec_(insert.encode()),
    ):
        with pytest.raises(pyxams.CannotCommitError), shop.tm.transaction(), Session(shop.engine) as session:
            write(session.connection().connection)
            session.rollback()
    with shop.tm.transaction(), Session(shop.engine) as session:
        with session.connection().connection.cursor().copy("copy invoices to stdout") as rows:
            assert list(rows) == []
        session.rollback()


@pytest.mark.parametrize("shop", ["postgresql"], indirect=True)
def test_quoting_and_comments_are_no_writes(shop):
    with shop.tm.transaction() as transaction:
        with shop.engine.connect() as connection:
            raw = connection.connection.dbapi_connection
            raw.cursor().execute(f"-- a report; of sorts\nselect ';' from {sql.Identifier('invoices').as_string(raw)};")
        assert transaction.status == "active"


def test_what_a_connect_listener_notes_is_there_at_checkout(shop):
    seen = []
    sqlalchemy.event.listen(shop.engine, "connect", lambda connection, record: record.info.update(pid=7))
    sqlalchemy.event.listen(shop.engine, "checkout", lambda connection, record, proxy: seen.append(record.info["pid"]))
    with shop.engine.connect(), shop.engine.connect():
        assert seen == [7, 7]
