"""An application of exactly-once tasks, for stock workers to run."""

import json
import logging
import os
import signal
import time

from celery import Celery

import pyxams
from pyxams.contrib.celery import ExactlyOnceTask
from tests.manager.shop import insert
from tests.manager.worker import set_trap


def make_app(name, resources, log, backend=None):
    app = Celery(name, broker=resources["mq"], backend=backend, set_as_current=False)
    app.conf.update(
        broker_transport=os.environ.get("CELERY_TEST_TRANSPORT", "pyxams.contrib.kombu:Transport"),
        task_default_queue=name,
        control_exchange=name,
    )
    tm = pyxams.TransactionManager(name, resources, log=log)
    task = app.task(base=ExactlyOnceTask, manager=tm, bind=True, shared=False, lazy=False)

    def record(body):
        insert(tm.connection("db"), body)
        # No worker reads this queue, so a test can count.
        app.send_task("follow_up", [str(body)], queue=f"{name}.after", ignore_result=True)

    @task
    def bill(self, body, pause=0):
        record(body)
        logging.getLogger(__name__).warning("billing %s", body)
        time.sleep(0 if body == "once slow" and self.request.delivery_info["redelivered"] else pause)
        return body

    @task
    def add(self, first, second=0, trap=None):
        total = sum(first) if isinstance(first, list) else first + second
        record(total)
        if trap == "before the count" and not self.request.delivery_info["redelivered"]:
            self.backend.on_chord_part_return = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        elif trap and not self.request.delivery_info["redelivered"]:
            set_trap(trap, signal.SIGKILL)
        return total

    @task
    def patient(self):
        record(f"try {self.request.retries}")
        if self.request.retries < 2:
            self.retry(countdown=0.2)
        return time.time()

    @task
    def killer(self, path):
        record("killer")
        with open(path, "ab", buffering=0) as deaths:
            if deaths.tell() < 6:
                deaths.write(b".")
                os.kill(os.getpid(), signal.SIGKILL)

    @app.task(base=ExactlyOnceTask, manager=tm, shared=False, lazy=False, keep=1)
    def brief():
        pass

    app.jobs = {each.name.rpartition(".")[2]: each for each in (bill, add, patient, killer, brief)}
    return app


if plan := os.environ.get("CELERY_TEST_PLAN"):
    app = make_app(**json.loads(plan))
