"""The coordinator keeps the whole XAResource contract."""

from types import SimpleNamespace

import pytest

import pyxams
from pyxams.manager.transactions import current
from tests.manager.shop import insert
from tests.support import outside
from tests.xa.conformance import AnyConnection, Core, Heuristics, Join, ReadOnly, Suspend, Timeouts


def sessions_of(tm, write):
    def open_session():
        xa = tm.coordinator()

        def write_in_its_branch(token):
            # The suite writes from a thread other than the one that started the branch, or that started two.
            binding = current.bind(xa._last.managed)
            write(token)
            binding.managed = None

        return SimpleNamespace(xa=xa, write=write_in_its_branch)

    return open_session


class TestOverADatabase(Core, AnyConnection, ReadOnly, Suspend, Join, Timeouts):
    @pytest.fixture
    def subject(self, make_shop):
        shop = make_shop()
        tm = shop.open({"mq": None})
        return SimpleNamespace(
            open=sessions_of(tm, lambda token: insert(tm.connection("db"), token)), visible=shop.rows
        )


class TestOverABroker(Heuristics, Suspend, Join):
    @pytest.fixture
    def subject(self, make_shop):
        shop, seen = make_shop("sqlite"), []
        tm = shop.open()

        def visible():
            seen.extend(outside.bodies(shop.target.broker, shop.invoices))
            return sorted(seen)

        def force(xid, commit):
            with pyxams.connect(shop.target.url, name=shop.name) as operator:
                operator._transport().force(shop.branches()[0], commit=commit)

        write = lambda token: tm.session("mq").send(shop.invoices, token)  # noqa: E731
        return SimpleNamespace(open=sessions_of(tm, write), visible=visible, force=force)
