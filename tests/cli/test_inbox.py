"""`scan`, `show` and `doctor` on the rows that real workers left."""

import json
import time

import pytest

import pyxams
from pyxams.testing import drain
from tests.formats.inboxes import KINDS, restore
from tests.support import outside

SERVERS = KINDS[1:]


def crashed(request, kind):
    store = restore(request, kind)
    store.query(f"update pyxams_inbox set decided = {time.time() - 600}")
    return store, dict(store.query("select source, id from pyxams_inbox"))


def findings(cli, *arguments, status=0):
    return [each for each in cli("doctor", *arguments, "--json", status=status).json if each["check"] == "inbox"]


def run_remedy(store, finding):
    with store.connect() as connection, connection.cursor() as cursor:
        for statement in finding["remedy"].partition("in the database: ")[2].removesuffix(";").split("; "):
            cursor.execute(statement)


def stranger(store, kind, user):
    """The URL of a new user who may list branches and nothing else."""
    if kind == "postgresql":
        store.query(f"create role {user} login; revoke create on schema public from public")
    else:
        store.query(f"create user {user}")
        store.query("create table pyxams_store (one int primary key, id char(32))")
        store.query(f"grant select, insert on pyxams_store to {user}")
        if kind == "mysql":
            store.query(f"grant xa_recover_admin on *.* to {user}")
    return store.url.replace(f"{store.server.user}@", f"{user}@")


@pytest.mark.parametrize("kind", KINDS)
def test_only_a_refused_row_calls_for_a_person(cli, request, kind):
    store, ids = crashed(request, kind)
    ran = cli("scan", store.url, "--json", "--check", "--older-than", "1h", status=3)
    [refused] = [each for each in ran.json if "id" in each]
    assert (refused["id"], refused["action"]) == (ids["queue://refused"], "person")
    assert "not authorized" in refused["reason"]
    assert "not authorized" in cli("show", store.url, refused["id"][:12].upper()).out
    assert [each["level"] for each in findings(cli, store.url, status=3)] == ["ok", "ok", "problem"]

    store.query("update pyxams_inbox set refusal = NULL")
    store.query(f"update pyxams_inbox set decided = {time.time() + 60} where source = 'queue://poison'")
    ran = cli("scan", store.url, "--json", "--check")
    assert ran.json == []
    assert "3 rows (1 of durable://shop%2F1/audit%20%C3%A9, 1 of queue://orders, 1 of queue://refused)" in ran.err
    assert len(cli("scan", store.url, "--inbox", "--json", "--check").json) == 3
    listed = cli("scan", store.url, "--inbox", "--older-than", "0").out.splitlines()[1:]
    assert {line.split("\t")[0] for line in listed} == {*ids.values()} - {ids["queue://stamped"]}
    assert "3 rows" in findings(cli, store.url)[1]["finding"]

    store.query("update pyxams_epoch set version = 2")
    assert "format 2" in cli("scan", store.url, "--check", status=1).err
    [newer] = findings(cli, store.url, status=3)
    assert "format 2" in newer["finding"] and "upgrade" in newer["remedy"]


def test_a_refused_row_has_the_keys_and_the_columns_of_a_branch(cli, request, tmp_path):
    store, ids = crashed(request, "postgresql")
    store.query("begin; prepare transaction '1_YQ==_Yg=='")
    (tmp_path / "pyxams.toml").write_text(f"name = 't'\n[resources]\na = '{store.url}'\nb = '{store.url}'")
    for where in ([store.url], []):
        branch, row = cli("scan", *where, "--json").json
        assert branch.keys() < row.keys()
        ran = cli("scan", *where)
        header, *lines = (line.split("\t") for line in ran.out.splitlines())
        assert [(line[0], len(line)) for line in lines] == [(each["xid"], len(header)) for each in (branch, row)]
        assert "not authorized" in ran.out + ran.err
        assert "needs a person" in cli("scan", *where, terminal=True).out
    assert [each["xid"] for each in cli("scan", "--json", "--transaction", "61").json] == ["1:61:62"]
    assert cli("show", ids["queue://orders"], "--json").json["resource"] == "a"
    assert "not an xid" in cli("rollback", store.url, ids["queue://refused"], "--yes", status=2).err

    store.query("update pyxams_inbox set id = '17' || substr(id, 3) where source = 'queue://orders'")
    assert cli("show", "1", "--json").json["state"] == "prepared"
    assert cli("show", "17", "--json").json["source"] == "queue://orders"


def test_show_prints_a_row_harmlessly(cli, request):
    store, ids = crashed(request, "sqlite")
    store.query("update pyxams_inbox set message = char(27) || '[2J', refusal = char(10, 27) || '[2J'")
    for command in (["show", store.url, ids["queue://orders"]], ["scan", store.url, "--inbox"], ["scan", store.url]):
        ran = cli(*command)
        assert "\x1b" not in ran.out + ran.err and "\\n\\x1b[2J" in ran.out + ran.err
    kinds = [each["kind"] for each in cli("show", store.url, ids["queue://orders"], "--json").json["outputs"]]
    assert kinds[:6] == ["text", "bytes", "none", "map", "stream", "object"]
    show = ["show", store.url, ids["queue://refused"]]
    assert ["x" * 2100 in cli(*show, *more).out for more in ([], ["--full"])] == [False, True]
    assert "may have been settled" in cli("show", store.url, ids["queue://stamped"], status=1).err

    store.query("update pyxams_inbox set outputs = '[{', id = 'ab' || id")
    assert "matches 4 rows" in cli("show", store.url, "ab", status=2).err
    ran = cli("show", store.url, f"ab{ids['queue://orders'][:9]}", status=1)
    assert "queue://orders" in ran.out and "damaged" in ran.err


def test_watch_prints_the_list_and_the_counts_each_when_it_changes(cli, request, monkeypatch):
    store, _ = crashed(request, "sqlite")
    steps = ["select 1", *(f"delete from pyxams_inbox where source = 'queue://{q}'" for q in ("orders", "refused"))]

    def sleep(_):
        if not steps:
            raise KeyboardInterrupt
        store.query(steps.pop(0))

    monkeypatch.setattr("pyxams.cli.scan.time", type("Clock", (), {"sleep": sleep}))
    ran = cli("scan", store.url, "--json", "--watch")
    assert [len(json.loads(line)) for line in ran.out.splitlines()] == [1, 0]
    assert [ran.err.count(f"{number} rows") for number in (3, 2)] == [1, 1]


def test_looking_makes_no_file(cli, tmp_path):
    (tmp_path / "pyxams.toml").write_text("name = 't'\n[resources]\ndb = 'sqlite:///shop.db'")
    assert "there is no inbox" in cli("scan", "--inbox").err
    assert "there is no inbox" in cli("show", "abc", status=2).err
    assert findings(cli) == []
    assert [file.name for file in tmp_path.iterdir()] == ["pyxams.toml"]


@pytest.mark.parametrize("kind", SERVERS)
def test_doctor_gives_the_sql_with_which_a_worker_runs(cli, request, kind, unique, classic6, name):
    store = request.getfixturevalue(kind)
    url = stranger(store, kind, user := unique("user"))
    assert findings(cli, store.url) == []
    assert cli("scan", url).err == "nothing is in doubt\n"
    [wanting] = findings(cli, url)
    if kind == "mysql":
        assert cli("scan", store.url.removesuffix(store.name)).err == "nothing is in doubt\n"
    if kind != "postgresql":
        store.query(f"grant select, insert, update, delete on {store.name}.* to {user}")
        assert "could not make one" in findings(cli, url)[0]["finding"]
        store.query(f"revoke all on {store.name}.* from {user}")
    assert cli("scan", store.url, "--inbox").err == "there is no inbox\n"

    tm = pyxams.TransactionManager(name, {"mq": classic6.url, "db": url})
    tm.handler("mq", orders := unique("orders"), inbox="db")(lambda order: None)
    with pytest.raises(pyxams.UsageError, match="pyxams doctor gives the SQL"):
        drain(tm)
    run_remedy(store, wanting)
    assert [each["level"] for each in findings(cli, url)] == ["ok"]
    outside.put(classic6, orders, ["order"])
    assert drain(tm) == 1
    assert store.query("select count(stamp) from pyxams_inbox") == [(1,)]

    store.query("delete from pyxams_epoch")
    [lost] = findings(cli, url, status=3)
    assert "stop every worker" in lost["remedy"]
    run_remedy(store, lost)
    store.query(f"revoke select on pyxams_inbox from {user}")
    ran = cli("scan", url, "--json", "--check")
    assert ran.json == [] and "is not listed" in ran.err
    cli("scan", url, "--inbox", status=1)
    run_remedy(store, findings(cli, url, status=3)[0])
    assert [each["level"] for each in findings(cli, url)] == ["ok"]


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("postgresql", "alter table pyxams_inbox set unlogged", "unlogged"),
        ("postgresql", "revoke update on sequence pyxams_epoch_latest from {}", "pyxams_epoch_latest"),
        ("mariadb", "alter table pyxams_inbox engine = MyISAM", "MyISAM"),
    ],
)
def test_an_unfit_inbox_is_a_problem(cli, request, unique, kind, change, cause):
    store = request.getfixturevalue(kind)
    url = stranger(store, kind, user := unique("user"))
    run_remedy(store, *findings(cli, url))
    store.query(change.format(user))
    [unfit] = findings(cli, url, status=3)
    assert cause in unfit["finding"]
