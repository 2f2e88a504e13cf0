"""One timed and checked run of a stock prefork worker, on ActiveMQ or on Redis."""

import contextlib
import itertools
import json
import os
import signal
import time
import uuid

import psutil

from benchmarks.celery_app import PLAN, make_app
from benchmarks.child import ROOT
from benchmarks.runner import Run
from benchmarks.stage import Stage, bodies, compare
from benchmarks.table import Contender
from tests.contrib.celery_kit import running_worker
from tests.support import outside

CHILDREN = 2
_LEAD = 100


def run(stage: Stage, who: Contender, count: int) -> Run:
    """From the first send to the end of the last task. With a backlog, the worker is paused while they are sent."""
    stage.choose(artemis=False)
    name, on_redis = f"bench_{uuid.uuid4().hex[:8]}", who.transport == "redis"
    url = stage.redis.url if on_redis else stage.url(who.transport)
    plan = [name, url, stage.database_url(delayed=False) if who.database else None, str(stage.folder)]
    app, task = make_app(*plan)
    stage.load(0, 0, database=who.database)
    texts = list(bodies(0, 0, count + (lead := min(count, _LEAD))))
    place = {"cwd": ROOT, "env": os.environ | {PLAN: json.dumps(plan)}, "log": stage.folder / f"{name}.out"}
    with (
        contextlib.closing(app),
        running_worker("benchmarks.celery_app", "--concurrency", str(CHILDREN), quiet=True, **place) as worker,
        app.connection_for_write() as connection,
        open(stage.folder / f"{name}.marks") as file,
    ):
        marks: list[str] = []

        def await_marks(wanted: int) -> None:
            deadline = time.monotonic() + 60 + count / 10
            while len(marks) < wanted and time.monotonic() < deadline:
                time.sleep(0.02)
                marks.extend(file.readlines())

        producer = app.amqp.Producer(connection, auto_declare=False)
        for text in texts[:lead]:
            task.apply_async([text], producer=producer)
        await_marks(lead)
        processes = [psutil.Process(), parent := psutil.Process(worker.pid), *parent.children()]
        if who.backlog:
            worker.send_signal(signal.SIGSTOP)
        began, cpu = time.monotonic(), _cpu(processes)
        for text in texts[lead:]:
            task.apply_async([text], producer=producer)
        if who.backlog:
            began, cpu = time.monotonic(), _cpu(processes)
            worker.send_signal(signal.SIGCONT)
        await_marks(len(texts))
        cpu = _cpu(processes) - cpu
        worker.terminate()
        worker.wait(60)
        marks.extend(file.readlines())
    compare("tasks", (each[:10] for each in marks), (text[:10] for text in texts))
    if who.database:
        compare("rows", (body for (body,) in stage.database.query("select body from invoices")), texts)
        after = f"{name}.after"
        with stage.redis.client() if on_redis else contextlib.nullcontext() as redis:
            sent = redis.llen(after) if on_redis else len(outside.drain(stage.broker, after))
        compare("follow-ups", range(sent), range(len(texts)))
    if on_redis:
        with stage.redis.client() as redis:
            redis.flushall()
    ends = sorted(float(each.split()[1]) for each in marks)[lead:]
    cycles = [end - start for start, end in itertools.pairwise([began, *ends])]
    return Run(messages=count, seconds=sum(cycles), cycles=cycles, cpu=cpu, switches=0, compiling=0.0)


def _cpu(processes: list[psutil.Process]) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in processes)
