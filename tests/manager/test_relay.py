"""`make relay` runs this at full size."""

import contextlib
import os
import random
import types

import pytest

from tests.manager.relay import relay
from tests.manager.shop import Shop, SqliteFile
from tests.support.brokers import Target
from tests.support.databases import Database

FULL = os.environ.get("PYXAMS_RELAY") == "full"
SIZE = (5000, 25) if FULL else (400, 4)
pytestmark = pytest.mark.timeout(1800 if FULL else 300)
modes = pytest.mark.parametrize("last", [None, "db"], ids=["two-phase", "last-resource"])


def check(shop, orders, kills, **options):
    seed = int(os.environ.get("SEED") or (random.randrange(10**6) if FULL else 1))
    print(f"\n{os.environ['PYTEST_CURRENT_TEST']}: {orders} orders, {kills} kills, SEED={seed}")
    faults, under_load = relay(shop, orders=orders, kills=kills, seed=seed, **options)
    print(f"{faults}; {under_load} kills fell while orders were left")
    assert faults == {"lost": 0, "repeated": 0, "in doubt": 0}


@pytest.mark.parametrize("transport", ["stomp", "openwire"] if FULL else ["stomp"])
def test_killed_workers_lose_and_repeat_nothing(make_shop, transport):
    check(make_shop("postgresql", "postgresql", transport), *((20_000, 100) if FULL else (400, 4)))


@modes
def test_nor_do_they_behind_pgbouncer(make_shop, new_pgbouncer, last):
    shop = make_shop(transport="openwire")
    # Fewer sessions than workers, so that each changes hands all the time.
    shop.resources["db"] = new_pgbouncer(shop.db, default_pool_size=3).url
    shop.log = types.SimpleNamespace(url=shop.resources["db"])
    check(shop, *SIZE, options={"last_resource": last})


@modes
@pytest.mark.parametrize("log", ["postgresql", "sqlite"] if FULL else ["postgresql"])
def test_nor_across_a_promotion(new_postgresql, classic6, unique, tmp_path, last, log):
    primary = new_postgresql()
    primary.query("alter role postgres set synchronous_commit = off")
    standby = new_postgresql(copy_of=primary, standby=True)
    primary.wait_for_standbys()
    both = f"postgresql://postgres@127.0.0.1:{primary.port},127.0.0.1:{standby.port}/postgres"
    decisions = SqliteFile(tmp_path / "log") if log == "sqlite" else types.SimpleNamespace(url=both)

    def fail_over():
        primary.kill()
        standby.promote()
        shop.db = Database(standby, "postgres")

    with contextlib.ExitStack() as stack:
        shop = Shop(
            unique("shop"), Target("classic6-openwire", classic6), Database(primary, "postgres"), decisions, stack
        )
        shop.resources["db"] = both
        check(shop, *(SIZE if FULL else (2000, 2)), halfway=fail_over, options={"last_resource": last})


def test_nor_on_mysql(make_shop):
    check(make_shop("mysql", transport="openwire"), *SIZE)
