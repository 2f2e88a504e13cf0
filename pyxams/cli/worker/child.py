"""The process that runs an application."""

import contextlib
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from multiprocessing.connection import Connection
from types import FrameType

from pyxams.cli import signals, terminal
from pyxams.cli.worker import loading, logs
from pyxams.errors import UsageError
from pyxams.manager import application
from pyxams.manager.manager import TransactionManager, run_watched
from pyxams.manager.monitoring.monitor import Monitor
from pyxams.manager.workers.consume import Consumption
from pyxams.manager.workers.job import Job

Loader = Callable[[], AbstractContextManager[tuple[TransactionManager, list[Job]]]]

# A supervisor's word to its child: its end of their pipe, the number of children, and whether to probe the resources.
LINE = "PYXAMS_SUPERVISOR"
COUNTS, DOUBTS, UNASKED = b"c", b"d", b"u"
# A child's last word after wrong usage. A status could be a handler's own.
REFUSED = b"r"
_REPORT_EVERY = 0.25


def say_stopping() -> None:
    """For a signal handler, which may have interrupted a write to `sys.stderr`."""
    with contextlib.suppress(OSError):
        os.write(2, b"pyxams worker: letting running transactions finish; a second Ctrl-C does not wait\n")


def run(load: Loader, grace: float, http: str | None, *, quiet: bool) -> int:
    # Not for the application's own children.
    if not (line := os.environ.pop(LINE, "")):
        with load() as (tm, jobs):
            return _work(tm, jobs, grace, functools.partial(_alone, http, quiet), quiet)
    number, processes, probing = map(int, line.split())
    os.set_inheritable(number, False)
    pipe = Connection(number)
    # While it loads, a signal has nothing to wait for and nothing to say.
    with signals.handled(signal.SIG_DFL, signal.SIGINT, signal.SIGTERM):
        try:
            with load() as (tm, jobs):
                if processes > 1:
                    loading.check_shareable(jobs)
                return _work(tm, jobs, grace, functools.partial(_reporting, pipe, bool(probing)), quiet)
        except UsageError:
            with contextlib.suppress(OSError):
                pipe.send_bytes(REFUSED)
            raise


def _work(tm: TransactionManager, jobs: list[Job], grace: float, watch: application.Watch, quiet: bool) -> int:
    if not quiet:
        logs.set_up()
    try:
        run_watched(tm, jobs, grace, watch)
    except SystemExit as ended:
        # Whoever restarts a failed worker must take this for a failure.
        raise SystemExit(ended.code or 1) from None
    return 0


@contextlib.contextmanager
def _stopping_on_signals(consumption: Consumption, *, impatient: bool) -> Iterator[None]:
    """With `impatient`, a second Ctrl-C does not wait."""

    def stop(number: int, _: FrameType | None) -> None:
        if impatient and consumption.stopping and number == signal.SIGINT:
            os._exit(130)
        if impatient and number == signal.SIGINT:
            say_stopping()
        consumption.stopping = True

    with signals.handled(stop, signal.SIGINT, signal.SIGTERM):
        yield


@contextlib.contextmanager
def _alone(http: str | None, quiet: bool, consumption: Consumption) -> Iterator[None]:
    with _stopping_on_signals(consumption, impatient=True), application.serving(http, consumption) as port:
        sources = ", ".join(job.label for job in consumption.jobs)
        if not quiet:
            terminal.note(f"pyxams worker: handling {sources}{'' if port is None else f'; HTTP is on port {port}'}")
        yield


@contextlib.contextmanager
def _reporting(pipe: Connection, probing: bool, consumption: Consumption) -> Iterator[None]:
    done = threading.Event()
    with _stopping_on_signals(consumption, impatient=False), Monitor(consumption, probing=probing) as monitor:

        def report() -> None:
            try:
                last = False
                while not last:
                    asked = pipe.recv_bytes() if pipe.poll(_REPORT_EVERY) else UNASKED
                    last = done.is_set()
                    pipe.send_bytes(asked + monitor.report(doubts=asked == DOUBTS).dumps())
            except (EOFError, OSError):
                # The supervisor has died, and nobody else would stop this process.
                consumption.stopping = True

        (reporter := threading.Thread(target=report, name="pyxams reports", daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            reporter.join(1)
