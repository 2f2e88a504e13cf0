import asyncio

import httpx

from pyxams.manager.config.file import load_settings
from tests.support.pages import blocks, run_page


def test_the_managers_page_runs_from_top_to_bottom(make_shop):
    shop = make_shop()
    shop.put("first", "second", "last")
    real = {
        "stomp://localhost:61613": shop.target.url,
        "postgresql:///shop": shop.db.url,
        "sqlite:///billing.log": shop.log.url,
        "billing": shop.name,
        "orders": shop.orders,
        "invoices": shop.invoices,
    }
    page = run_page("docs/manager.md", real)
    with page["tm"]:
        client = httpx.AsyncClient(transport=httpx.ASGITransport(page["app"]), base_url="http://shop")
        assert asyncio.run(client.post("/invoices", params={"body": "posted"})).status_code == 200
    orders = ["first", "last", "posted", "second"]
    sent = sorted([*orders, "parent", "from afar", "for the superior"])
    assert shop.settled() == {"orders": [], "rows": orders, "invoices": sent}


def test_the_hook_on_the_databases_page_runs(postgresql):
    run_page("docs/databases.md", {"postgresql:///shop": postgresql.url})
    assert postgresql.query("select count(*) from pyxams_history") == [(1,)]


def test_the_sample_configuration_loads(tmp_path, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", "a@b")
    monkeypatch.setenv("MQ_PASSWORD", "c")
    (sample,) = blocks("docs/configuration.md", "toml")
    (tmp_path / "pyxams.toml").write_text(sample)
    resources = load_settings(tmp_path / "pyxams.toml").resources
    assert (resources["db"].url.password, resources["mq"].options["redelivery"].max_redeliveries) == ("a@b", 3)
