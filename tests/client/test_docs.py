import pytest

from tests.support import outside
from tests.support.pages import run_page

URL = "tcp://localhost:61616"


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_the_messaging_page_runs(target, unique):
    names = {word: unique(word) for word in ("billing", "orders", "invoices", "quotes", "reminders", "auditor")}
    run_page("docs/how-to/messaging.md", {URL: target.url, **names})
    assert [outside.bodies(target.broker, names[word]) for word in ("orders", "invoices", "reminders")] == [[], [], []]


@pytest.mark.targets("classic6-stomp", "classic6-openwire")
def test_the_xa_page_runs(target, name, queue):
    run_page("docs/how-to/xa.md", {URL: target.url, "billing": name, "invoices": queue})
    assert outside.bodies(target.broker, queue) == ["17 widgets", "18 widgets"]


def test_the_connections_page_runs(new_variant):
    broker = new_variant(tls=True, users={"billing": "secret"})
    files, url = broker.certificates, broker.tls_url("openwire", client_certificate=True)
    replacements = {"ca.pem": files.ca, "client.pem": files.client_cert, "client.key": files.client_key}
    replacements["failover:(ssl://mq-1:61617,ssl://mq-2:61617)?randomize=false"] = f"failover:({url})"
    run_page("docs/reference/connections.md", replacements)
    assert outside.bodies(broker, "orders") == ["17 widgets"]
