# ruff: noqa: F811
import contextlib
import importlib
import io
import subprocess
import threading

import django
import pytest
from django.conf import settings
from django.core import checks
from django.core.management import CommandError, call_command
from django.db import IntegrityError, connection, transaction

import pyxams
from pyxams.contrib.django import atomic, manager
from pyxams.manager.log import attempts, ledger, lineage
from tests.contrib.django_kit import (  # noqa: F401
    NOTHING,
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
from tests.contrib.programs import documented
from tests.manager.shop import ROOT
from tests.support import outside
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for


@on_both
def test_rows_and_messages_commit_or_roll_back_together(shop):
    heard = []

    @atomic
    def fail():
        bill("dropped")
        transaction.on_commit(lambda: heard.append("dropped"))
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    with atomic():
        bill("told to roll back")
        transaction.set_rollback(True)
    with atomic() as current:
        bill("kept")
        transaction.on_commit(lambda: heard.append(shop.rows()))
        current.after_completion(lambda _: Invoice.objects.create(body="on its own"))
        assert shop.rows() == []
    assert heard == [["kept", "on its own"]]
    assert connection.get_autocommit() and not connection.in_atomic_block and not connection.execute_wrappers
    assert shop.settled() == {**both("kept"), "rows": ["kept", "on its own"]}
    wait_for(lambda: not shop.db.query("select * from pyxams_records"))


@on_both
def test_nested_blocks_of_every_kind_undo_their_messages_and_hooks(shop):
    heard = []
    kinds = {"ours": atomic, "django's": transaction.atomic, "child": lambda: manager().transaction(nested=True)}
    with atomic():
        for name, block in kinds.items():
            with block():
                bill(name)
                transaction.on_commit(lambda name=name: heard.append(name))
                with pytest.raises(IntegrityError), block():
                    transaction.on_commit(lambda: heard.append("dropped"))
                    bill("dropped")
                    bill(name)
        savepoint = transaction.savepoint()
        bill("by hand")
        transaction.savepoint_rollback(savepoint)
        assert Invoice.objects.get_or_create(body="ours")[1] is False
    assert heard == list(kinds)
    assert shop.settled() == both(*kinds)


@on_both
def test_a_swallowed_error_rolls_back_everything_and_says_so(shop):
    with pytest.raises(pyxams.CannotCommitError, match="(?i)unique"), atomic():
        bill("twice")
        with pytest.raises(IntegrityError):
            bill("twice")
    with pytest.raises(pyxams.CannotCommitError, match="rollback-only"), atomic():
        bill("marked")
        manager().set_rollback_only()
    with pytest.raises(pyxams.TransactionStateError, match="early"), atomic():
        bill("early")
        connection.cursor().execute("COMMIT")
    assert shop.settled() == NOTHING


@on_both
def test_a_deferred_constraint_that_fails_at_commit_takes_back_the_prepared_message(shop):
    shop.db.query("create table lines (body varchar(100) references invoices (body) deferrable initially deferred)")
    heard = []
    with pytest.raises(pyxams.CannotCommitError, match="(?i)foreign key"), atomic():
        bill("dropped")
        transaction.on_commit(lambda: heard.append("dropped"))
        connection.cursor().execute("insert into lines values ('missing')")
    with atomic():
        bill("next")
    assert (shop.settled(), heard) == (both("next"), [])


@on_both
def test_no_write_escapes_after_a_timeout_or_a_closed_connection(shop):
    with pytest.raises(pyxams.CannotCommitError, match="RBTIMEOUT"), atomic(timeout=0.3) as current:
        bill("late")
        wait_for(lambda: all(each.inspector.doom for each in current._managed.branches if each.inspector))
        with pytest.raises((pyxams.Error, django.db.Error)):
            Invoice.objects.create(body="later")
    with pytest.raises(pyxams.CannotCommitError), atomic():
        bill("closed")
        connection.close()
    with atomic():
        bill("next")
    assert shop.settled() == both("next")


@on_postgresql
@pytest.mark.parametrize(("when", "expected"), [("answered", both("cut", "next")), ("before", both("next"))])
def test_a_lost_commit_is_found_out_from_the_marker(shop, when, expected):
    heard = []
    with Proxy(shop.db.server.port) as proxy:
        use_database({**database_settings(shop.db), "PORT": proxy.port, "OPTIONS": {"sslmode": "disable"}})
        rule = proxy.cut(lambda chunk: b"INSERT INTO public.pyxams_records" in chunk, when)
        with contextlib.nullcontext() if when == "answered" else pytest.raises(pyxams.CannotCommitError), atomic():
            bill("cut")
            transaction.on_commit(lambda: heard.append("cut"))
        assert rule.fired.is_set()
        with atomic():
            bill("next")
        assert [*heard, "next"] == expected["rows"]
        assert shop.settled() == expected
        manager().close()


@on_postgresql
def test_djangos_connection_keeps_its_options_and_is_replaced_when_it_has_died(shop):
    use_database({**database_settings(shop.db), "OPTIONS": {"isolation_level": 4, "application_name": "a b&c"}})
    for body in ("first", "second"):
        with atomic(), connection.cursor() as cursor:
            cursor.execute("select current_setting('transaction_isolation'), pg_backend_pid()")
            isolation, process = cursor.fetchone()
            bill(body)
        assert isolation == "serializable"
        shop.db.query(f"select pg_terminate_backend({process}, 5000)")
    assert shop.settled() == both("first", "second")


def test_it_must_be_outermost_and_a_hooks_error_reaches_the_caller(shop):
    with transaction.atomic(), pytest.raises(pyxams.TransactionStateError, match="outermost"), atomic():
        pass
    with pytest.raises(pyxams.UsageError):
        atomic("default")
    with pytest.raises(ZeroDivisionError), atomic():
        bill("kept")
        transaction.on_commit(lambda: 1 / 0)
    assert shop.settled() == both("kept")


def test_inside_the_managers_own_transaction_it_lasts_until_that_ends(shop):
    for body, end in (("dropped", manager().rollback), ("kept", manager().commit)):
        manager().begin()
        with atomic():
            bill(body)
        assert shop.rows() == []
        end()
    assert shop.settled() == both("kept")


@on_both
def test_threads_share_one_decorated_function(shop):
    work = atomic(bill)

    def run(number):
        for each in range(5):
            work(f"{number}.{each}")
        connection.close()

    threads = [threading.Thread(target=run, args=[number]) for number in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert shop.settled() == both(*(f"{number}.{each}" for number in range(3) for each in range(5)))


def fail_once(order):
    bill(order.body)
    if not order.redelivered:
        raise ZeroDivisionError
    transaction.on_commit(manager().stop)


async def never_runs(order):
    pass


def test_the_consume_command_rolls_back_a_failed_handler_and_refuses_bad_ones(shop):
    shop.put()
    for handler in ("missing.handler", f"{__name__}.never_runs"):
        with pytest.raises(CommandError, match=handler) as raised:
            call_command("pyxams_consume", shop.orders, handler)
        assert raised.value.returncode == 2
    call_command("pyxams_consume", shop.orders, f"{__name__}.fail_once", stdout=io.StringIO())
    assert shop.settled() == both("one")


def bill_with_a_savepoint(order):
    with contextlib.suppress(ZeroDivisionError), transaction.atomic():
        bill("undone")
        raise ZeroDivisionError
    bill(order.body)
    transaction.on_commit(manager().stop)


@on_both
def test_the_consume_command_commits_by_the_inbox(shop):
    shop.put()
    call_command("pyxams_consume", shop.orders, f"{__name__}.bill_with_a_savepoint", inbox=True, stdout=io.StringIO())
    assert (shop.outcome(), shop.db.query("select outcome from pyxams_inbox")) == (both("one"), [("done",)])


def bill_and_follow_up(order):
    bill(order.body)
    transaction.on_commit(lambda: order.body == "9" and manager().stop())
    transaction.on_commit(lambda: bill_and_follow_up.look())


@pytest.mark.parametrize("inbox", [False, True])
def test_a_busy_workers_on_commit_hook_finds_its_messages_sent(shop, inbox, monkeypatch):
    bodies, seen = [str(number) for number in range(10)], []
    shop.put(*bodies)
    # Nothing else sends them while the hook runs.
    monkeypatch.setattr("pyxams.manager.inbox.settler.LINGER", 60)
    monkeypatch.setattr("pyxams.client.resource.BrokerResource.commit_early", lambda *_: None)
    monkeypatch.setattr("pyxams.manager.workers.worker.Worker.catch_up", lambda _: None)
    bill_and_follow_up.look = lambda: seen.append(outside.bodies(shop.target.broker, shop.invoices))
    call_command("pyxams_consume", shop.orders, f"{__name__}.bill_and_follow_up", inbox=inbox, stdout=io.StringIO())
    assert seen == [[each] for each in bodies]


def bills_and_then_defers(order):
    bill(order.body)
    return never_runs(order)


def test_a_coroutine_behind_a_plain_function_commits_nothing(shop):
    shop.put()
    with pytest.raises(CommandError, match="awaitable") as raised:
        call_command("pyxams_consume", shop.orders, f"{__name__}.bills_and_then_defers", stdout=io.StringIO())
    with pytest.raises(pyxams.UsageError, match="awaitable"):
        atomic(bills_and_then_defers)(pyxams.Message(body="two", destination=pyxams.Queue("q")))
    assert (raised.value.returncode, shop.settled()) == (2, {**NOTHING, "orders": ["one"]})


def test_the_migration_makes_the_tables_that_the_manager_would(shop):
    migration = importlib.import_module("pyxams.contrib.django.migrations.0001_initial")
    assert (migration.TABLES, shop.db.query("select version from pyxams_ledger")) == (
        ledger._TABLES,
        [(ledger.VERSION,)],
    )


@on_both
def test_so_does_the_one_for_the_logs_history(shop):
    migration = importlib.import_module("pyxams.contrib.django.migrations.0002_history")
    assert (migration.TABLE, shop.db.query("select * from pyxams_history")) == (lineage.TABLE, [])


@on_both
def test_so_does_the_one_for_suspect_messages(shop):
    migration = importlib.import_module("pyxams.contrib.django.migrations.0003_attempts")
    assert (migration.TABLE, shop.db.query("select * from pyxams_attempts")) == (attempts.TABLE, [])


def test_wrong_settings_fail_the_check_by_name(shop):
    right = settings.PYXAMS
    assert checks.run_checks() == []
    for wrong, named in (
        (None, "must be a dict"),
        ({"NAME": "a"}, "RESOURCES"),
        ({**right, "TIMEOUTS": 1}, "TIMEOUTS"),
        ({**right, "DATABASE": "other"}, "no 'other'"),
        ({**right, "RESOURCES": {"mq": "amqp://ann:secret@localhost"}}, "stomp://"),
    ):
        settings.PYXAMS = wrong
        (error,) = checks.run_checks()
        assert named in error.msg and "secret" not in error.msg
    settings.PYXAMS = right
    use_database({"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"})
    assert "TEST['NAME']" in checks.run_checks()[0].msg


@pytest.mark.parametrize(("db", "transport"), [("sqlite", "stomp"), ("postgresql_stock", "openwire")])
def test_the_example_has_its_effect_once_through_kills_on_both_sides_of_the_marker(make_shop, programs, db, transport):
    shop = make_shop(db, transport=transport)
    example_project(shop, programs)
    shop.put()
    consume = ["django_shop/manage.py", "pyxams_consume", shop.orders, "shop.billing.invoice"]
    programs.example(*consume, trap="after mq.prepare")
    assert (len(shop.branches()), shop.rows()) == (1, [])
    assert programs.example("django_shop/manage.py", "pyxams_recover", "--dry-run").startswith("would roll back: mq")
    programs.example(*consume, trap="before mq.commit")
    assert (len(shop.branches()), shop.rows()) == (1, ["one"])
    assert programs.example("django_shop/manage.py", "pyxams_recover").startswith("committed: mq")
    assert shop.settled() == {"orders": [], "rows": ["one"], "invoices": ["invoice for one"]}


def test_the_manual_runs_and_the_worker_stops_on_sigterm(make_shop, programs):
    shop = make_shop("sqlite", transport="openwire")
    example_project(shop, programs)
    given, usage = documented("django.md", shop)
    start = f"""
import sys, django.conf
sys.path.insert(0, {str(ROOT / "examples" / "django_shop")!r})
from shop.settings import DATABASES
django.conf.settings.configure(DATABASES=DATABASES, INSTALLED_APPS=INSTALLED_APPS, PYXAMS=PYXAMS)
django.setup()
"""
    programs.source(given + start + usage)
    shop.put()
    command = programs.command("django_shop/manage.py", "pyxams_consume", shop.orders, "shop.billing.invoice")
    with subprocess.Popen(command, cwd=programs.folder, env=programs.environment) as worker:
        try:
            wait_for(lambda: len(shop.rows()) == 2)
            worker.terminate()
            assert worker.wait(30) == 0
        finally:
            worker.kill()
    assert shop.settled() == {"orders": [], "rows": ["kept", "one"], "invoices": ["invoice for one", "kept"]}
