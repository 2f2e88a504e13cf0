import codecs

import pytest

import pyxams
from pyxams.manager.config.file import load_settings
from pyxams.transports.url import parse_url
from tests.manager.shop import SqliteFile

FILE = """\
# Zürich
name = "billing"
log = "sqlite:///state/billing.log"
last_resource = "db"

[resources]
db = "postgresql://ann:${SECRET}@localhost/café"
mq = "failover:(stomp://a:1,stomp://ann:${SECRET}@b:2)"

[resources.far]
url = "${FAR_URL}"
password = "${SECRET}$${kept}"
journal = "far.journal"
redelivery = { max_redeliveries = "unlimited", delay = 2, never_retry = ["builtins:KeyError"], outage = 9 }
"""
SECRET = "p@ss/w:rd,%41)"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", SECRET)
    monkeypatch.setenv("FAR_URL", "tcp://far:61616")

    def read(content):
        (tmp_path / "pyxams.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(tmp_path / "pyxams.toml")

    return read


def test_secrets_come_from_the_environment_and_paths_start_at_the_file(load, tmp_path):
    settings = load(FILE)
    db, mq, far = (settings.resources[name] for name in ("db", "mq", "far"))
    assert (settings.name, settings.last_resource) == ("billing", "db")
    assert settings.log.database == str(tmp_path / "state" / "billing.log")
    assert (db.url.password, db.url.database, parse_url(mq.url).endpoints[1].password) == (SECRET, "café", SECRET)
    assert far.url == "tcp://far:61616"
    assert far.options == {
        "name": "billing",
        "password": SECRET + "${kept}",
        "journal": str(tmp_path / "far.journal"),
        "redelivery": pyxams.RedeliveryPolicy(max_redeliveries=None, delay=2, never_retry=(KeyError,), outage=9),
    }
    assert "ss/w" not in repr(settings) and "ss%2Fw" not in repr(settings)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_a_file_saved_by_notepad_reads_the_same(load, mark, encoding):
    assert load(mark + FILE.replace("\n", "\r\n").encode(encoding)) == load(FILE)


def test_a_code_page_is_not_guessed(load):
    with pytest.raises(pyxams.UsageError, match="line 7 is not UTF-8"):
        load(FILE.replace("ü", "u").encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('name = "billing"', "", "name: this key is missing"),
        ('name = "billing"', 'name = "a b"', "name: expected"),
        ('name = "billing"', "name = billing", "name: not valid TOML"),
        ("last_resource", "last_resorce", "last_resorce: unknown key; did you mean last_resource"),
        ('last_resource = "db"', 'last_resource = "mq"', "last_resource: expected"),
        ('last_resource = "db"', "lease = true", "lease: expected a number"),
        ('last_resource = "db"', "version = 2", "version: this release"),
        ("sqlite:///state/billing.log", "mysql://ann:${SECRET}@h/d", "log: expected a URL"),
        ("sqlite:///state/billing.log", r"sqlite:///C:\Users\x", "log: not valid TOML.*single quotes"),
        ("sqlite:///state/billing.log", r"sqlite:///C:\temp\new", "log: it has a control character"),
        ("[resources]\n", "[resources]\nlog = 'sqlite:///x'\n", "resources.log: move this key"),
        ("postgresql://", "oracle://", "resources.db: expected a URL"),
        ("localhost/", "localhost:port/", "resources.db: a database URL looks like"),
        ("${FAR_URL}", "${UNSET_URL}", "resources.far.url: the environment variable UNSET_URL is not set"),
        ("${FAR_URL}", "${FAR_URL", "resources.far.url: a variable is written"),
        ("journal =", "jurnal =", "resources.far.jurnal: unknown key; did you mean journal"),
        ('journal = "far.journal"', 'heartbeat = "10"', "resources.far.heartbeat: expected a number"),
        ('journal = "far.journal"', 'tls = { ca_file = "none.pem" }', "resources.far.tls.ca_file: cannot load"),
        ("delay = 2", "delay = -2", "resources.far.redelivery: delay"),
        ("builtins:KeyError", "builtins:print", "resources.far.redelivery: never_retry"),
        ("builtins:KeyError", "KeyError", "resources.far.redelivery.never_retry: expected a class"),
        ("delay = 2", "dely = 2", "resources.far.redelivery.dely: unknown key"),
    ],
)
def test_a_mistake_is_reported_with_its_key_and_without_the_secret(load, old, new, complaint):
    assert old in FILE
    with pytest.raises(pyxams.UsageError, match=f"pyxams.toml: {complaint}") as raised:
        load(FILE.replace(old, new))
    assert "ss/w" not in str(raised.value) and "ss%2Fw" not in str(raised.value)


def test_from_config_gives_a_working_manager(tmp_path):
    path = tmp_path / "pyxams.toml"
    path.write_text('name = "a"\nlog = "sqlite:///state/a.log"\nresources.db = "sqlite:///a.db"')
    with pyxams.TransactionManager.from_config(path) as tm, tm.transaction():
        tm.connection("db").execute("create table made (one)")
    assert SqliteFile(tmp_path / "a.db").query("select * from made") == []


def test_the_log_cannot_share_a_file_with_a_resource(log):
    with pytest.raises(pyxams.UsageError, match="log: it needs a file of its own"):
        pyxams.TransactionManager("a", {"db": log.url}, log=log.url)


def test_numbers_and_flags_can_come_from_variables(tmp_path, monkeypatch):
    for name, value in {"N": "7", "HALF": "0.5\n", "ON": "TRUE", "URL": "sqlite:///x\n"}.items():
        monkeypatch.setenv(name, value)
    (path := tmp_path / "pyxams.toml").write_text(
        'name = "${N}"\ntimeout = "${N}"\n[resources]\ntimeout = "${URL}"\n[resources.mq]\nurl = "tcp://u:${HALF}@a"\n'
        'password = "${N}"\nheartbeat = "${HALF}"\nallow_delay = "${ON}"\nredelivery.max_redeliveries = "${N}"\n'
    )
    settings = load_settings(path)
    mq = settings.resources["mq"]
    assert (settings.name, settings.timeout, mq.url, mq.options["password"]) == ("7", 7, "tcp://u:0.5@a", "7")
    assert (mq.options["heartbeat"], mq.options["allow_delay"], mq.options["redelivery"].max_redeliveries) == (
        0.5,
        True,
        7,
    )
    monkeypatch.setenv("N", "-1")
    with pytest.raises(pyxams.UsageError, match='"unlimited"'):
        load_settings(path)


@pytest.mark.parametrize("line", ["heartbeat = 10000", "timeout = 30000", "redelivery.delay = 1000"])
def test_a_number_that_looks_like_milliseconds_is_named(tmp_path, line):
    (path := tmp_path / "pyxams.toml").write_text(
        f"name = 'a'\ntimeout = 3600\n[resources.mq]\nurl = 'tcp://a'\n{line}"
    )
    with pytest.warns(UserWarning, match="if you meant milliseconds") as warned:
        load_settings(path)
    assert len(warned) == 1
