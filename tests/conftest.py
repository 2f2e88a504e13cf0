"""Real servers for every test. Each starts when first used, and is shared by the tests of one worker."""

import contextlib
import os
import signal
import uuid

import pytest

from pyxams.testing import Broker
from tests.support.brokers import TARGETS, SharedBrokers, Target, options_for, quick_options_for, start_as
from tests.support.clients import connect, name, spawn  # noqa: F401
from tests.support.java import JavaPeer
from tests.support.mariadb import MariaDB
from tests.support.mysql import MySQL
from tests.support.pgbouncer import PgBouncer
from tests.support.postgresql import PostgreSQL
from tests.support.profiles import Profile
from tests.support.variants import SharedStore, Variant

_TARGET_FIXTURES = {"target": "", "stomp_target": "-stomp", "openwire_target": "-openwire"}


def pytest_configure(config):
    config.addinivalue_line("markers", "targets(*ids): run only on these pairs of broker and transport")
    # It would replace the pinned broker.
    os.environ.pop("ACTIVEMQ_HOME", None)
    # A shell's background job ignores SIGINT, and the processes that tests interrupt would inherit that.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_generate_tests(metafunc):
    chosen = TARGETS
    for marker in metafunc.definition.iter_markers("targets"):
        if unknown := set(marker.args) - set(TARGETS):
            raise ValueError(f"unknown targets {sorted(unknown)}; choose from {TARGETS}")
        chosen = [each for each in chosen if each in marker.args]
    for fixture, suffix in _TARGET_FIXTURES.items():
        if fixture in metafunc.fixturenames and not _is_parametrised(metafunc, fixture):
            names = [each for each in chosen if each.endswith(suffix)]
            if not names:
                raise ValueError(f"the targets marker leaves no {fixture} for {metafunc.definition.nodeid}")
            metafunc.parametrize(fixture, names, indirect=True)


def _is_parametrised(metafunc, fixture):
    for marker in metafunc.definition.iter_markers("parametrize"):
        names = marker.args[0] if marker.args else marker.kwargs["argnames"]
        if fixture in (names.replace(" ", "").split(",") if isinstance(names, str) else names):
            return True
    return False


def _fail_skip_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_skip_in_ci((yield))


@pytest.fixture(scope="session", autouse=True)
def _state_homes(tmp_path_factory):
    """Fixtures wider than one test stay out of the user's state folder too."""
    folder = tmp_path_factory.mktemp("state")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(folder))
        yield folder


@pytest.fixture(autouse=True)
def state_home(_state_homes, monkeypatch):
    """This test's own XDG_STATE_HOME, where journals go by default."""
    folder = _state_homes / uuid.uuid4().hex
    folder.mkdir()
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    return folder


@pytest.fixture(scope="session")
def unique():
    """Makes names that serve as a queue, a connection's name or an SQL table."""
    return lambda prefix="name": f"{prefix}_{uuid.uuid4().hex[:12]}"


@pytest.fixture
def queue(unique):
    return unique("queue")


@pytest.fixture(scope="session")
def shared_brokers():
    with contextlib.closing(SharedBrokers()) as brokers:
        yield brokers


@pytest.fixture(autouse=True)
def _revive_brokers(request, shared_brokers):
    for flavour in ("classic6", "classic5", "artemis"):
        if flavour in request.fixturenames:
            shared_brokers.running(flavour)


@pytest.fixture(scope="session")
def classic6(shared_brokers):
    return shared_brokers.running("classic6")


@pytest.fixture(scope="session")
def classic5(shared_brokers):
    return shared_brokers.running("classic5")


@pytest.fixture(scope="session")
def artemis(shared_brokers):
    return shared_brokers.running("artemis")


@pytest.fixture(params=["classic6", "classic5"])
def classic(request, shared_brokers):
    return shared_brokers.running(request.param)


def _target(request, shared_brokers):
    return Target(request.param, shared_brokers.running(request.param.split("-")[0]))


target = pytest.fixture(_target, name="target")
stomp_target = pytest.fixture(_target, name="stomp_target")
openwire_target = pytest.fixture(_target, name="openwire_target")


@pytest.fixture
def new_broker():
    """Starts brokers that are this test's alone: `new_broker("classic6", **options)`."""
    with contextlib.ExitStack() as stack:

        def start(flavour="classic6", **options):
            broker = Broker(**{**quick_options_for(flavour), **options})
            stack.callback(broker.close)
            return start_as(flavour, broker)

        yield start


@contextlib.contextmanager
def _variants(tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def make(flavour="classic6", *, start=True, **changes):
            broker = Variant(tmp_path_factory.mktemp("variant"), **options_for(flavour), **changes)
            stack.callback(broker.close)
            return start_as(flavour, broker) if start else broker

        yield make


@pytest.fixture
def new_variant(tmp_path_factory):
    """Starts Classic with the changes that `Variant` lists: `new_variant(tls=True, users={...})`."""
    with _variants(tmp_path_factory) as make:
        yield make


@pytest.fixture(scope="module")
def module_variant(tmp_path_factory):
    """As `new_variant`, for a fixture that the tests of one module share."""
    with _variants(tmp_path_factory) as make:
        yield make


@pytest.fixture(scope="module")
def module_profile(tmp_path_factory):
    """Starts a `Profile` that the tests of one module share: `module_profile("classic-managed", idle=500)`."""
    with contextlib.ExitStack() as stack:
        yield lambda name, **options: stack.enter_context(Profile(name, tmp_path_factory.mktemp("profile"), **options))


@pytest.fixture
def shared_store(new_variant, tmp_path):
    return SharedStore(*(new_variant(store=tmp_path / "kahadb", start=False) for _ in range(2)))


@pytest.fixture(scope="session")
def java_peer():
    with contextlib.closing(JavaPeer()) as peer:
        yield peer


def _serve(server):
    with contextlib.closing(server):
        server.start()
        yield server


@pytest.fixture(scope="session")
def postgresql_server():
    yield from _serve(PostgreSQL(max_prepared_transactions=1200))


@pytest.fixture(scope="session")
def postgresql_stock_server():
    yield from _serve(PostgreSQL(max_prepared_transactions=0))


@pytest.fixture(scope="session")
def mariadb_server():
    yield from _serve(MariaDB())


@pytest.fixture(scope="session")
def mysql_server():
    yield from _serve(MySQL())


@pytest.fixture(scope="session")
def postgresql_newest_server():
    yield from _serve(PostgreSQL(max_prepared_transactions=50, newest=True))


@pytest.fixture
def _own_servers():
    with contextlib.ExitStack() as stack:

        def start(server):
            stack.callback(server.close)
            server.start()
            return server

        yield start


@pytest.fixture
def new_postgresql(_own_servers):
    """Starts servers that are this test's alone: `new_postgresql(copy_of=primary, standby=True)`."""
    return lambda slots=50, **options: _own_servers(PostgreSQL(slots, **options))


@pytest.fixture
def new_pgbouncer(_own_servers):
    """Starts a pooler before a database: `new_pgbouncer(postgresql, default_pool_size=1)`."""
    return lambda database, **settings: _own_servers(PgBouncer(database, **settings))


@pytest.fixture
def postgresql(postgresql_server, unique):
    """An empty database that can prepare."""
    with postgresql_server.database(unique("test")) as database:
        yield database


@pytest.fixture
def postgresql_stock(postgresql_stock_server, unique):
    """An empty database on PostgreSQL as it is installed, which cannot prepare."""
    with postgresql_stock_server.database(unique("test")) as database:
        yield database


@pytest.fixture
def mariadb(mariadb_server, unique):
    with mariadb_server.database(unique("test")) as database:
        yield database


@pytest.fixture
def mysql(mysql_server, unique):
    with mysql_server.database(unique("test")) as database:
        yield database


@pytest.fixture
def postgresql_newest(postgresql_newest_server, unique):
    with postgresql_newest_server.database(unique("test")) as database:
        yield database
