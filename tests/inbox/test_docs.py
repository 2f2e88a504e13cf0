import pytest

from pyxams.manager.inbox.dialects import DIALECTS
from pyxams.testing import drain
from tests.inbox.kit import consuming, count, decide_only
from tests.manager.working import done
from tests.support import outside
from tests.support.pages import blocks, run_page
from tests.support.waiting import wait_for

[SWEEP], (POSTGRESQL, MYSQL, *_) = blocks("docs/how-to/inbox.md", "sql"), blocks("docs/reference/tables.md", "sql")


def test_the_pages_handler_runs(make_shop):
    shop = make_shop("postgresql_stock", transport="openwire")
    shop.put()
    urls = {"tcp://localhost:61616": shop.target.url, "postgresql:///shop": shop.db.url}
    page = run_page(
        "docs/how-to/inbox.md", {**urls, "billing": shop.name, "orders": shop.orders, "invoices": shop.invoices}
    )
    assert (drain(page["tm"]), shop.outcome(), count(shop)) == (1, done(["one"]), 1)


@pytest.mark.parametrize(("kind", "text"), [("postgresql", POSTGRESQL), ("mysql", MYSQL)], ids=["postgresql", "mysql"])
def test_its_tables_are_those_that_a_worker_makes(kind, text):
    statements = [" ".join(each.split()) for each in text.partition("\n")[2].split(";")[:-1]]
    assert statements == list(DIALECTS[kind].definition)


def test_a_row_that_an_operator_stamps_is_swept(make_shop, brisk):
    shop = make_shop("sqlite")
    shop.put()
    decide_only(shop, 1)
    assert outside.bodies(shop.target.broker, shop.orders) == ["one"]
    shop.db.query(SWEEP.replace("the whole id", shop.db.query("select id from pyxams_inbox")[0][0]))
    with consuming(shop, shop.open()):
        wait_for(lambda: count(shop) == 0)
