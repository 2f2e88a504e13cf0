"""Runs stock `celery` commands."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import kombu.pools

from tests.contrib.celery_app import make_app
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]


@contextlib.contextmanager
def running_worker(module, *arguments, log, quiet=False, **options):
    """A `quiet` one logs no line for each task, and so does not say when it is ready."""
    command = [sys.executable, "-m", "celery", "-A", module, "worker", "-l", "WARNING" if quiet else "INFO", *arguments]
    with (
        open(log, "w") as output,
        subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True, **options) as process,
    ):
        try:
            wait_for(lambda: quiet or " ready." in log.read_text() or process.poll() is not None, timeout=60)
            # One that is meant to die in its first task may have done so already.
            assert process.poll() is None or " ready." in log.read_text()
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            print(log.read_text()[-5000:] if sys.exception() else "", end="")


class Site:
    """One application, its workers, and what their tasks have reported."""

    def __init__(self, url, name, folder):
        self.name, self.folder = name, folder
        self.app = make_app(url, name, str(folder))
        self.jobs = self.app.jobs
        self._environment = os.environ | {"CELERY_TEST_PLAN": json.dumps([url, name, str(folder)])}
        self._stack = contextlib.ExitStack()
        (folder / "reports").touch()

    def worker(self, node, *arguments):
        arguments = ("tests.contrib.celery_app", "-n", f"{node}@test", *arguments)
        worker = running_worker(*arguments, log=self.folder / f"{node}.log", cwd=ROOT, env=self._environment)
        return self._stack.enter_context(worker)

    def celery(self, *arguments):
        command = [sys.executable, "-m", "celery", "-A", "tests.contrib.celery_app", *arguments]
        return subprocess.check_output(command, cwd=ROOT, env=self._environment, text=True, timeout=60)

    def reports(self):
        return (self.folder / "reports").read_text().splitlines()

    def close(self):
        self._stack.close()
        close_app(self.app)


def close_app(app):
    """Celery leaves its pools, which applications with one URL share, to the end of the process."""
    consumer = getattr(app.backend, "result_consumer", None)
    if getattr(consumer, "_connection", None) is not None:
        consumer._connection.close()
    kombu.pools.reset()
    app.close()
