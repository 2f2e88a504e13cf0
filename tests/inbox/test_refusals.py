"""What the inbox cannot make safe is refused by name, and an output that the broker refuses is never lost."""

import contextlib
import re
from unittest import mock

import pytest

import pyxams
from pyxams.databases.url import parse_database_url
from pyxams.manager.inbox import dialects, rows
from pyxams.manager.inbox.settler import Settler
from pyxams.testing import drain
from tests.inbox.kit import DATABASES, PAIRS, consuming, count, numbers
from tests.manager.scripted import Scripted
from tests.manager.shop import UNTOUCHED, handle
from tests.manager.working import dead, done, policy, running
from tests.support import outside
from tests.support.brokers import Target
from tests.support.waiting import wait_for

EVERY = dict.fromkeys(("read", "write", "admin"), ("shop",))
ARTEMIS = """<security-settings><security-setting match="shop.#">{}</security-setting></security-settings>""".format(
    "".join(
        f'<permission type="{right}" roles="amq,shop"/>'
        for right in ("send", "consume", "browse", "createAddress", "createDurableQueue")
    )
)


@pytest.mark.parametrize(
    ("source", "inbox", "words"),
    [
        ("orders", "mq", r"databases \(db\), not 'mq'"),
        ("orders", True, "not True"),
        ("orders", "", "not ''"),
        ("topic://news", "db", "pass durable="),
        ("temp-queue://ID:x", "db", "lasting queue"),
        ("orders.>", "db", "one id"),
    ],
)
def test_a_wrong_source_or_database_is_refused_before_anything_connects(tmp_path, source, inbox, words):
    tm = pyxams.TransactionManager("shop", {"mq": "tcp://127.0.0.1:1", "db": f"sqlite:///{tmp_path}/db"})
    with pytest.raises(pyxams.UsageError, match=words):
        tm.handler("mq", source, inbox=inbox)(print)


def test_a_url_in_place_of_a_resources_name_is_refused_without_its_password(tmp_path):
    url, resources = "postgresql://shop:hunter2x@db/shop", {"mq": "tcp://127.0.0.1:1", "db": f"sqlite:///{tmp_path}/db"}
    with pyxams.TransactionManager("shop", {"db": resources["db"]}, log=f"sqlite:///{tmp_path}/log") as opened:
        declaring = pyxams.TransactionManager("shop", resources)
        for use in (
            lambda: declaring.handler("mq", "orders", inbox=url)(print),
            lambda: declaring.handler(url, "orders")(print),
            lambda: opened.connection(url),
        ):
            with pytest.raises(pyxams.UsageError, match=r"postgresql://shop:\*\*\*@db"):
                use()


@pytest.mark.parametrize("use", ["other_db", "other_mq", "object", "a Scripted", "a receive", "suspend"])
def test_any_other_resource_stops_the_worker_even_if_the_error_is_swallowed(make_shop, tmp_path, use):
    shop = make_shop("sqlite")
    shop.put()
    outside.put(shop.target.broker, other := f"{shop.name}_other", ["other"])
    tm = shop.open({"other_db": f"sqlite:///{tmp_path}/other", "other_mq": shop.target.url, "object": Scripted()})
    uses = {
        "other_mq": lambda: tm.session(use).send(shop.invoices, "elsewhere"),
        "a Scripted": lambda: tm.current().enlist(type("Scripted", (Scripted,), {"is_same_rm": lambda *_: False})()),
        "a receive": lambda: tm.session("mq").consumer(other).receive(20),
        "suspend": tm.suspend,
    }

    def bill(order):
        handle(tm, order.body, shop.invoices)
        with contextlib.suppress(pyxams.Error):
            uses.get(use, lambda: tm.connection(use))()

    with pytest.raises(pyxams.UsageError, match=f"{use}.*cannot take part.*inbox='db'"):
        tm.consume("mq", shop.orders, bill, inbox="db")
    tm.close()
    assert (shop.outcome(), count(shop), outside.bodies(shop.target.broker, other)) == (UNTOUCHED, 0, ["other"])


@pytest.mark.parametrize("broker_id", ["ID:AMQP_ULONG:1", "ID:AMQP_NO_PREFIX:order-1", "ID:node:-1:-1:-1:-1", ""])
def test_an_id_that_is_not_the_brokers_own_is_refused(broker_id):
    with pytest.raises(pyxams.UsageError, match="tcp://"):
        rows.identify("queue://orders", broker_id)


def test_such_an_id_stops_the_worker_before_its_handler(make_shop, monkeypatch):
    shop, runs = make_shop("sqlite"), []
    shop.put()
    monkeypatch.setattr(rows, "_BROKERS_OWN", re.compile("none"))
    with shop.manager() as tm, pytest.raises(pyxams.UsageError, match="cannot know message"):
        tm.consume("mq", shop.orders, runs.append, inbox="db")
    assert (runs, shop.outcome()) == ([], UNTOUCHED)


@pytest.mark.parametrize("db", DATABASES)
def test_a_newer_table_is_refused(make_shop, db):
    shop = make_shop(db)
    shop.put()
    for sql in dialects.DIALECTS[parse_database_url(shop.db.url).kind].definition:
        shop.db.query(sql)
    shop.db.query("update pyxams_epoch set version = 2")
    with pytest.raises(pyxams.UsageError, match=r"has format 2.*upgrade"):
        shop.open().consume("mq", shop.orders, print, inbox="db")
    assert shop.outcome() == UNTOUCHED


@pytest.mark.parametrize(
    ("db", "change"), [("postgresql_stock", "set unlogged"), ("mariadb", "engine = MyISAM")], ids=["unlogged", "MyISAM"]
)
def test_a_table_that_would_not_keep_its_word_is_refused(make_shop, db, change):
    shop = make_shop(db)
    for sql in dialects.DIALECTS["mysql" if db == "mariadb" else "postgresql"].definition:
        shop.db.query(sql)
    shop.db.query(f"alter table pyxams_inbox {change}")
    with pytest.raises(pyxams.UsageError, match=f"pyxams_inbox.*{change.split()[-1]}"):
        shop.open().consume("mq", shop.orders, print, inbox="db")


def test_outputs_too_large_for_mysql_fail_their_message_and_not_the_connection(make_shop):
    shop = make_shop("mariadb", transport="openwire")
    [(most,)] = shop.db.query("select @@max_allowed_packet")
    shop.put("large", "small")
    tm = shop.open()

    def before(order):
        if order.body == "large":
            tm.session("mq").send(shop.invoices, '"' * (most // 3))

    with consuming(shop, tm, before, redelivery=policy(shop, 0)):
        wait_for(lambda: count(shop, "stamp is not null") == 2)
    assert (shop.outcome(), dead(shop)) == (done(["small"]), {"large": "pyxams.CannotCommitError"})


def test_a_dead_letter_too_large_for_mysql_is_left_to_the_broker_with_a_warning(shop_on, new_broker, caplog):
    shop = shop_on(Target("classic6-openwire", new_broker()), "mariadb")
    [(most,)] = shop.db.query("select @@max_allowed_packet")
    shop.put(large := '"' * (most // 3))

    with consuming(shop, shop.open(), lambda order: 1 / 0, redelivery=policy(shop, 0)):
        wait_for(lambda: count(shop, "outcome = 'discarded' and stamp is not null"))
    assert outside.bodies(shop.target.broker, "ActiveMQ.DLQ") == [large]
    assert "to the broker's own dead-letter handling: its copy was refused 3 times" in caplog.text


@pytest.fixture(scope="module")
def guarded_classic(module_variant):
    return module_variant(users={"shop": "word"}, rights={"shop.>": EVERY}, max_frame_size=200_000)


@pytest.fixture(scope="module")
def guarded_artemis(module_profile):
    return module_profile("artemis-created", artemis=ARTEMIS)


@pytest.fixture(params=["classic6-stomp", "classic6-openwire", "artemis-openwire"])
def guarded(request, shop_on):
    """A shop whose user has rights under "shop." alone, and so none on pyxams's private queues."""
    if request.param.startswith("artemis"):
        shop = shop_on(Target(request.param, request.getfixturevalue("guarded_artemis")))
        shop.resources["mq"] = shop.target.url.replace("admin:", "shop:")
    else:
        shop = shop_on(Target(request.param, request.getfixturevalue("guarded_classic")))
        shop.resources["mq"] = shop.target.url.replace("//", "//shop:word@")
    shop.policy = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=f"shop.{shop.name}_dead")
    return shop


def application(shop, **options):
    tm = shop.manager()

    @tm.handler("mq", shop.orders, inbox="db", redelivery=shop.policy, prefetch=50, **options)
    def bill(order):
        handle(tm, order.body, shop.invoices)
        if order.body == "forbidden":
            tm.session("mq").send(f"forbidden.{shop.name}", order.body)
        if order.body == "large":
            tm.session("mq").send(shop.invoices, bytes(300_000))

    return tm


def test_an_output_that_would_be_refused_fails_before_the_commit(guarded):
    shop, broker = guarded, guarded.target.broker
    bad = ["forbidden", *["large"] * (broker.kind != "artemis")]
    shop.put("a", *bad, "b")
    with running(application(shop).run):
        wait_for(lambda: count(shop, "stamp is not null") == 2 + len(bad))
    assert (shop.outcome(), sorted(outside.bodies(broker, shop.policy.dead_letter_queue))) == (done("ab"), bad)


def test_an_output_that_is_refused_all_the_same_waits_for_a_person(guarded, caplog):
    shop, broker, good = guarded, guarded.target.broker, numbers(20)
    shop.put(*good[:10], "forbidden", *good[10:])
    with mock.patch.object(Settler, "rehearse"), running(application(shop).run):
        wait_for(lambda: count(shop, "stamp is not null") == 20 and count(shop, "refusal is not null") == 1)
    assert outside.bodies(broker, shop.invoices) == good and "needs a person" in caplog.text
    admin = (
        shop.target.url if broker.kind == "artemis" else shop.target.url.replace("//", "//{}:{}@".format(*broker.admin))
    )
    with consuming(shop, shop.open({"mq": admin})):
        wait_for(lambda: count(shop, "stamp is null") == 0)
    assert shop.outcome() == {"orders": [], "rows": sorted([*good, "forbidden"]), "invoices": ["forbidden"]}
    assert outside.bodies(broker, f"forbidden.{shop.name}") == ["forbidden"]


@PAIRS
def test_a_reply_to_a_requester_that_has_left_is_dropped(shop_on, pair):
    shop = shop_on(pair)
    with pyxams.connect(pair.url) as connection:
        session = connection.session(transacted=False)
        session.send(shop.orders, "one", reply_to=session.temporary_queue())
    tm = shop.manager()

    @tm.handler("mq", shop.orders, inbox="db")
    def answer(order):
        handle(tm, order.body, shop.invoices)
        tm.session("mq").send(order.reply_to, "too late")

    drain(tm)
    assert (shop.outcome(), count(shop, "stamp is null")) == (done(["one"]), 0)
