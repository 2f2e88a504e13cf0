"""`kill -9` loses no unsynced write, so the order of syncs is read from traces of the client and of both servers."""

import contextlib
import json
import math
import re
import shutil
import subprocess
import sys
import time

import pytest

import pyxams
from pyxams.databases.postgresql import gid
from pyxams.testing import Broker
from tests.crash import strace
from tests.manager.shop import COMMITTED, ROOT, Shop, SqliteFile
from tests.support.brokers import Target, quick_options_for
from tests.support.postgresql import PostgreSQL

pytestmark = pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")

SERVER_SYNC = 0.02
KAHADB, WAL = r"kahadb/db-\d+\.log$", r"/pg_wal/"
# A record of KahaDB's journal begins with its size, a 1, and the kind of command.
KAHADB_PREPARE, KAHADB_COMMIT = rb"\0\0\0[^\0]\x01\x03", rb"\0\0\0[^\0]\x01\x04"
# The resource, and the log that decides; with no log named, the resource decides.
DECIDERS = {
    "sqlite log": ("postgresql", "sqlite"),
    "postgresql log": ("postgresql", "postgresql"),
    "sqlite last": ("sqlite", None),
    "postgresql last": ("postgresql", None),
}


class TracedPostgreSQL(PostgreSQL):
    def _command(self):
        # As some sites set it. A decision must be synced all the same.
        lazy = ["--synchronous_commit=off", "--wal_writer_delay=10s"]
        return [*strace.command(self.folder / "trace", SERVER_SYNC), *super()._command(), *lazy]


class TracedBroker(Broker):
    def _make_command(self):
        return [*strace.command(self.data / "trace", SERVER_SYNC), *super()._make_command()]


@pytest.fixture(scope="module")
def servers():
    with contextlib.closing(TracedPostgreSQL(10)) as server, TracedBroker(**quick_options_for("classic6")) as broker:
        server.start()
        with server.database("shop") as database:
            yield broker, database


@pytest.fixture
def late_syncs(servers, stack, tmp_path, unique):
    """Runs one transaction, and names each sync that had not returned before a step that depends on it."""
    broker, database = servers

    def run(transport, decider, *, client_sync=0.0, without=None):
        kind, log_kind = DECIDERS[decider]
        database.query("drop schema public cascade; create schema public")
        db = database if kind == "postgresql" else SqliteFile(tmp_path / "shop.db")
        log = database if log_kind == "postgresql" else SqliteFile(tmp_path / "decisions.log")
        shop = Shop(unique("shop"), Target(f"classic6-{transport}", broker), db, log, stack)
        shop.put()
        options = {"log": log.url, **({} if log_kind else {"last_resource": "db"})}
        plan = {"name": shop.name, "resources": shop.resources, "options": options, "without": without}
        plan |= {"orders": shop.orders, "invoices": shop.invoices}
        since = time.time()
        worker = [sys.executable, "-m", "tests.crash.traced", json.dumps(plan)]
        # Reading its output to the end also waits for strace.
        tracing = strace.command(tmp_path / "trace", client_sync)
        subprocess.run([*tracing, *worker], cwd=ROOT, check=True, timeout=120, stdout=subprocess.PIPE)
        traces = [strace.Trace(each / "trace", since) for each in (tmp_path, broker.data, database.server.folder)]
        assert shop.outcome() == COMMITTED
        return [name for name, synced, needed in dependencies(transport, decider, *traces) if not synced < needed]

    return run


def dependencies(transport, decider, client, broker, postgresql):
    """For each sync: its name, when it returned, and when the first step that depends on it began."""

    def mark(text):
        return client.find("^/dev/null$", text.encode())

    def xid_of(resource):
        return pyxams.Xid.parse(mark(f"after {resource}.prepare").data.split()[-1].decode())

    xid, voted = xid_of("mq"), mark("after mq.prepare").began
    transaction = xid.gtrid.hex().encode()
    if transport == "stomp":
        yield "journal", client.synced(client.find(r"\.journal-wal$", transaction)), voted
        vote = broker.find(KAHADB, KAHADB_COMMIT, after=broker.find(KAHADB, transaction).began)
    else:
        vote = broker.find(KAHADB, KAHADB_PREPARE + b".{0,40}" + re.escape(xid.gtrid))
    yield "broker's vote", broker.synced(vote), voted
    votes = [voted]
    if decider.endswith("log"):
        # Either half, since the end of a page may part them.
        name = gid(xid_of("db")).encode()
        prepared = postgresql.find(WAL, re.escape(name[:30]) + b"|" + re.escape(name[30:]))
        votes.append(mark("after db.prepare").began)
        yield "database's vote", postgresql.synced(prepared), votes[-1]

    if decider.startswith("postgresql"):
        decision = postgresql.find(WAL, transaction)
        decided = postgresql.synced(decision)
    else:
        decision = client.find(r"(decisions\.log-wal|shop\.db)$", transaction)
        decided = client.synced(decision)
    if decider == "sqlite last":
        # Outside WAL mode, SQLite commits by deleting its rollback journal.
        removal = client.find(r"shop\.db-journal$", name="unlink", after=decided)
        decided = client.synced(removal, decision.path.rpartition("/")[0])
    yield "votes", max(votes), decision.began if decision else math.inf
    yield "decision", decided, mark(r"before (mq|db)\.commit|returned").began

    # A decision is dropped once its branches have confirmed, so their commits must be durable by then.
    commit = broker.find(KAHADB, KAHADB_COMMIT, after=mark("before mq.commit").began)
    yield "broker's commit", broker.synced(commit), mark("after mq.commit").began
    if transport == "stomp":
        completing = client.find(r"\.journal-wal$", b"completing")
        yield "journal's ending", client.synced(completing), commit.began if commit else -math.inf
    if decider.endswith("log"):
        commit = postgresql.find(WAL, after=mark("before db.commit").began)
        yield "database's commit", postgresql.synced(commit), mark("after db.commit").began


@pytest.mark.parametrize("decider", DECIDERS)
@pytest.mark.parametrize("transport", ["stomp", "openwire"])
def test_no_vote_and_no_phase_two_comes_before_its_sync_has_returned(late_syncs, transport, decider):
    assert late_syncs(transport, decider) == []


def test_the_order_holds_when_the_clients_disk_is_the_slower(late_syncs):
    assert late_syncs("stomp", "sqlite log", client_sync=4 * SERVER_SYNC) == []


@pytest.mark.parametrize(
    ("without", "decider", "late"),
    [
        ("journal", "postgresql log", ["journal", "journal's ending"]),
        ("sqlite", "sqlite log", ["decision"]),
        ("sqlite", "sqlite last", ["decision"]),
        ("postgresql", "postgresql last", ["decision"]),
    ],
)
def test_the_check_catches_a_sync_that_is_removed(late_syncs, without, decider, late):
    assert late_syncs("stomp", decider, without=without) == late
