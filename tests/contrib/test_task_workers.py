"""Exactly-once tasks on stock workers. PYXAMS_TASKS=full gives the kills and the pools their full size."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from celery import chord
from celery.exceptions import SoftTimeLimitExceeded, TimeLimitExceeded

from pyxams.cli import main
from tests.contrib.celery_kit import ROOT, close_app, running_worker
from tests.contrib.kombu_kit import stored
from tests.contrib.tasks_app import make_app
from tests.support import outside
from tests.support.redis import Redis
from tests.support.waiting import wait_for

FULL = os.environ.get("PYXAMS_TASKS") == "full"
PATIENCE = 60
pytestmark = pytest.mark.timeout(1800 if FULL else 300)


class Firm(contextlib.ExitStack):
    def __init__(self, shop, folder, backend=None):
        super().__init__()
        self.shop, self.folder, self.started = shop, folder, 0
        plan = {"name": shop.name, "resources": shop.resources, "log": shop.log.url, "backend": backend}
        self.environment = os.environ | {"CELERY_TEST_PLAN": json.dumps(plan)}
        self.app = make_app(**plan)
        self.jobs = self.app.jobs
        self.callback(close_app, self.app)

    def worker(self, *arguments):
        self.started += 1
        arguments = ("tests.contrib.tasks_app", "-n", f"w{self.started}@test", *arguments)
        log = self.folder / f"{self.started}.log"
        return self.enter_context(running_worker(*arguments, log=log, cwd=ROOT, env=self.environment))

    def count(self):
        return self.shop.db.query("select count(*) from invoices")[0][0]

    def effects(self):
        wait_for(lambda: not self.shop.in_doubt(), PATIENCE)
        follow_ups = stored(self.shop.target.broker, f"{self.shop.name}.after")
        return self.shop.rows(), sorted(body[0][0] for _, body in follow_ups)

    def stop(self, *workers):
        for worker in workers:
            worker.terminate()
        assert [worker.wait(PATIENCE) for worker in workers] == [0] * len(workers)


def twice(bodies):
    return (sorted(map(str, bodies)),) * 2


@pytest.fixture
def redis(_own_servers):
    return _own_servers(Redis())


def test_canvas_retries_limits_and_deaths_on_a_prefork_worker(make_shop, redis, tmp_path):
    with Firm(make_shop("postgresql_stock", transport="openwire"), tmp_path, redis.url) as firm:
        bill, add, patient, brief = (firm.jobs[name] for name in ("bill", "add", "patient", "brief"))
        worker, began = firm.worker("--concurrency", "3"), time.time()
        chained = (add.s(1, 2, trap="before mq.commit") | add.s(10, trap="after mq.prepare") | add.s(100)).delay()
        corded = chord([add.s(20, trap="after mq.commit"), add.s(30, trap="before the count")])(add.s())
        retried = patient.delay()
        firm.jobs["killer"].delay(fatal := str(tmp_path / "fatal"))
        soft = bill.apply_async(["soft", 30], soft_time_limit=0.5)
        hard = bill.apply_async(["hard", 30], time_limit=1)
        assert (chained.get(PATIENCE), corded.get(PATIENCE)) == (113, 50)
        assert retried.get(PATIENCE) > began + 0.4
        assert (type(soft.get(PATIENCE, propagate=False)), type(hard.get(PATIENCE, propagate=False))) == (
            SoftTimeLimitExceeded,
            TimeLimitExceeded,
        )
        brief.delay().get(PATIENCE)
        wait_for(lambda: not firm.shop.db.query("select from pyxams_tasks where task like '%brief'"))
        wait_for(lambda: "its process died 5 times" in (tmp_path / "1.log").read_text(), PATIENCE)
        assert Path(fatal).read_text() == "." * 6
        retry = ["dead", "retry", firm.shop.target.url, "--queue", firm.shop.name, "--yes"]
        wait_for(lambda: main(retry) == 0 and "killer" in firm.shop.rows())
        assert firm.effects() == twice([3, 13, 113, 20, 30, 50, "try 2", "killer"])
        firm.stop(worker)
        assert stored(firm.shop.target.broker, firm.shop.name) == []


@pytest.mark.parametrize("pool", ["gevent", "solo", *["prefork", "threads"] * FULL])
def test_a_cold_shutdown_leaves_the_running_task_for_the_next_worker(make_shop, tmp_path, pool):
    with Firm(make_shop("postgresql_stock", transport="openwire"), tmp_path) as firm:
        firm.jobs["bill"].delay("once slow", 3)
        worker = firm.worker("--pool", pool, "--concurrency", "1")
        wait_for(lambda: "billing once slow" in (tmp_path / "1.log").read_text())
        worker.send_signal(signal.SIGQUIT)
        worker.wait(PATIENCE)
        firm.worker("--pool", "solo")
        wait_for(firm.count)
        assert firm.effects() == twice(["once slow"])


def test_a_worker_with_no_task_finishes_what_a_dead_one_left(make_shop, tmp_path):
    with Firm(make_shop("sqlite"), tmp_path) as firm:
        firm.jobs["add"].delay(1, trap="before mq.commit")
        assert firm.worker("--pool", "solo").wait(PATIENCE) == -9
        assert (len(stored(firm.shop.target.broker, firm.shop.name)), firm.shop.in_doubt()) == (1, 1)
        firm.worker("--concurrency", "1")
        assert firm.effects() == twice([1])


@pytest.mark.parametrize(
    ("pool", "db", "transport"),
    [
        ("prefork", "sqlite", "stomp"),
        ("threads", "postgresql", "openwire"),
        ("solo", "postgresql_stock", "stomp"),
        ("gevent", "postgresql_stock", "openwire"),
        *[("gevent", "mariadb", "stomp"), ("gevent", "sqlite", "openwire")] * FULL,
    ],
)
def test_each_pool_keeps_its_connections_flat(make_shop, tmp_path, pool, db, transport):
    total, size = 10_000 if FULL else 200, {"prefork": 2, "threads": 4, "solo": 1, "gevent": 20}[pool]
    with Firm(make_shop(db, transport=transport), tmp_path) as firm:
        worker, gauges = firm.worker("--pool", pool, "--concurrency", str(size)), []
        processes = [parent := psutil.Process(worker.pid), *parent.children()]
        for stop in range(step := total // 4, total + 1, step):
            for number in range(stop - step, stop):
                firm.jobs["bill"].delay(number, 0.05 * (number < 2 * size))
            wait_for(lambda stop=stop: firm.count() == stop, PATIENCE + total / 20)
            sockets = sum(len(each.net_connections("tcp")) for each in processes)
            gauges.append((sockets, sum(each.num_threads() for each in processes)))
        print(f"\n{pool}, {db}, {transport}: sockets and threads after each quarter of {total}: {gauges}")
        # A pool may yet fill up, and a leak would have one for each task.
        assert all(last <= first + size + 2 for first, last in zip(gauges[0], gauges[-1], strict=True))
        firm.stop(worker)
        assert firm.effects() == twice(range(total))


@pytest.mark.parametrize(
    ("arguments", "said"),
    [(["worker", "--pool", "eventlet"], "eventlet pool"), (["--broker", "memory://", "worker"], "broker_transport")],
)
def test_a_worker_that_could_not_keep_the_promise_does_not_start(make_shop, tmp_path, arguments, said):
    with Firm(make_shop("sqlite"), tmp_path) as firm:
        firm.jobs["bill"].delay("a")
        command = [sys.executable, "-m", "celery", "-A", "tests.contrib.tasks_app", *arguments]
        environment = firm.environment | ({"CELERY_TEST_TRANSPORT": "memory"} if "--broker" in arguments else {})
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=PATIENCE)
        assert (done.returncode, "UsageError" in done.stderr, said in done.stderr) == (1, True, True)
        assert (len(stored(firm.shop.target.broker, firm.shop.name)), firm.count()) == (1, 0)


@pytest.mark.parametrize(
    ("db", "transport"),
    [("postgresql_stock", "openwire"), *[("postgresql", "stomp"), ("postgresql", "openwire")] * FULL],
)
def test_each_row_and_follow_up_comes_once_through_kills_and_a_restart(make_shop, new_broker, tmp_path, db, transport):
    total, kills = (2000, 50) if FULL else (160, 4)
    chance = random.Random(seed := os.environ.get("SEED") or str(random.randrange(10**6)))
    print("seed", seed)
    with Firm(make_shop(db, transport=transport, broker=(broker := new_broker())), tmp_path) as firm:
        workers, sent = [firm.worker("--concurrency", "2") for _ in range(2)], 0
        faults = ["child", "parent", "child", "all"] * (kills // 4) + ["parent", "child"][: kills % 4] + ["broker"]
        chance.shuffle(faults)
        for turn, fault in enumerate(faults, 1):
            # Tasks come in lots, so that every fault meets some at work.
            before = sent
            for sent in range(before + 1, total * turn // len(faults) + 1):
                firm.jobs["bill"].delay(sent, chance.random() / 50)
            wait_for(lambda before=before: firm.count() > before, 2 * PATIENCE)
            time.sleep(chance.random() / 20)
            victim = workers[place := chance.randrange(2)]
            if fault == "broker":
                broker.kill()
                broker.start()
            elif fault == "child":
                chance.choice(wait_for(lambda victim=victim: living_children(victim))).kill()
            else:
                # A parent's children may go on with their tasks, which another worker now has too.
                os.killpg(victim.pid, signal.SIGKILL) if fault == "all" else victim.kill()
                victim.wait()
                workers[place] = firm.worker("--concurrency", "2")
        wait_for(lambda: firm.count() >= total, 3 * PATIENCE)
        firm.stop(*workers)
        # Whatever is left is a repeat.
        last = firm.worker("--concurrency", "2")
        firm.jobs["bill"].delay(0)
        wait_for(lambda: "0" in firm.shop.rows() and not firm.shop.in_doubt(), PATIENCE)
        firm.stop(last)
        assert firm.effects() == twice(range(total + 1))
        assert outside.bodies(broker, "ActiveMQ.DLQ") == []
        repeats = sum(log.read_text().count("has run before") for log in tmp_path.glob("[0-9]*.log"))
        print(f"\n{db}, {transport}: {total} tasks, {kills} kills and a restart; {repeats} repeats did nothing")


def living_children(worker):
    return [each for each in psutil.Process(worker.pid).children() if each.status() != psutil.STATUS_ZOMBIE]
