import asyncio
import re

import httpx
import yaml

from pyxams import RedeliveryPolicy
from pyxams.cli.commands import parse
from pyxams.manager.config.file import load_settings
from pyxams.manager.monitoring import prometheus
from pyxams.manager.monitoring.report import Report
from pyxams.testing import drain
from tests.support import outside
from tests.support.pages import ROOT, blocks, run_page


def test_the_managers_page_runs_from_top_to_bottom(make_shop):
    shop = make_shop(transport="openwire")
    shop.put("first", "second", "last")
    real = {
        "tcp://localhost:61616": shop.target.url,
        "postgresql:///shop": shop.db.url,
        "sqlite:///billing.log": shop.log.url,
        "billing": shop.name,
        "orders": shop.orders,
        "invoices": shop.invoices,
    }
    page = run_page("docs/how-to/transactions.md", real)
    with page["tm"]:
        client = httpx.AsyncClient(transport=httpx.ASGITransport(page["app"]), base_url="http://shop")
        assert asyncio.run(client.post("/invoices", params={"body": "posted"})).status_code == 200
    orders = ["first", "last", "posted", "second"]
    sent = sorted([*orders, "parent", "from afar"])
    assert shop.settled() == {"orders": [], "rows": orders, "invoices": sent}


def test_the_workers_pages_application_runs(make_shop, tmp_path, monkeypatch):
    shop = make_shop()
    monkeypatch.chdir(shop.config(tmp_path).parent)
    shop.db.query("create table rates as select 1; create table readings (value int)")
    readings = f"{shop.orders}_readings"
    page = run_page("docs/how-to/workers.md", {"orders": shop.orders, "invoices": shop.invoices, "readings": readings})
    assert page["policy"] == RedeliveryPolicy()
    shop.put('{"id": "17", "total": 1}')
    outside.put(shop.target.broker, readings, ["1", "2"])
    assert (drain(page["tm"]), shop.db.query("select sum(value) from readings")) == (3, [(3,)])
    assert shop.settled() == {"orders": [], "rows": ["17"], "invoices": ['{"order":"17"}']}


def test_the_alerts_use_metrics_that_exist_and_the_page_names_them_all():
    page = (ROOT / "docs/how-to/observability.md").read_text()
    exported = set(re.findall(r"# TYPE (\w+)", prometheus.as_text(Report()).decode()))
    rules = yaml.safe_load(*blocks("docs/how-to/observability.md", "yaml"))["groups"][0]["rules"]
    assert {re.search(r"pyxams_\w+", rule["expr"])[0] for rule in rules} <= exported
    assert set(re.findall(r"`(pyxams_\w+)`", page)) == exported


def test_the_page_names_every_logger_and_another_every_integration():
    source = "".join(path.read_text() for path in (ROOT / "pyxams").rglob("*.py"))
    loggers = set(re.findall(r'[lL]ogger\("(pyxams\.\w+)"\)', source))
    assert set(re.findall(r"`(pyxams\.\w+)`", (ROOT / "docs/how-to/observability.md").read_text())) == loggers
    integrations = {path.stem for path in (ROOT / "pyxams" / "contrib").glob("[!_]*")}
    assert set(re.findall(r"\[`(\w+)`\]", (ROOT / "docs/how-to/integrations.md").read_text())) == integrations


def test_the_kubernetes_example_starts_a_worker_that_its_probes_reach():
    pod = yaml.safe_load(*blocks("docs/how-to/deployment.md", "yaml"))["spec"]["template"]["spec"]
    [container] = pod["containers"]
    _, arguments = parse(container["command"][1:])
    assert arguments.http == f"0.0.0.0:{container['ports'][0]['containerPort']}"
    assert arguments.grace + 10 <= pod["terminationGracePeriodSeconds"]


def test_the_hook_on_the_databases_page_runs(postgresql):
    run_page("docs/reference/databases.md", {"postgresql:///shop": postgresql.url})
    assert postgresql.query("select count(*) from pyxams_history") == [(1,)]


def test_the_sample_configuration_loads(tmp_path, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", "a@b")
    monkeypatch.setenv("MQ_PASSWORD", "c")
    (sample,) = blocks("docs/reference/configuration.md", "toml")
    (tmp_path / "pyxams.toml").write_text(sample)
    resources = load_settings(tmp_path / "pyxams.toml").resources
    assert (resources["db"].url.password, resources["mq"].options["redelivery"].max_redeliveries) == ("a@b", 3)
