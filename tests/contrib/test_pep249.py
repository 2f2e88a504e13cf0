import os

import psycopg
import pytest

import pyxams
from pyxams.contrib.pep249 import Connection, OperationalError, ProgrammingError
from tests.contrib.programs import documented
from tests.support import outside
from tests.support.proxy import Proxy

pytestmark = pytest.mark.targets("classic6-stomp", "classic6-openwire")


def begun(connection, queue, body="one"):
    xid = connection.xid(7, os.urandom(8).hex(), "é")
    connection.tpc_begin(xid)
    connection.session.send(queue, body)
    return xid


@pytest.fixture
def connection(classic6, connect):
    return Connection(connect(classic6).xa_session())


def test_only_what_is_committed_arrives(target, connect, queue):
    connection = Connection(connect(target).xa_session())
    for end in ("commit", "rollback"):
        for phases in (1, 2):
            begun(connection, queue, f"{end} {phases}")
            if phases == 2:
                connection.tpc_prepare()
            getattr(connection, f"tpc_{end}")()
            connection.tpc_begin((1, os.urandom(8).hex(), "empty"))
            connection.tpc_prepare()
            getattr(connection, f"tpc_{end}")()
    assert outside.bodies(target.broker, queue) == ["commit 1", "commit 2"]


def test_another_connection_recovers_text_and_binary_ids(target, connect, queue):
    ids = [(1, os.urandom(8).hex(), "é"), pyxams.Xid(2, b"\xff\x00" + os.urandom(8), b"\xfe")]
    for xid, body in zip(ids, ("dropped", "kept"), strict=True):
        connection = Connection(connect(target).xa_session())
        connection.tpc_begin(xid)
        connection.session.send(queue, body)
        connection.tpc_prepare()
        connection.close()
    other = Connection(connect(target).xa_session())
    listed = other.tpc_recover()
    assert ids[0] in listed
    other.tpc_rollback(ids[0])
    other.tpc_commit(next(each for each in listed if each[1].encode(errors="surrogateescape") == ids[1].gtrid))
    assert outside.bodies(target.broker, queue) == ["kept"]
    with pytest.raises(ProgrammingError, match="XAER_NOTA"):
        other.tpc_commit(ids[0])


def test_one_loop_drives_it_beside_psycopg(connection, classic6, postgresql, queue):
    postgresql.query("create table invoices (body text)")
    with psycopg.connect(postgresql.url) as database:
        xid = database.xid(1, queue, "both")
        for each in (database, connection):
            each.tpc_begin(xid)
        database.execute("insert into invoices values ('one')")
        connection.session.send(queue, "one")
        for each in (database, connection):
            each.tpc_prepare()
        with postgresql.connect() as other:
            assert [tuple(each) for each in other.tpc_recover() if each.gtrid == queue] == connection.tpc_recover()
        for each in (database, connection):
            each.tpc_commit()
    assert (postgresql.query("select * from invoices"), outside.bodies(classic6, queue)) == ([("one",)], ["one"])


def test_calls_out_of_order_are_programming_errors_and_lose_nothing(connection, classic6, queue):
    for call in (connection.tpc_prepare, connection.tpc_commit, connection.tpc_rollback):
        with pytest.raises(ProgrammingError):
            call()
    for parts in ((1, "", "b"), (1, "é" * 33, "b"), ("1", "a", "b"), (None, "a", None), (1, "a"), 5):
        with pytest.raises(ProgrammingError):
            connection.tpc_begin(parts)
    xid = begun(connection, queue)
    for call in (connection.commit, connection.rollback):
        with pytest.raises(ProgrammingError):
            call()
    for call in (connection.tpc_begin, connection.tpc_commit, connection.tpc_rollback):
        with pytest.raises(ProgrammingError):
            call(xid)
    connection.tpc_prepare()
    with pytest.raises(ProgrammingError):
        connection.tpc_prepare()
    with pytest.raises(pyxams.TransactionStateError):
        connection.session.send(queue, "late")
    connection.tpc_commit()
    assert outside.bodies(classic6, queue) == ["one"]


def test_after_a_failed_prepare_it_can_only_roll_back(connection, classic6, queue):
    begun(connection, queue)
    with pytest.raises(pyxams.UsageError):
        connection.session.send(queue, "x", properties={"long": "x" * 20_000})
    with pytest.raises(OperationalError):
        connection.tpc_prepare()
    with pytest.raises(ProgrammingError):
        connection.tpc_commit()
    connection.tpc_rollback()
    begun(connection, queue, "next")
    connection.tpc_commit()
    assert outside.bodies(classic6, queue) == ["next"]


def test_a_commit_with_no_answer_cannot_be_said_to_roll_back(classic6, connect, queue):
    with Proxy(classic6.stomp_port) as proxy:
        connection = Connection(connect(proxy.url_for(classic6.stomp_url)).xa_session())
        begun(connection, queue)
        proxy.cut(b"COMMIT", "answered", reply=b"RECEIPT")
        with pytest.raises(OperationalError) as raised:
            connection.tpc_commit()
        assert raised.value.code == pyxams.XAER_RMFAIL
        with pytest.raises(ProgrammingError):
            connection.tpc_rollback()


def test_the_example_commits_what_its_crashed_run_prepared(target, programs, name, queue):
    command = ["with_pep249.py", target.url, "--name", name, "--invoices", queue]
    crashed = programs.example(*command, "--crash", status=1).split()[-1]
    assert outside.bodies(target.broker, queue) == []
    printed = programs.example(*command).split()
    assert printed[:3] == ["recovered", crashed, "committed"]
    assert outside.bodies(target.broker, queue) == [f"invoice {crashed}", f"invoice {printed[3]}"]


def test_the_manual_runs(make_shop, programs):
    shop = make_shop("sqlite", transport="openwire")
    programs.source(documented("integrations.md", shop)[2])
    assert shop.outcome()["invoices"] == ["by PEP 249"]
