import pytest

import pyxams
from pyxams.cli.doctor.brokers import judge_delay, judge_version
from tests.support import outside
from tests.support.proxy import Proxy


def doctor(cli, *arguments, status=0):
    """The levels that each check came to."""
    levels = {}
    for result in cli("doctor", *arguments, "--json", status=status).json:
        assert result["level"] == "ok" or result["remedy"]
        levels.setdefault(result["check"], set()).add(result["level"])
    return levels


@pytest.mark.targets("classic6-stomp", "classic5-openwire", "artemis-openwire")
def test_a_sound_broker_passes_and_its_queue_is_untouched(cli, target, queue, name):
    outside.put(target.broker, queue, ["kept"])
    outside.put(target.broker, queue, ["fleeting"], persistent="false")
    levels = doctor(cli, target.url, "--name", name, "--queue", queue)
    assert levels["reachability"] == levels["rights"] == {"ok"}
    assert "warning" in levels["persistence"]
    assert "round trip" in levels
    assert sorted(outside.bodies(target.broker, queue)) == ["fleeting", "kept"]


def test_stomp_on_artemis_is_a_problem_with_a_remedy(cli, artemis):
    assert "remedy: use a tcp:// URL" in cli("doctor", artemis.stomp_url, status=3).out


def test_persistence_is_vouched_for_only_after_a_restart(cli, new_broker):
    broker = new_broker()
    urls = broker.stomp_url, broker.openwire_url
    assert [doctor(cli, url)["persistence"] for url in urls] == [{"unknown"}] * 2
    broker.restart()
    assert [doctor(cli, url)["persistence"] for url in urls] == [{"ok"}] * 2
    broker.kill()
    assert doctor(cli, broker.url, status=1) == {"reachability": {"problem"}}


def test_missing_rights_and_link_stealing_are_problems(cli, new_variant):
    rights = {"orders": {"read": ["ann"], "admin": ["ann"]}}
    broker = new_variant(users={"ann": "pw"}, rights=rights, connector_options="allowLinkStealing=true")
    levels = doctor(cli, broker.url.replace("//", "//ann:pw@"), "--queue", "orders", status=3)
    assert levels["link stealing"] == {"problem"}
    assert "problem" in levels["rights"]


def test_a_slow_link_is_reported(cli, classic6, name):
    with Proxy(classic6.openwire_port) as proxy:
        proxy.delay = 0.015
        assert doctor(cli, proxy.url_for(classic6.openwire_url), "--name", name)["round trip"] == {"warning"}


def test_a_stall_is_told_apart_from_distance():
    assert judge_delay(0.002, 0.0003).level == "ok"
    assert "tcpNoDelay" in judge_delay(0.044, 0.0003).remedy
    assert "tcpNoDelay" not in judge_delay(0.09, 0.03).remedy


@pytest.mark.parametrize(
    ("server", "stomp", "levels"),
    [
        ("ActiveMQ/6.3.3", True, ["ok"]),
        ("ActiveMQ/5.17.6", True, ["ok"]),
        ("ActiveMQ/5.17.5", True, ["warning"]),
        ("ActiveMQ/5.14.5", False, ["warning", "warning"]),
        ("ActiveMQ-Artemis", False, ["unknown"]),
        ("ActiveMQ-Artemis/2.52.0", True, ["problem", "problem"]),
        ("RabbitMQ/4.0.0", True, ["problem"]),
    ],
)
def test_versions_with_known_faults_are_named(server, stomp, levels):
    assert [result.level for result in judge_version(server, stomp=stomp)] == levels


@pytest.mark.parametrize(("on_jdbc", "cure"), [(False, "db.redo"), (True, "restart it once more")])
def test_each_store_is_given_its_own_cure_for_hidden_messages(on_jdbc, cure):
    [result] = judge_version("ActiveMQ/6.3.3", stomp=False, on_jdbc=on_jdbc)
    assert result.level == "warning" and cure in result.remedy


def test_a_configuration_is_checked_without_making_anything(cli, postgresql_stock, tmp_path):
    (tmp_path / "pyxams.toml").write_text(
        f"name = 'shop'\nlog = 'sqlite:///shop.log'\n[resources]\na = '{postgresql_stock.url}'\nb = 'sqlite:///b.db'"
    )
    text = cli("doctor").out
    assert "max_prepared_transactions: 0" in text
    assert "a and b do not prepare" in text
    assert [file.name for file in tmp_path.iterdir()] == ["pyxams.toml"]
    (tmp_path / "shop.log").write_text("not a database, and long enough to show it" * 10)
    assert "problem" in doctor(cli, status=3)["log"]


@pytest.mark.parametrize(("slots", "level"), [(39, "warning"), (40, "ok")])
def test_the_room_to_prepare_is_given_in_transactions_and_not_only_in_connections(cli, new_postgresql, slots, level):
    with new_postgresql(slots, max_connections=40).database("shop") as db:
        [result] = [each for each in cli("doctor", db.url, "--json").json if each["check"].startswith("max_prepared")]
    assert result["level"] == level
    assert "total concurrency" in result["remedy"] if level == "warning" else "at once" in result["finding"]


def test_a_damaged_journal_is_a_problem(cli, classic6, name, tmp_path):
    (tmp_path / "journal").write_text("damaged" * 100)
    assert doctor(cli, classic6.url, "--name", name, "--journal", "journal", status=3)["journal"] == {"problem"}


def test_a_database_that_does_not_sync_is_a_problem(cli, mariadb):
    [(before,)] = mariadb.query("select @@innodb_flush_log_at_trx_commit")
    try:
        mariadb.query("set global innodb_flush_log_at_trx_commit = 1")
        assert doctor(cli, mariadb.url)["persistence"] == {"ok"}
        mariadb.query("set global innodb_flush_log_at_trx_commit = 2")
        assert doctor(cli, mariadb.url, status=3)["persistence"] == {"problem"}
    finally:
        mariadb.query(f"set global innodb_flush_log_at_trx_commit = {before}")


def test_the_tables_that_a_user_cannot_make_are_named_with_sql_that_cures_it(cli, postgresql, unique, tmp_path):
    user = unique("user")
    pyxams.TransactionManager("t", {}, log=postgresql.url).open().close()
    grant = f"grant all on all tables in schema public to {user}"
    postgresql.query(f"drop table pyxams_history; create role {user} login; {grant}")
    url = postgresql.url.replace("postgres@", f"{user}@")
    (path := tmp_path / "pyxams.toml").write_text(f"name = 't'\nlog = '{url}'\n[resources]\ndb = '{url}'")

    def remedies():
        return [each["remedy"] for each in cli("doctor", "--config", path, "--json").json if each["check"] == "rights"]

    listed = remedies()
    assert len(listed) == 3
    for remedy in listed:
        postgresql.query(f"{remedy.partition('; and grant')[0]}; {grant}")
    assert remedies() == []
