"""The inbox's tables, as version 1 wrote them, still open."""

import contextlib

import pytest

import pyxams
from pyxams.client import dead_letters
from pyxams.databases.database import Database
from pyxams.databases.url import parse_database_url
from pyxams.manager.inbox import outputs, rows
from pyxams.manager.inbox.table import InboxTable
from pyxams.message.message import delay_of, never_expires, origin_of
from pyxams.transports.interface import Interest
from pyxams.transports.openwire.bodies import RawBody
from tests.formats.inboxes import KINDS, restore
from tests.formats.write_inbox import BODIES, HEADERS, PROPERTIES


def typed(value):
    """Equality alone takes a Java long for an int."""
    if isinstance(value, dict):
        return {name: typed(each) for name, each in value.items()}
    if isinstance(value, list):
        return [typed(each) for each in value]
    return type(value), value, isinstance(value, RawBody) and vars(value)


@pytest.mark.parametrize("kind", KINDS)
def test_an_inbox_opens_whole_and_a_newer_one_is_refused(request, kind):
    store = restore(request, kind)
    broker_ids = dict(store.query("select source, message from pyxams_inbox"))
    with contextlib.closing(Database(parse_database_url(store.url))) as database:
        (table := InboxTable(database)).open()

        def read(destination, durable=None):
            source = rows.source_of(Interest(destination=destination, durable=durable), "shop/1")
            key, message = rows.identify(source, broker_ids[source])
            row = table.fetch(key).row
            assert (row.source, row.message) == (source, message)
            return row.outcome, outputs.load(row.outputs)

        outcome, (*plain, headed, described, copy) = read(pyxams.Queue("orders"))
        assert outcome == rows.DONE
        assert typed([each.body for each in plain]) == typed(BODIES)
        assert {(each.destination, each.priority, each.persistent) for each in plain} == {
            (pyxams.Queue("out"), 4, True)
        }
        assert {name: getattr(headed, name) for name in HEADERS} == HEADERS
        assert (headed.destination, headed.reply_to) == (pyxams.Topic("out"), pyxams.Queue("replies"))
        assert (round(headed.expires - headed.timestamp), delay_of(headed)) == (3600, 1.5)
        assert typed(described.properties) == typed(PROPERTIES)
        assert (copy.id, copy.body, never_expires(copy)) == (broker_ids["queue://orders"], "orders", False)

        outcome, [letter] = read(poison := pyxams.Queue("poison"))
        assert (outcome, letter.body, letter.destination.name) == (rows.DEAD_LETTER, "poison", "ActiveMQ.DLQ")
        assert (never_expires(letter), origin_of(letter)) == (True, poison)
        assert dead_letters.read(letter).cause.text == "no total"

        assert read(pyxams.Topic("news"), "audit é") == read(pyxams.Queue("stamped")) == (rows.DONE, [])
        [refused] = [each for each in table.unstamped(older_than=-1e10) if each.refusal]
        assert (refused.row.source, "not authorized" in refused.refusal) == ("queue://refused", True)

        for _ in range(2):
            table.raise_epoch((reading := table.read_epoch()).epoch)
            assert not reading.is_astray
        table.sweep(table.read_epoch().epoch)
        assert {each for (each,) in store.query("select source from pyxams_inbox")} == {*broker_ids} - {
            "queue://stamped"
        }

        store.query("update pyxams_epoch set version = 2")
        with pytest.raises(pyxams.UsageError, match="has format 2, and this release reads 1; upgrade"):
            InboxTable(database).open()
