import contextlib
import os

import pytest

from pyxams.testing import Broker
from tests.manager.shop import Shop, SqliteFile
from tests.support.brokers import Target, quick_options_for, start_as
from tests.support.postgresql import PostgreSQL
from tests.support.profiles import Profile


@contextlib.contextmanager
def broker_as(profile, request, **options):
    """A new broker on a file of broker/, or with no profile, Classic as `pyxams broker` starts it."""
    with contextlib.ExitStack() as stack:
        if not profile:
            yield start_as("classic6", stack.enter_context(contextlib.closing(Broker(**quick_options_for("classic6")))))
            return
        # Not the shop's server, which the tests kill.
        server = request.getfixturevalue("postgresql_stock_server") if profile == "classic-jdbc" else None
        database = server and stack.enter_context(server.database(request.getfixturevalue("unique")("broker")))
        # Longer than a branch stays in doubt, and short enough for the queues of earlier tests to go.
        folder = request.getfixturevalue("tmp_path_factory").mktemp("profile")
        yield stack.enter_context(Profile(profile, folder, database=database, idle=20_000, **options))


@pytest.fixture(scope="package")
def own_broker(request):
    """Not the shared one, which restarts more slowly with every queue that other tests leave."""
    with broker_as(os.environ.get("PYXAMS_PROFILE"), request) as broker:
        yield broker


@pytest.fixture(scope="package")
def own_database():
    """One database for all, since after a crash PostgreSQL syncs the files of every one."""
    with contextlib.closing(PostgreSQL(max_prepared_transactions=100)) as server:
        server.start()
        with server.database("shop") as database:
            yield database


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def open_shop(own_broker, own_database, stack, tmp_path, unique):
    """The log is "sqlite", or "postgresql" for the shop's own database."""

    def make(transport, log, broker=own_broker):
        broker.start()
        own_database.server.revive()
        own_database.server._roll_back_leftovers(own_database)
        own_database.query("drop schema public cascade; create schema public")
        decisions = SqliteFile(tmp_path / "decisions.log") if log == "sqlite" else own_database
        return Shop(unique("shop"), Target(f"{broker.kind}-{transport}", broker), own_database, decisions, stack)

    return make
