"""The operator's commands with a configuration, on what real kills leave."""

import signal

import pytest

from tests.manager.conftest import make_shop  # noqa: F401
from tests.manager.shop import COMMITTED, UNTOUCHED
from tests.support.brokers import wipe
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.fixture
def shop(make_shop, tmp_path):  # noqa: F811
    shop = make_shop()
    shop.put()
    shop.config(tmp_path)
    return shop


def ours(cli, *more, status=0):
    return [each for each in cli("scan", "--json", *more, status=status).json if each["ours"]]


@pytest.mark.parametrize(
    ("trap", "decision", "right", "wrong", "outcome"),
    [
        ("after log.decide", "commit", "commit", "rollback", COMMITTED),
        ("before log.decide", None, "rollback", "commit", UNTOUCHED),
    ],
)
def test_the_log_says_what_is_safe_and_cannot_be_contradicted(cli, shop, trap, decision, right, wrong, outcome):
    shop.crash(trap)
    found = ours(cli)
    assert sorted(each["resource"] for each in found) == ["db", "mq"]
    [transaction] = {each["transaction"] for each in found}
    assert {(each["decision"], each["action"], each["owner_alive"]) for each in found} == {(decision, right, False)}
    grouped = cli("scan", "--transaction", transaction, terminal=True).out
    assert grouped.count(f"transaction {transaction}") == 1
    assert all(text in grouped for text in ("(dead)", "mq: prepared", "db: prepared", "pyxams recover"))

    assert "the log says" in cli(wrong, found[0]["xid"], "--yes", status=3).err
    cli(wrong, "--all", "--dry-run", status=3)
    assert "--config" in cli(right, shop.db.url, "--all", "--yes", status=3).err
    assert shop.in_doubt() == 2
    cli(right, "--transaction", transaction, "--yes")
    assert shop.in_doubt() == 0
    assert shop.outcome() == outcome


def test_a_mistyped_name_gives_no_all_clear(cli, shop, tmp_path):
    shop.crash("after log.decide")
    assert "dead processes left 2 branches" in cli("doctor", status=None).out
    typo = tmp_path / "typo.toml"
    typo.write_text((tmp_path / "pyxams.toml").read_text().replace(f"name = '{shop.name}'", "name = 'typo'"))
    assert "under another name" in cli("scan", "--config", typo, "--check", status=3).out
    assert f"knows '{shop.name}' and not 'typo'" in cli("recover", "--config", typo).err
    cli("recover")
    assert shop.outcome() == COMMITTED


@pytest.mark.parametrize("options", [[], ["--dry-run"]])
def test_a_mistyped_sqlite_path_is_named_and_not_made(cli, make_shop, tmp_path, options):  # noqa: F811
    shop = make_shop("sqlite")
    shop.put()
    shop.crash("before mq.commit")
    typo = tmp_path / "typo.toml"
    typo.write_text(shop.config(tmp_path).read_text().replace("shop.db", "shpo.db"))
    assert "file of db does not exist" in cli("recover", "--config", typo, *options, status=3).err
    assert not (tmp_path / "shpo.db").exists()
    cli("recover")
    assert shop.outcome() == COMMITTED


def test_with_no_configuration_each_step_says_that_it_needs_force(cli, shop):
    shop.crash("before log.decide")
    [branch] = ours(cli, "--resource", "mq")
    for command in ("rollback", "forget"):
        arguments = (command, shop.target.url, branch["xid"], "--yes")
        assert "--force" in cli(*arguments, status=3).err
        cli(*arguments, "--force")
    cli("recover")
    assert shop.outcome() == UNTOUCHED


def test_force_splits_a_transaction_which_is_then_reported_until_it_is_forgotten(cli, shop):
    shop.crash("after log.decide")
    [branch] = ours(cli, "--resource", "mq")
    assert "warning" in cli("rollback", branch["xid"], "--yes", "--force").err
    assert "recover --forget" in cli("forget", branch["xid"], "--yes", status=3).err
    cli("recover", status=3)
    assert "heuristic-mixed" in {each["state"] for each in ours(cli, "--check", status=3)}
    cli("recover", "--forget", branch["transaction"])
    assert ours(cli) == []
    assert shop.outcome() == {"orders": ["one"], "rows": ["one"], "invoices": []}


def test_a_committed_branch_that_the_broker_lost_is_replayed_as_the_runbook_says(
    cli,
    make_shop,  # noqa: F811
    new_broker,
    tmp_path,
):
    shop = make_shop(broker=new_broker())
    shop.put()
    shop.config(tmp_path)
    shop.crash("after log.decide")
    wipe(shop.target.broker)
    cli("recover", status=3)
    [lost] = [each for each in ours(cli) if each["sends"]]
    assert (lost["state"], lost["decision"]) == ("heuristic-hazard", "commit")
    assert "| one" in cli("show", lost["xid"]).out
    cli("rollback", lost["xid"], "--from-journal", "--yes", status=3)
    cli("commit", lost["xid"], "--from-journal", "--yes")
    cli("forget", lost["xid"], "--yes")
    cli("recover", "--forget", lost["transaction"])
    assert ours(cli, "--check") == []
    assert shop.outcome() == COMMITTED


def test_a_living_owner_is_left_to_decide(cli, shop):
    worker = shop.pause("before log.decide")
    [branch] = ours(cli, "--resource", "db")
    assert (branch["action"], branch["owner_alive"]) == ("leave", True)
    assert str(worker.pid) in branch["owner"]
    cli("scan", "--resource", "db", "--check")
    assert (
        "its owner is alive" in cli("rollback", shop.db.url, "--config", "pyxams.toml", "--all", "--yes", status=3).err
    )
    worker.send_signal(signal.SIGCONT)
    assert worker.wait(30) == 0
    assert shop.outcome() == COMMITTED


def test_an_owner_past_its_lease_is_fenced_before_its_branch_is_rolled_back(cli, shop):
    worker = shop.pause("before log.decide", options={"lease": 1})
    branch = [shop.db.url, "--config", "pyxams.toml"]
    wait_for(lambda: ours(cli, *branch)[0]["action"] == "rollback")
    cli("rollback", *branch, "--all", "--yes")
    worker.send_signal(signal.SIGCONT)
    worker.wait(30)
    assert shop.settled() == UNTOUCHED


def test_a_branch_of_another_application_is_marked_and_no_filter_takes_it(cli, shop, leave):
    left = leave(shop.target.broker)
    chosen = ["--transaction", left.xid.gtrid.hex()]
    [found] = cli("scan", "--json", *chosen).json
    assert (found["ours"], found["action"]) == (False, "leave")
    assert "another application" in cli("scan", *chosen).out
    assert "left out 1 branch" in cli("rollback", *chosen, "--yes").err


def test_a_resource_that_is_down_leaves_the_others_listed_and_a_lost_log_needs_a_person(cli, shop, tmp_path):
    shop.crash("after log.decide")
    with Proxy(shop.target.broker.stomp_port) as proxy:
        proxy.refuse()
        working, shop.resources["mq"] = shop.resources["mq"], proxy.url_for(shop.target.url)
        shop.config(tmp_path)
        ran = cli("scan", "--json", status=1)
        assert [each["resource"] for each in ran.json] == ["db"]
        assert "not complete: mq" in ran.err
        cli("commit", "--all", "--yes", status=1)
    shop.resources["mq"] = working
    shop.config(tmp_path)
    for file in tmp_path.glob("decisions.log*"):
        if file.is_file():
            file.unlink()
    assert {each["action"] for each in ours(cli, "--check", status=3)} == {"person"}
    cli("rollback", "--all", "--yes", status=3)
    assert shop.in_doubt() == 2
