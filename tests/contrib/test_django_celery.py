# ruff: noqa: F811
"""Celery's tasks in Django's transactions, and the other way round."""

import functools
import io

import pytest
from celery.contrib.django.task import DjangoTask
from django.conf import settings
from django.core.management import call_command
from django.db import IntegrityError, connection, transaction

import pyxams
from pyxams.contrib.celery import _table
from pyxams.contrib.django import atomic, manager
from tests.contrib.celery_kit import close_app, running_worker
from tests.contrib.deliveries import Office, follow_up
from tests.contrib.django_kit import NOTHING, Invoice, bill, both, example_project, on_both, on_postgresql, shop  # noqa: F401
from tests.contrib.kombu_kit import stored
from tests.manager.shop import ROOT
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@pytest.fixture
def office(shop):
    office = Office(shop)
    office.later = office.app.task(name="later", base=DjangoTask, shared=False, lazy=False)(follow_up)
    yield office
    close_app(office.app)


def sent(office):
    return [arguments[0] for _, arguments, *_ in office.sent()]


@on_both
def test_a_hook_that_only_sends_a_task_is_part_of_the_transaction(office):
    later, seen = office.later, []
    with pytest.raises(ZeroDivisionError), atomic():
        later.delay_on_commit("dropped")
        raise ZeroDivisionError
    with atomic():
        transaction.on_commit(lambda: seen.extend(sent(office)))
        later.delay_on_commit("a")
        with atomic():
            later.apply_async_on_commit(["b"], countdown=5)
        with pytest.raises(ZeroDivisionError), transaction.atomic():
            later.delay_on_commit("undone")
            raise ZeroDivisionError
        transaction.on_commit(functools.partial(later.delay, "c"))
        transaction.on_commit(later.s("d").delay)
        office.task(lambda self, _: None).delay_on_commit("e")
        transaction.on_commit(functools.partial(later.delay, "robust"), robust=True)
        transaction.on_commit(lambda: later.delay("hidden"))
        assert sent(office) == []
    assert (seen, sent(office)) == (list("abcde"), ["robust", "hidden"])


def test_if_that_task_cannot_be_sent_the_rows_roll_back(office):
    with pytest.raises(pyxams.CannotCommitError, match="JSON"), atomic():
        bill("a")
        office.later.delay_on_commit(object())
    with Proxy(office.shop.target.broker.stomp_port) as proxy:
        proxy.refuse()
        far = Office(office.shop)
        far.app.conf.broker_url = proxy.url_for(office.shop.target.url)
        with pytest.raises(pyxams.CannotCommitError, match="cannot reach|lost"), atomic():
            bill("b")
            transaction.on_commit(far.follow_up.delay)
    assert office.shop.settled() == NOTHING


@pytest.mark.parametrize("setting", ["eager", "another transport", "no resource"])
def test_one_that_cannot_join_is_sent_after_the_commit(office, setting, caplog):
    app, committed = office.app, []
    if setting == "eager":
        app.conf.task_always_eager = True
    elif setting == "another transport":
        app.conf.update(broker_url="memory://", broker_transport="memory")
    else:
        settings.PYXAMS = {**settings.PYXAMS, "RESOURCES": {}}
    office.later.apply_async = lambda *_: committed.append(office.shop.rows())
    with atomic():
        Invoice.objects.create(body="a")
        office.later.delay_on_commit("a")
    assert (committed, "a crash would lose it" in caplog.text) == ([["a"]], setting == "no resource")


def bill_later(order):
    bill(order.body)
    transaction.on_commit(lambda: bill_later.seen.extend(sent(bill_later.office)))
    bill_later.office.later.delay_on_commit(order.body)
    transaction.on_commit(manager().stop)


@pytest.mark.parametrize("inbox", [False, True])
def test_so_it_is_in_a_handler(office, inbox):
    bill_later.office, bill_later.seen = office, []
    office.shop.put()
    call_command("pyxams_consume", office.shop.orders, f"{__name__}.bill_later", inbox=inbox, stdout=io.StringIO())
    assert (bill_later.seen, office.shop.settled()) == (["one"], both("one"))


@on_both
def test_an_exactly_once_task_runs_in_atomic(office):
    heard = []

    @office.task
    def work(self, body):
        bill(body)
        office.later.delay_on_commit(body)
        transaction.on_commit(lambda: heard.append(body) or 1 / 0)
        if body == "twice":
            bill(body)
        transaction.set_rollback(body == "undone")
        return body

    for _ in range(2):
        assert office.deliver(work, "a", id="a") == ("SUCCESS", "a")
        assert type(office.deliver(work, "twice", id="twice")[1]) is IntegrityError
        assert type(office.deliver(work, "undone", id="undone")[1]) is pyxams.CannotCommitError
    assert (heard, sent(office), office.shop.settled()) == (["a"], ["a"], both("a"))
    assert office.outcomes() == ["done", "failed", "failed"]


@on_postgresql
def test_a_deadlock_in_a_nested_block_is_not_the_tasks_failure(office):
    @office.task
    def work(self):
        with transaction.atomic():
            connection.cursor().execute("do $$ begin raise deadlock_detected; end $$")

    state, reject = office.deliver(work)
    assert (state, reject.requeue, office.outcomes()) == ("REJECTED", True, [])


@on_both
def test_the_migration_makes_the_table_that_a_worker_would(shop):
    kind = "sqlite" if shop.db.url.startswith("sqlite") else "postgresql"
    look = {
        "sqlite": "select sql from sqlite_master where tbl_name = 'pyxams_tasks' order by name",
        "postgresql": "select column_name, data_type, is_nullable, collation_name from information_schema.columns "
        "where table_name = 'pyxams_tasks' union select indexdef, '', '', '' from pg_indexes "
        "where tablename = 'pyxams_tasks' order by 1",
    }[kind]
    migrated = shop.db.query(look), shop.db.query("select * from pyxams_tasks")
    for sql in ("drop table pyxams_tasks", *_table.KINDS[kind].definition):
        shop.db.query(sql)
    assert migrated == (shop.db.query(look), shop.db.query("select * from pyxams_tasks"))


def test_the_example_keeps_its_task_through_a_kill_and_a_stock_worker_runs_it(make_shop, programs):
    shop = make_shop("postgresql_stock", transport="openwire")
    example_project(shop, programs)
    kill = "transaction.on_commit(lambda: os.kill(os.getpid(), 9))"
    script = (
        f"import os; from django.db import transaction; from shop.tasks import *\nwith atomic(): {kill}; place('a')"
    )
    programs.example("django_shop/manage.py", "shell", "-v0", "-c", script, status=-9)
    [(head, _)] = stored(shop.target.broker, shop.name)
    again = f"from shop.tasks import *; [invoice.apply_async(['a'], task_id={head['headers']['id']!r}) for _ in 'ab']"
    programs.example("django_shop/manage.py", "shell", "-v0", "-c", again)
    place = {"cwd": ROOT / "examples" / "django_shop", "env": programs.environment | {"PYTHONDONTWRITEBYTECODE": "1"}}
    with running_worker("shop.tasks", "--concurrency", "2", log=(log := programs.folder / "log"), **place):
        wait_for(lambda: log.read_text().count("succeeded") == 2)
    assert shop.settled() == {"orders": [], "rows": ["a"], "invoices": ["invoice for a"]}
