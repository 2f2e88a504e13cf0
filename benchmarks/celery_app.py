"""The same Celery application for either broker. Each task appends its number and the time to a file."""

import functools
import json
import os
import time
from typing import Any

import psycopg
from celery import Celery

import pyxams
from pyxams.contrib.celery import ExactlyOnceTask

PLAN = "PYXAMS_BENCH_CELERY"
_INSERT = "insert into invoices values (%s, %s)"


def make_app(name: str, url: str, database: str | None, folder: str) -> tuple[Any, Any]:
    """Gives the application and its task. With a database, that also writes a row and sends another task."""
    app = Celery(name, broker=url, set_as_current=False)
    app.conf.update(task_default_queue=name, control_exchange=name)
    task = functools.partial(app.task, name=name, shared=False, lazy=False)
    marks = os.open(os.path.join(folder, f"{name}.marks"), os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    def mark(text: str) -> None:
        os.write(marks, f"{text[:10]} {time.monotonic()}\n".encode())

    def follow_up(text: str) -> None:
        app.send_task("follow_up", [text], queue=f"{name}.after")

    if database is None:
        return app, task()(mark)

    if url.startswith("redis"):
        connection = functools.cache(lambda: psycopg.connect(database, autocommit=True))

        def at_least_once(text: str) -> None:
            connection().execute(_INSERT, [int(text[:10]), text])
            follow_up(text)
            mark(text)

        return app, task(acks_late=True)(at_least_once)

    resources = {"mq": url, "db": database}
    tm = pyxams.TransactionManager(name, resources, log=f"sqlite:///{folder}/{name}.log", last_resource="db")

    def exactly_once(text: str) -> None:
        tm.connection("db").execute(_INSERT, [int(text[:10]), text])
        follow_up(text)
        tm.current().after_completion(lambda _: mark(text))

    return app, task(base=ExactlyOnceTask, manager=tm)(exactly_once)


if PLAN in os.environ:
    app, _ = make_app(*json.loads(os.environ[PLAN]))
