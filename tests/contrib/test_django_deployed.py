# ruff: noqa: F811
"""The worker command, logins and checks, under settings that people run."""

import contextlib
import io
import re
import subprocess
import threading
import urllib.request

import psutil
import pytest
from celery import Celery, _state
from django import db
from django.conf import settings
from django.core import checks
from django.core.cache import cache
from django.core.management import CommandError, call_command
from django.db import connection, connections

import pyxams
from pyxams.contrib.django import atomic, manager
from pyxams.contrib.django._checks import check
from tests.contrib.django_kit import (  # noqa: F401
    Invoice,
    bill,
    both,
    database_settings,
    example_project,
    on_both,
    on_postgresql,
    shop,
    use_database,
)
from tests.contrib.token_backend import base as token_backend
from tests.support import outside
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


def handler(message):
    return handler.now(message)


@contextlib.contextmanager
def consuming(shop, function, source=None, **options):
    handler.now = function
    arguments = ("pyxams_consume", source or shop.orders, f"{__name__}.handler")
    worker = threading.Thread(target=call_command, args=arguments, kwargs={"verbosity": 0, **options})
    worker.start()
    try:
        yield
    finally:
        wait_for(lambda: manager().stop() or not worker.is_alive())


def backend_of(alias):
    with connections[alias].cursor() as cursor:
        return cursor.execute("select pg_backend_pid()").fetchone()[0]


@on_postgresql
@pytest.mark.parametrize(("age", "checked"), [(0, False), (None, True), (None, False)])
def test_each_alias_is_kept_or_replaced_as_round_a_request(shop, age, checked, monkeypatch):
    for alias in ("default", "other"):
        use_database({**database_settings(shop.db), "CONN_MAX_AGE": age, "CONN_HEALTH_CHECKS": checked}, alias)
    monkeypatch.setattr(settings, "DEBUG", True)
    seen, closed = [], []

    def work(order):
        monkeypatch.setattr(type(cache._connections["default"]), "close", lambda _: closed.append(order.body))
        logged = len(connections["other"].queries)
        seen.append((backend_of("default"), backend_of("other"), logged))
        bill(order.body)

    with consuming(shop, work):
        shop.put("a", "b")
        wait_for(lambda: len(closed) == 2)
        ours = f"from pg_stat_activity where pid in {seen[-1][:2]}"
        if age == 0:
            wait_for(lambda: not shop.db.query(f"select {ours}"))
        shop.db.query(f"select pg_terminate_backend(pid, 5000) {ours}")
        shop.put("c")
        wait_for(lambda: len(shop.rows()) == 3)
    assert [first == second for first, second in zip(*seen[:2], strict=True)] == [age is None, age is None, True]
    assert shop.settled() == both("a", "b", "c")


@on_both
def test_close_old_connections_does_no_harm(shop):
    def work(order):
        db.close_old_connections()
        bill(order.body)
        db.close_old_connections()
        bill(f"{order.body} again")

    shop.put("a", "b")
    with consuming(shop, work, batch_size=2):
        wait_for(lambda: len(shop.rows()) == 4)
    with atomic():
        work(pyxams.Message(body="c", destination=pyxams.Queue("q")))
    db.close_old_connections()
    assert connection.connection is None
    assert shop.settled() == both("a", "a again", "b", "b again", "c", "c again")


@on_postgresql
def test_failures_are_judged_as_in_any_worker(shop, unique):
    policy = pyxams.RedeliveryPolicy(max_redeliveries=0, dead_letter_queue=(dead := unique("dead")))
    settings.PYXAMS = {**settings.PYXAMS, "RESOURCES": {"mq": {"url": shop.target.url, "redelivery": policy}}}
    runs = []

    def work(order):
        bill(order.body)
        runs.append(order.body)
        if order.body == "rejected":
            raise pyxams.Reject("no")
        if runs.count(order.body) > 2:
            return
        if order.body == "later":
            raise pyxams.Retry(after=0.05)
        connection.cursor().execute(f"do $$ begin raise sqlstate '{order.body}'; end $$")

    # A deadlock, a serialization failure, a server that is read-only or full; and a division by zero.
    kept = ["40P01", "40001", "25006", "53100", "later"]
    shop.put("rejected", "22012", *kept)
    with consuming(shop, work):
        wait_for(lambda: len(shop.rows()) == len(kept))
    assert (shop.settled(), outside.bodies(shop.target.broker, dead)) == (both(*kept), ["rejected", "22012"])


def test_a_list_handler_and_wrong_options(shop):
    shop.put("a", "b", "c")
    with consuming(shop, lambda orders: [bill(each.body) for each in orders], as_list=True, batch_size=3, prefetch=9):
        wait_for(lambda: len(shop.rows()) == 3)
    for wrong in (["--exclusive", "--concurrency=2"], ["--durable=d"], ["--http=nowhere"], ["--processes=2"]):
        with pytest.raises(CommandError) as raised:
            call_command("pyxams_consume", shop.orders, f"{__name__}.handler", *wrong, stdout=io.StringIO())
        assert raised.value.returncode == 2
    assert shop.settled() == both("a", "b", "c")


@on_postgresql
def test_it_waits_for_a_database_that_is_down_at_its_start(shop):
    with Proxy(shop.db.server.port) as proxy:
        proxy.refuse()
        use_database({**database_settings(shop.db), "PORT": proxy.port})
        shop.put()
        with consuming(shop, lambda order: bill(order.body)):
            threading.Timer(0.3, proxy.accept).start()
            wait_for(shop.rows)
        manager().close()
    assert shop.settled() == both("one")


def test_the_command_keeps_processes_running_and_answers_for_them(make_shop, programs):
    shop = make_shop("sqlite", transport="openwire")
    example_project(shop, programs)
    consume = ["django_shop/manage.py", "pyxams_consume", shop.orders]
    programs.example(*consume, "shop.billing.missing", "--processes=2", status=2)
    command = programs.command(*consume, "shop.billing.invoice", "--processes=2", "--http=127.0.0.1:0", "--grace=5s")
    with subprocess.Popen(command, cwd=programs.folder, env=programs.environment, stderr=subprocess.PIPE) as parent:
        try:
            port = re.search(rb"port (\d+)", parent.stderr.readline())[1].decode()
            shop.put("a")
            wait_for(shop.rows)
            first = psutil.Process(parent.pid).children()
            for child in first:
                child.kill()
            shop.put("b")
            wait_for(lambda: len(shop.rows()) == 2)
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=30) as answer:
                assert (len(first), b"restarts_total 2" in answer.read()) == (2, True)
        finally:
            parent.terminate()
        assert parent.wait(30) == 0
    assert shop.settled() == {"orders": [], "rows": ["a", "b"], "invoices": ["invoice for a", "invoice for b"]}


@pytest.mark.parametrize("method", ["get_connection_params", "get_new_connection"])
def test_a_backend_that_makes_its_own_password(shop, new_postgresql, method, monkeypatch):
    server, tokens = new_postgresql(0), ["first"]
    server.query("create role app login superuser password 'first'")
    rules = server.folder / "data" / "pg_hba.conf"
    rules.write_text(f"host all app 127.0.0.1/32 scram-sha-256\n{rules.read_text()}")
    server.query("select pg_reload_conf()")
    server.query("create table invoices (body text)")
    given = {"ENGINE": "tests.contrib.token_backend", "NAME": "postgres", "HOST": "127.0.0.1", "PORT": server.port}
    login = {"LOGIN": lambda: {"password": tokens[-1]}}
    if method == "get_new_connection":
        login, stock = {"LOGIN": dict}, token_backend.DatabaseWrapper.get_new_connection
        late = lambda self, parameters: stock(self, parameters | {"password": tokens[-1]})  # noqa: E731
        monkeypatch.setattr(token_backend.DatabaseWrapper, method, late)
    use_database({**given, **login, "USER": "app"})
    with atomic():
        bill("a")
    manager().close()
    tokens.append("second")
    server.query("alter role app password 'second'")
    connection.close()
    with atomic():
        bill("b")
    assert (manager().recover(), outside.bodies(shop.target.broker, shop.invoices)) == ([], ["a", "b"])
    manager().close()


class Router:
    def db_for_write(self, model, **_):
        return "other"


def warnings(**options):
    return {each.id[-4:]: each.msg for each in check(**options)}


def test_the_check_names_each_setting_that_leaves_something_uncovered(shop, monkeypatch):
    assert check in checks.registry.registry.registered_checks
    sound = database_settings(shop.db)
    use_database({**sound, "OPTIONS": {"init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF"}})
    assert warnings() == {}
    use_database({**sound, "ATOMIC_REQUESTS": True, "OPTIONS": {"init_command": "pragma journal_mode = MEMORY"}})
    monkeypatch.setattr("django.apps.apps.get_models", lambda: [Invoice])
    monkeypatch.setattr(db.router, "routers", [Router()])
    found = warnings()
    assert list(found) == ["W001", "W002", "W003"]
    assert all(word in str(found) for word in ("ATOMIC_REQUESTS", "init_command", "DATABASE_ROUTERS", "shop.Invoice"))


@pytest.mark.parametrize(
    ("conf", "said"),
    [
        ({}, None),
        ({"broker_url": "amqp://ann:secret@localhost", "broker_transport": None}, "does not use the pyxams transport"),
        ({"broker_url": "sqs://", "broker_transport": None}, "does not use the pyxams transport"),
        ({"broker_url": "stomp://ann:secret@elsewhere"}, "PYXAMS['RESOURCES']"),
        ({"broker_url": "stomp://elsewhere", "broker_transport_options": {"resource": "mq"}}, None),
    ],
)
def test_it_names_a_celery_broker_that_cannot_join(shop, monkeypatch, conf, said):
    app = Celery(set_as_current=False)
    app.conf.update({"broker_url": shop.target.url, "broker_transport": "pyxams.contrib.kombu:Transport"} | conf)
    monkeypatch.setattr(_state._tls, "current_app", app)
    found = warnings()
    assert (said in found["W004"] and "secret" not in found["W004"]) if said else found == {}


@on_postgresql
def test_it_names_a_server_that_does_not_sync(shop):
    assert warnings(databases=["default"]) == {}
    shop.db.server.configure("fsync", "off")
    try:
        connection.close()
        assert (warnings(), list(warnings(databases=["default"]))) == ({}, ["W005"])
    finally:
        shop.db.server.configure("fsync", "on")


USERS_TESTS = """
import contextlib
from django.conf import settings
from django.db import IntegrityError, connection, transaction
from django.test import TestCase
import pyxams
from pyxams.contrib.django import atomic, manager
from shop.models import Invoice
from shop.tasks import invoice, place

def bill(body, **fields):
    Invoice.objects.create(body=body, **fields)
    manager().session("mq").send(settings.INVOICES_QUEUE, body)

class Tests(TestCase):
    def has(self, *bodies):
        self.assertEqual(sorted(Invoice.objects.values_list("body", flat=True)), sorted(bodies))

    def test_blocks(self):
        heard = []
        with self.captureOnCommitCallbacks(execute=True):
            with atomic():
                bill("kept", pk=1000)
                transaction.on_commit(lambda: heard.append("kept"))
                for block in (atomic, transaction.atomic, lambda: manager().transaction(nested=True)):
                    with self.assertRaises(IntegrityError), block():
                        bill("undone")
                        transaction.on_commit(lambda: heard.append("undone"))
                        bill("twice", pk=1000)
                with atomic():
                    bill("nested")
            with self.assertRaises(KeyError), atomic():
                bill("failed")
                transaction.on_commit(lambda: heard.append("failed"))
                raise KeyError
            with atomic():
                bill("told")
                transaction.set_rollback(True)
            with self.assertRaises(pyxams.CannotCommitError), atomic():
                bill("swallowed")
                with contextlib.suppress(Exception):
                    connection.cursor().execute("select * from missing")
        self.assertEqual(heard, ["kept"])
        self.has("kept", "nested")

    def test_it_must_still_be_outermost(self):
        with transaction.atomic(), self.assertRaises(pyxams.TransactionStateError), atomic():
            pass

    def test_tasks(self):
        self.has()
        invoice("called")
        invoice.apply(["applied"]).get()
        place("placed")
        self.has("called", "applied")
"""


@pytest.mark.parametrize("db", ["sqlite", "postgresql_stock"])
def test_a_users_test_case_can_run_code_that_uses_atomic(make_shop, programs, db):
    shop = make_shop(db)
    example_project(shop, programs)
    (programs.folder / "test_mine.py").write_text(USERS_TESTS)
    programs.example("django_shop/manage.py", "test", "--noinput")
    sent = ["invoice for applied", "invoice for called", "kept", "nested"]
    assert shop.outcome() == {"orders": [], "rows": [], "invoices": sent}
    assert len(outside.bodies(shop.target.broker, shop.name)) == 1
