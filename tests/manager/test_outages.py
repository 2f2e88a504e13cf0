"""A database's trouble brings a message no nearer to the dead-letter queue."""

import contextlib
import sqlite3

import psycopg
import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import Shop, SqliteFile
from tests.manager.working import consuming, dead, done, policy
from tests.support.brokers import Target
from tests.support.waiting import wait_for


class Input(Scripted):
    excused = False

    def excuse(self, xid):
        self.excused = True


def test_a_connection_lost_in_the_child_that_opened_it_excuses_the_input(postgresql, log):
    with (
        pyxams.TransactionManager("outage", {"db": postgresql.url}, log=log.url) as tm,
        pytest.raises(psycopg.OperationalError),
        tm.transaction() as transaction,
    ):
        transaction.enlist(message := Input())
        with tm.transaction(nested=True):
            tm.connection("db").execute("select pg_terminate_backend(pg_backend_pid())")
    assert message.excused


def test_a_commit_that_a_reader_keeps_waiting_excuses_the_input(tmp_path, log):
    db = SqliteFile(tmp_path / "shop.db")
    db.query("create table invoices (body text)")
    with (
        pyxams.TransactionManager("outage", {"db": {"url": db.url, "timeout": 0.5}}, log=log.url) as tm,
        contextlib.closing(sqlite3.connect(db.path)) as reader,
    ):
        tm.begin().enlist(message := Input())
        tm.connection("db").execute("insert into invoices values ('one')")
        reader.execute("begin")
        reader.execute("select * from invoices").fetchall()
        with pytest.raises(pyxams.CannotCommitError, match="locked"):
            tm.commit()
    assert message.excused


@pytest.mark.parametrize("transport", ["openwire", "stomp"])
def test_a_server_with_no_room_to_prepare_delays_the_message(new_postgresql, classic6, unique, tmp_path, transport):
    with new_postgresql(slots=1).database("shop") as db, contextlib.ExitStack() as stack:
        shop = Shop(unique("shop"), Target(f"classic6-{transport}", classic6), db, SqliteFile(tmp_path / "log"), stack)
        shop.put("one")
        db.query("begin; prepare transaction 'another'")
        tries = []
        with consuming(shop, shop.open(), tries.append, redelivery=policy(shop, 0)):
            wait_for(lambda: len(tries) > 2)
            assert shop.rows() == []
            db.query("rollback prepared 'another'")
            wait_for(shop.rows)
        assert (shop.settled(), dead(shop)) == (done(["one"]), {})
