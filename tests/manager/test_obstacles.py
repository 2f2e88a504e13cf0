"""Recovery says "wait" only where waiting helps."""

import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import COMMITTED, actions
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


def only(findings, resource):
    (finding,) = [each for each in findings if each.resource == resource]
    return finding


def test_another_logins_branch_needs_a_person_and_a_common_role_cures_that(make_shop, unique):
    shop, role = make_shop(), unique("app")
    shop.put("one", "two")
    shop.db.query(f"create role {role}; grant all on invoices to {role}")
    for number in "12":
        shop.db.query(f"create role {role}_{number} login in role {role}")
    first, second = (shop.db.url.replace("postgres@", f"{role}_{number}@") for number in "12")
    shop.crash("after log.decide", resources={**shop.resources, "db": first})
    finding = only(shop.manager({"db": second}).recover(), "db")
    assert finding.action == "person" and "options=-c%20role%3DNAME" in finding.reason
    assert only(shop.manager({"db": first}).recover(), "db").done
    shop.crash("after log.decide", resources={**shop.resources, "db": f"{first}?options=-c%20role%3D{role}"})
    assert only(shop.manager({"db": f"{second}?options=-c%20role%3D{role}"}).recover(), "db").done
    assert shop.rows() == ["one", "two"]


def test_mysql_names_the_right_to_list_branches(make_shop, unique):
    shop, user = make_shop("mysql"), unique("u")
    shop.put()
    for sql in (f"create user {user}", f"grant all on {shop.db.name}.* to {user}"):
        shop.db.query(sql)
    shop.resources["db"] = shop.db.url.replace("root@", f"{user}@")
    shop.crash("after log.decide")
    finding = only(shop.manager().recover(), "db")
    assert finding.action == "person" and "XA_RECOVER_ADMIN" in finding.reason
    shop.db.query(f"grant XA_RECOVER_ADMIN on *.* to {user}")
    shop.manager().recover()
    assert shop.outcome() == COMMITTED


@pytest.mark.parametrize("db", ["postgresql", "mariadb", "mysql"])
def test_a_server_that_turns_us_away_needs_a_person_and_one_that_is_down_does_not(make_shop, db):
    shop = make_shop(db)
    wrong = ["sql_mode=nonsense", "init_command=nonsense", "collation=nonsense"]
    if db == "postgresql":
        wrong = ["require_auth=scram-sha-256", "service=nonsense", "options=-cnonsense%3D1", "sslmode=nonsense"]
    for url in (
        shop.db.url.replace("@", "x:wrong@"),
        f"{shop.db.url}_missing",
        *(f"{shop.db.url}?{each}" for each in wrong),
    ):
        assert (url, actions(shop.manager({"db": url}).recover())) == (url, [("db", "person")])
    with Proxy(shop.db.server.port) as proxy:
        proxy.refuse()
        assert actions(shop.manager({"db": proxy.url_for(shop.db.url)}).recover()) == [("db", "wait")]


def test_a_broker_that_turns_us_away_needs_a_person(new_variant, log):
    everything = {right: ["ann"] for right in ("read", "write", "admin")}
    broker = new_variant(users={"ann": "pw"}, rights={"/topic/ActiveMQ.Advisory.>": everything})
    for url in (broker.stomp_url, broker.openwire_url):
        for password in ("pw", "wrong"):
            tm = pyxams.TransactionManager("t", {"mq": {"url": url, "user": "ann", "password": password}}, log=log.url)
            assert actions(tm.recover()) == [("mq", "person")]


def test_a_log_that_may_not_be_read_needs_a_person(make_shop, unique):
    shop, user = make_shop(log="postgresql"), unique("user")
    shop.open().close()
    shop.log.query(f"create role {user} login")
    findings = shop.manager(log=shop.log.url.replace("postgres@", f"{user}@")).recover()
    assert {each.action for each in findings} == {"person"} and "Give this user the right" in findings[0].reason


@pytest.mark.parametrize(("error", "action"), [(UnicodeError("bad byte"), "person"), (TimeoutError(), "wait")])
def test_an_answer_that_cannot_be_read_needs_a_person(log, error, action):
    resource = Scripted()

    def recover(flags):
        raise error

    resource.recover = recover
    assert actions(pyxams.TransactionManager("t", {"x": resource}, log=log.url).recover()) == [("x", action)]


def test_a_live_worker_that_is_refused_phase_two_says_so_and_finishes_once_it_is_let(make_shop, unique, caplog):
    shop, user = make_shop(), unique("user")
    shop.put()
    shop.db.query(f"create role {user} login; grant all on invoices to {user}")
    tm = shop.open({"db": shop.db.url.replace("postgres@", f"{user}@")})
    sessions = f"pg_stat_activity where usename = '{user}'"
    lock_out = f"alter role {user} nologin; commit; select pg_terminate_backend(pid, 5000) from {sessions}"
    with tm.transaction() as transaction:
        shop.work(tm)
        transaction.enlist(Scripted(prepare=lambda: shop.db.query(lock_out)))
    wait_for(lambda: "needs a person: db: branch" in caplog.text)
    assert "person" in {each.action for each in tm.recover() if each.xid}
    shop.db.query(f"alter role {user} login")
    assert shop.settled() == COMMITTED
    wait_for(lambda: tm.recover() == [])


def test_a_paused_worker_does_not_hold_its_prepared_branch_for_ever(make_shop):
    shop = make_shop("mariadb", transport="openwire")
    shop.put()
    shop.resources["db"] += "?init_command=set idle_transaction_timeout = 600"
    shop.pause("after log.decide", options={"timeout": 3, "lease": 1})
    shop.open()
    assert shop.settled() == COMMITTED
