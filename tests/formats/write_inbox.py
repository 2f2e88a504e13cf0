"""Writes samples of the inbox with real workers: `python -m tests.formats.write_inbox tests/formats/inbox 2`.

An old sample is never written again. It stands for what users have stored.
"""

import contextlib
import sqlite3
import sys
import tempfile
import threading
from pathlib import Path
from unittest import mock

import pyxams
from pyxams.databases.database import Database
from pyxams.databases.url import parse_database_url
from pyxams.manager.inbox.keeper import Keeper
from pyxams.manager.inbox.table import InboxTable
from pyxams.testing import Broker
from pyxams.transports.openwire.bodies import BLOB, RawBody
from pyxams.transports.openwire.properties import ByteArray
from pyxams.transports.openwire.values import Byte, Char, Float, Long, Short, Unpaired
from tests.support import outside
from tests.support.mysql import MySQL
from tests.support.pages import ROOT
from tests.support.postgresql import PostgreSQL

JAVA = [Byte(-1), Short(2), Long(3), Float(0.5), Char("é"), Unpaired("\ud83d")]
VALUES = [None, True, 7, 2**40, 1.25, float("inf"), Float("-inf"), "é", b"\0\xff", *JAVA]
BODIES = [
    "é世😀 'a' \"b\" \\ ? %s\n\x1b[2J",
    b"\0\xff",
    None,
    {"values": VALUES, "map": {"bytes": "not a tag"}},
    VALUES,
    pyxams.SerializedObject(b"\xac\xed\0\5"),
    RawBody.of(BLOB, b"raw", False, b"\0\0\0"),
    Unpaired("half \ud83d"),
]
PROPERTIES = {f"p{number}": each for number, each in enumerate([*VALUES[1:], ByteArray(b"\1"), [1], {"a": 1}])}
HEADERS = {"correlation_id": "c", "type": "t", "priority": 9, "persistent": False, "group_id": "g"}


def _work(broker, url, folder):
    mq = {"url": broker.openwire_url, "client_id": "shop/1", "allow_delay": True}
    with pyxams.connect(broker.openwire_url, client_id="shop/1") as connection:
        session = connection.session()
        session.consumer("topic://news", durable="audit é").close()
        session.send("topic://news", "news")
        session.commit()
    with pyxams.TransactionManager("sample", {"mq": mq, "db": url}, log=folder / "log") as tm:

        def consume(source, handler, **options):
            if "://" not in source:
                outside.put(broker, source, [source])
            stop = threading.Event()
            tm.consume("mq", source, lambda each: (stop.set(), handler(each)), inbox="db", stop=stop, **options)

        def bill(order):
            session = tm.session("mq")
            for body in BODIES:
                session.send("out", body)
            session.send("topic://out", "headers", reply_to="replies", ttl=3600, delay=1.5, **HEADERS)
            session.forward(pyxams.Message(body="", destination=order.destination, properties=PROPERTIES), "out")
            session.forward(order, "copies")

        def reject(_):
            raise pyxams.Reject("no total")

        consume("stamped", lambda _: tm.session("mq").send("out", "gone"))
        # As if the worker had died between the broker's answer and the stamp.
        with mock.patch.object(Keeper, "stamp"), mock.patch("socket.gethostname", lambda: "sample"):
            consume("orders", bill)
            consume("poison", reject)
            consume("topic://news", lambda _: None, durable="audit é")
            consume("refused", lambda _: tm.session("mq").send("secrets", "x" * 2100))


def _dump(url, query):
    with contextlib.closing(Database(parse_database_url(url))) as database:
        (table := InboxTable(database)).find()
        [refused] = table.unstamped(source="queue://refused")
        table.note_refusal(refused.row.id, "User ann is not authorized to write to: queue://secrets")
    kind = database.url.kind

    def literal(value):
        if not isinstance(value, str):
            return "NULL" if value is None else repr(value)
        text = value.replace(f"{ROOT}/", "").replace("'", "''")
        return "'{}'".format(text.replace("\\", "\\\\") if kind == "mysql" else text)

    yield from (each for each in table.dialect.definition if not each.startswith("INSERT"))
    for name, order in (("pyxams_epoch", "one"), ("pyxams_inbox", "decided")):
        for row in query(f"SELECT * FROM {name} ORDER BY {order}"):
            yield f"INSERT INTO {name} VALUES ({', '.join(map(literal, row))})"
    if kind == "postgresql":
        yield f"SELECT setval('pyxams_epoch_latest', {query('SELECT last_value FROM pyxams_epoch_latest')[0][0]})"


@contextlib.contextmanager
def _store(kind, folder):
    if kind == "sqlite":
        with contextlib.closing(sqlite3.connect(folder / "shop.db")) as file:
            yield f"sqlite:///{folder / 'shop.db'}", lambda sql: file.execute(sql).fetchall()
        return
    with contextlib.closing(MySQL() if kind == "mysql" else PostgreSQL(10)) as server:
        server.start()
        with server.database("shop") as database:
            yield database.url, database.query


def main(samples, version):
    with Broker(java_options=["-Dactivemq.idgenerator.hostname=sample"]) as broker:
        for kind in ("sqlite", "postgresql", "mysql"):
            with tempfile.TemporaryDirectory() as temp, _store(kind, Path(temp)) as (url, query):
                _work(broker, url, Path(temp))
                statements = list(_dump(url, query))
            with (samples / f"{version}.{kind}.sql").open("x") as sample:
                sample.writelines(f"{each};\n" for each in statements)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
