"""The application that the manager's tests run: an order becomes a row and an invoice. All checks read from outside."""

import contextlib
import json
import sqlite3
import subprocess
import sys
from pathlib import Path

import psutil

import pyxams
from pyxams.manager.log import xids
from tests.support import outside
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]
COMMITTED = {"orders": [], "rows": ["one"], "invoices": ["one"]}
UNTOUCHED = {"orders": ["one"], "rows": [], "invoices": []}


class SqliteFile:
    """Looks like the database fixtures."""

    def __init__(self, path):
        self.path = path
        self.url = f"sqlite:///{path}"

    def query(self, sql):
        with contextlib.closing(sqlite3.connect(self.path, timeout=20, isolation_level=None)) as connection:
            return connection.execute(sql).fetchall()

    def prepared(self):
        return []


def insert(connection, body):
    connection.cursor().execute(f"insert into invoices values ('{body}')")


def handle(tm, body, invoices):
    insert(tm.connection("db"), body)
    tm.session("mq").send(invoices, body)


class Shop:
    def __init__(self, name, target, db, log, stack):
        self.name, self.target, self.db, self.log = name, target, db, log
        self.orders, self.invoices = f"shop.{name}_orders", f"shop.{name}_invoices"
        self.resources = {"mq": target.url, "db": db.url}
        self._stack = stack
        db.query("create table invoices (body varchar(100))")

    def manager(self, resources=None, **options):
        """Not yet open. `resources` replaces or adds some; None removes one."""
        chosen = {key: value for key, value in {**self.resources, **(resources or {})}.items() if value is not None}
        tm = pyxams.TransactionManager(options.pop("name", self.name), chosen, **{"log": self.log.url, **options})
        self._stack.callback(tm.close)
        return tm

    def open(self, resources=None, **options):
        return self.manager(resources, **options).open()

    def put(self, *bodies):
        outside.put(self.target.broker, self.orders, bodies or ["one"])

    def at_the_vote(self, action, body=None):
        """Have PostgreSQL run `action` while it prepares or commits that row, or else each."""
        only = "" if body is None else f"when (new.body = '{body}')"
        self.db.query(
            f"create function vote() returns trigger language plpgsql as $$ begin {action}; return null; end $$;"
            "create constraint trigger vote after insert on invoices initially deferred for each row "
            f"{only} execute function vote()"
        )

    def work(self, tm):
        """Handle one order in the current transaction."""
        with tm.session("mq").consumer(self.orders) as orders:
            order = orders.receive(timeout=20)
        handle(tm, order.body, self.invoices)
        return order

    def spawn(self, role="once", **plan):
        """Run tests.manager.worker, which see."""
        settings = {"name": self.name, "resources": self.resources, "log": self.log.url}
        plan = {**settings, "role": role, "orders": self.orders, "invoices": self.invoices, **plan}
        command = [sys.executable, "-m", "tests.manager.worker", json.dumps(plan)]
        process = subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def crash(self, trap, **plan):
        process = self.spawn(trap=trap, **plan)
        assert process.wait(60) == -9, process.stdout.read()

    def pause(self, trap, **plan):
        process = self.spawn(trap=trap, signal="SIGSTOP", **plan)
        wait_for(lambda: process.poll() is not None or psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        assert process.poll() is None
        return process

    def rows(self):
        return sorted(body for (body,) in self.db.query("select body from invoices"))

    def branches(self):
        """The broker's prepared and heuristic branches of this shop."""
        with pyxams.connect(self.target.url, name=self.name) as connection:
            listed = connection.xa_session().xa_resource.recover()
        return [xid for xid in listed if xids.is_named(xid, xids.digest(self.name))]

    def in_doubt(self):
        return len(self.db.prepared()) + len(self.branches())

    def outcome(self):
        """Empties the queues, so ask once."""
        broker = self.target.broker
        return {
            "orders": sorted(outside.bodies(broker, self.orders)),
            "rows": self.rows(),
            "invoices": sorted(outside.bodies(broker, self.invoices)),
        }

    def settled(self):
        wait_for(lambda: not self.in_doubt())
        return self.outcome()

    def records(self):
        """The rows that the log and any last resource keep for transactions."""
        found = self.log.query("select state from pyxams_records")
        with contextlib.suppress(Exception):
            found = [*found, *self.db.query("select state from pyxams_records")]
        return [state for (state,) in found]

    def config(self, folder):
        lines = [f"name = '{self.name}'", f"log = '{self.log.url}'", "[resources]"]
        path = folder / "pyxams.toml"
        path.write_text("\n".join([*lines, *(f"{key} = '{url}'" for key, url in self.resources.items())]))
        return path


def actions(findings):
    return sorted((finding.resource or "", finding.action) for finding in findings)
