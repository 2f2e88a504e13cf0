"""The released commit, installed from git, beside today's code."""

import collections
import contextlib
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from tests.manager.shop import ROOT, Shop, SqliteFile
from tests.support import outside
from tests.support.waiting import wait_for

RELEASED = "07c0f50"
WORKER = Path(__file__).with_name("released_worker.py")

pytestmark = [
    pytest.mark.targets("classic6-stomp", "classic6-openwire"),
    pytest.mark.parametrize("mode", ["sqlite-log", "postgresql-log", "last-resource"]),
]


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    """The folder that each version is imported from."""
    if subprocess.run(["git", "cat-file", "-e", RELEASED], cwd=ROOT, capture_output=True).returncode:
        pytest.skip("needs the repository's history: git fetch --unshallow")
    folder = tmp_path_factory.mktemp("released")
    install = ["pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", folder]
    subprocess.run([sys.executable, "-m", *install, f"git+{ROOT.as_uri()}@{RELEASED}"], check=True, timeout=120)
    return {"released": folder, "today": ROOT}


class Fleet:
    def __init__(self, shop, options, homes, report, stack):
        self.shop, self.report, self._homes, self._stack = shop, report, homes, stack
        self._plan = {"name": shop.name, "resources": shop.resources, "options": options, "report": str(report)}
        self._plan |= {"orders": shop.orders, "invoices": shop.invoices}

    def start(self, version, trap=None):
        command = [sys.executable, WORKER, json.dumps({**self._plan, "version": version, "trap": trap})]
        environment = {**os.environ, "PYTHONPATH": str(self._homes[version])}
        worker = self._stack.enter_context(
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        )
        self._stack.callback(worker.kill)
        assert Path(worker.stdout.readline()).parents[1] == self._homes[version]
        return worker

    def trap(self, version, trap, order):
        outside.put(self.shop.target.broker, self.shop.orders, [order], trap=trap)
        worker = self.start(version, trap)
        assert worker.stdout.readline() == "trapped\n"
        return worker

    def finish(self, workers, orders):
        """Gives the rows, which are also the invoices."""
        wait_for(lambda: len(self.shop.rows()) >= orders and not self.shop.in_doubt(), 90)
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.wait(60)
        outcome = self.shop.settled()
        assert (outcome["orders"], outcome["invoices"]) == ([], outcome["rows"])
        assert "needs a person" not in self.report.read_text()
        return outcome["rows"]


@pytest.fixture
def fleet(target, mode, homes, postgresql, unique, tmp_path):
    log = postgresql if mode == "postgresql-log" else SqliteFile(tmp_path / "decisions.log")
    options = {"log": log.url, "last_resource": "db" if mode == "last-resource" else None}
    with contextlib.ExitStack() as stack:
        shop = Shop(unique("shop"), target, postgresql, log, stack)
        yield Fleet(shop, options, homes, tmp_path / "workers.log", stack)


@pytest.mark.parametrize(("dead", "heir"), [("released", "today"), ("today", "released")])
def test_one_version_finishes_what_the_other_left_in_doubt(fleet, dead, heir):
    workers = [fleet.trap(dead, "before commit", "decided"), fleet.trap(dead, "after prepare", "undecided")]
    for worker in workers:
        worker.kill()
        worker.wait()
    assert len(wait_for(fleet.shop.branches)) == 2
    assert fleet.finish([fleet.start(heir)], 2) == [f"decided {dead}", f"undecided {heir}"]


def test_both_versions_work_one_queue_through_kills(fleet):
    workers, chance, orders = {each: fleet.start(each) for each in ("released", "today")}, random.Random(1), 0
    for version in 2 * [*workers]:
        fleet.shop.put(*map(str, range(orders, orders + 60)))
        goal, orders = orders + chance.randrange(10, 30), orders + 60
        wait_for(lambda goal=goal: len(fleet.shop.rows()) >= goal, 90)
        workers[version].kill()
        workers[version] = fleet.start(version)
    billed, versions = zip(*map(str.split, fleet.finish(workers.values(), orders)), strict=True)
    assert collections.Counter(billed) == collections.Counter(map(str, range(orders)))
    assert set(versions) == set(workers)
