"""An exception that lands anywhere in begin, commit or rollback, as Ctrl-C or a task's time limit does."""

import contextlib
import itertools
import logging
import os
import sys
import threading

import pytest

import pyxams
from tests.manager.scripted import Scripted
from tests.manager.shop import handle
from tests.support.waiting import wait_for

# One that lands in a finalizer is only printed.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
STRIDE = 1 if os.environ.get("PYXAMS_INTERRUPTS") == "all" else 7


class TimeLimitError(Exception):
    """As Celery's soft limit is, unlike Ctrl-C."""


kinds = pytest.mark.parametrize("kind", [KeyboardInterrupt, TimeLimitError])


class Interrupter:
    """Raises at one of the points where Python runs signal handlers: as a function begins, or a built-in returns."""

    def __init__(self, kind, point):
        self.kind, self.left, self.where = kind, point, None

    def __call__(self, frame, event, argument):
        if event in ("call", "c_return") and frame.f_code.co_filename != __file__ and not self.where:
            self.left -= 1
            if self.left < 0:
                self.where = f"{event} {frame.f_code.co_qualname}:{frame.f_lineno}"
                raise self.kind


def each_point(kind, attempt, stride=1):
    """`attempt(interrupter)` sets it as the profiler around what is to be interrupted."""
    for point in itertools.count(0, stride):
        interrupter = Interrupter(kind, point)
        try:
            attempt(interrupter)
        except (kind, pyxams.Error):
            assert interrupter.where
        except ZeroDivisionError:
            pass
        finally:
            sys.setprofile(None)
        if not interrupter.where:
            assert point > 20
            return
        yield interrupter.where


@pytest.fixture(autouse=True)
def _quiet():
    # The logging module has locks of its own, which an interrupt can leave taken.
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


@pytest.fixture
def held_locks(monkeypatch):
    """Lists where the reentrant locks that this thread holds were made. It would never notice them, and others hang."""
    made, make = [], threading.RLock

    def noting():
        made.append((lock := make(), sys._getframe(1).f_code.co_qualname))
        return lock

    monkeypatch.setattr(threading, "RLock", noting)
    return lambda: [maker for lock, maker in list(made) if lock._is_owned()]


@kinds
@pytest.mark.parametrize("ending", ["commit", "rollback"])
@pytest.mark.parametrize("style", ["block", "by hand"])
def test_at_every_point_the_branches_agree_and_the_status_is_true(tm, log, kind, ending, style):
    tried = []

    def work(interrupter):
        sys.setprofile(None)
        pair = Scripted(), Scripted()
        for resource in pair:
            tm.current().enlist(resource)
        tried.append((tm.current(), pair))
        sys.setprofile(interrupter)

    def attempt(interrupter):
        # An unknown outcome makes the next begin join the log again, whose many points would hide those of commit.
        tm._runtime.log.incarnation()
        sys.setprofile(interrupter)
        if style == "block":
            with tm.transaction():
                work(interrupter)
                if ending == "rollback":
                    raise ZeroDivisionError
        else:
            tm.begin()
            work(interrupter)
            getattr(tm, ending)()

    for where in each_point(kind, attempt):
        if where.startswith(f"call TransactionManager.{ending}:"):
            # Before its first line, so the call was not made.
            tm.rollback()
        assert tm.current() is None, where
    for transaction, (first, second) in tried:
        wait_for(lambda: first.outcomes and second.outcomes and not (first.prepared or second.prepared))  # noqa: B023
        assert first.outcomes[0] == second.outcomes[0]
        assert transaction.status in (first.outcomes[0], "unknown")
    wait_for(lambda: not log.query("select * from pyxams_records") and not tm._runtime.active)


@kinds
@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_at_every_point_of_a_child_its_parent_stays_usable_or_is_doomed(make_shop, kind, ending):
    shop = make_shop("sqlite")
    tm, expected = shop.open(), []
    numbers = itertools.count()

    def attempt(interrupter):
        name, child = str(next(numbers)), None
        with tm.transaction() as top:
            handle(tm, f"parent {name}", shop.invoices)
            with contextlib.suppress(kind, ZeroDivisionError, pyxams.Error):
                try:
                    sys.setprofile(interrupter)
                    with tm.transaction(nested=True) as child:
                        sys.setprofile(None)
                        handle(tm, f"child {name}", shop.invoices)
                        sys.setprofile(interrupter)
                        if ending == "rollback":
                            raise ZeroDivisionError
                finally:
                    sys.setprofile(None)
            assert tm.current() is top, interrupter.where
        expected.extend([f"parent {name}", *[f"child {name}"] * (child is not None and child.status == "committed")])

    assert list(each_point(kind, attempt))
    assert shop.settled()["invoices"] == shop.rows() == sorted(expected)


@kinds
@pytest.mark.parametrize(
    ("db", "transport", "ending"),
    [
        ("postgresql", "openwire", "commit"),
        ("postgresql", "stomp", "commit"),
        ("sqlite", "openwire", "commit"),
        ("mariadb", "openwire", "commit"),
        ("postgresql", "openwire", "rollback"),
        ("sqlite", "stomp", "rollback"),
    ],
)
def test_on_real_servers_each_order_takes_effect_once_and_the_thread_goes_on(
    make_shop, held_locks, kind, db, transport, ending
):
    shop = make_shop(db, transport=transport)
    orders = [str(number) for number in range(2400 // STRIDE)]
    shop.put(*orders)
    again = pyxams.RedeliveryPolicy(max_redeliveries=None, delay=0)
    # With one connection, a leak shows at once.
    tm = shop.open({"db": {"url": shop.db.url, "pool_size": 1, "pool_timeout": 10}})
    inbox, tried, numbers = tm.session("mq").consumer(shop.orders, prefetch=2, redelivery=again), {}, itertools.count()

    interrupters = {}

    def work():
        name = f"{inbox.receive(20).body}/{next(numbers)}"
        tried[name] = tm.current()
        handle(tm, name, shop.invoices)

    def attempt(interrupter):
        with tm.transaction() as transaction:
            interrupters[transaction.id] = interrupter
            work()
            sys.setprofile(interrupter)
            if ending == "rollback":
                raise ZeroDivisionError

    for where in each_point(kind, attempt, STRIDE):
        assert held_locks() == [], where
        try:
            with tm.transaction():
                work()
        except Exception as error:
            raise AssertionError(f"the next transaction failed after an interrupt at {where}") from error
    try:
        wait_for(lambda: not shop.in_doubt() and not tm._runtime.active)
    except AssertionError as error:
        stuck = [each.where for id, each in interrupters.items() if id in tm._runtime.active]
        raise AssertionError(f"unfinished after {stuck}: {[*map(str, tm.recover(dry_run=True))]}") from error
    # While the consumer is open, so that an input which it has lost track of is missed.
    left = []
    with tm.transaction():
        while len(left) + len(shop.rows()) < len(orders) and (order := inbox.receive(10)):
            left += [order.body, *(each.body for each in iter(lambda: inbox.receive(0.2), None))]
    tm.close()
    outcome = shop.outcome()
    assert outcome["invoices"] == outcome["rows"] and not outcome["orders"]
    assert sorted([*left, *(name.split("/")[0] for name in outcome["rows"])]) == sorted(orders)
    for name, transaction in tried.items():
        assert transaction.status in ("unknown", "committed" if name in outcome["rows"] else "rolled-back")


@kinds
def test_at_every_point_of_joining_the_log_again_the_next_transaction_commits(tm, kind):
    def attempt(interrupter):
        tm._runtime.log.incarnation().retired = True
        sys.setprofile(interrupter)
        with tm.transaction():
            sys.setprofile(None)

    for where in each_point(kind, attempt, STRIDE):
        with tm.transaction() as transaction:
            for resource in (pair := (Scripted(), Scripted())):
                transaction.enlist(resource)
        assert [each.outcomes for each in pair] == [["committed"]] * 2, where
