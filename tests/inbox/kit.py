"""Running a shop's worker with an inbox, and reading the inbox from outside."""

import contextlib
from unittest import mock

import pytest

from pyxams.manager.inbox.settler import Settler
from tests.manager import working
from tests.support.waiting import wait_for

DATABASES = ["postgresql_stock", "mysql", "mariadb", "sqlite"]
PAIRS = pytest.mark.parametrize("pair", ["classic6-stomp", "classic6-openwire", "artemis-openwire"], indirect=True)
TRANSPORTS = pytest.mark.parametrize("transport", ["stomp", "openwire"])


def consuming(shop, tm, *arguments, **options):
    return working.consuming(shop, tm, *arguments, inbox="db", **options)


def numbers(count):
    return [str(number) for number in range(count)]


def count(shop, condition="1 = 1"):
    """None until the table is there."""
    with contextlib.suppress(Exception):
        return shop.db.query(f"select count(*) from pyxams_inbox where {condition}")[0][0]


def epoch(shop):
    return shop.db.query("select epoch from pyxams_epoch")[0][0]


def decide_only(shop, rows, **options):
    """Leave what a crash would after so many rows have committed."""

    def never(self, feed, group):
        self._held.update(dict.fromkeys(group, float("inf")))

    with (
        mock.patch.object(Settler, "_commit", never),
        shop.manager() as tm,
        consuming(shop, tm, **{name: each(tm) if name == "handler" else each for name, each in options.items()}),
    ):
        wait_for(lambda: count(shop) == rows)
    assert count(shop, "stamp is null") == rows
