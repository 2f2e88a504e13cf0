"""The process that loads an application and runs it."""

import contextlib
import functools
import importlib
import os
import re
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection
from types import FrameType

from pyxams import secrecy
from pyxams.cli import signals, terminal
from pyxams.cli.worker import logs
from pyxams.errors import ConnectionLostError, UsageError
from pyxams.manager import application
from pyxams.manager.manager import TransactionManager, jobs_of, run_watched
from pyxams.manager.monitoring.monitor import Monitor
from pyxams.manager.workers.consume import Consumption

# A supervisor's word to its child: the number of its end of their pipe, and whether to probe the resources.
LINE = "PYXAMS_SUPERVISOR"
COUNTS, DOUBTS, UNASKED = b"c", b"d", b"u"
_REPORT_EVERY = 0.25


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*:\w[\w.]*", name) or name.partition(":")[0].endswith(".py"):
        raise UsageError(f"expected a module and its manager's name, as in billing:tm for billing.py, not {name!r}")


def run(name: str, grace: float, http: str | None) -> int:
    # Not for the application's own children.
    line = os.environ.pop(LINE, "")
    tm = _load(name)
    logs.set_up()
    watch = functools.partial(_reporting, line) if line else functools.partial(_alone, http)
    with contextlib.closing(tm):
        run_watched(tm, grace, watch)
    return 0


def _load(name: str) -> TransactionManager:
    module, _, path = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        with application.loading():
            loaded = importlib.import_module(module)
    except ConnectionLostError:
        raise
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")):
            for line in secrecy.scrub("".join(traceback.format_exception(error))).splitlines():
                terminal.note(line)
        raise UsageError(f"cannot load {module}: {secrecy.scrub(str(error))}") from None
    try:
        tm = functools.reduce(getattr, path.split("."), loaded)
    except AttributeError:
        raise UsageError(f"the module {module} has no {path}") from None
    if not isinstance(tm, TransactionManager):
        raise UsageError(f"{name} is a {type(tm).__name__}, and not a TransactionManager")
    if not jobs_of(tm):
        raise UsageError(f"{name} has no handler; decorate a function with @{path}.handler where {module} loads it")
    return tm


@contextlib.contextmanager
def _stopping_on_signals(consumption: Consumption, *, impatient: bool) -> Iterator[None]:
    """With `impatient`, a second Ctrl-C does not wait."""

    def stop(number: int, _: FrameType | None) -> None:
        if impatient and consumption.stopping and number == signal.SIGINT:
            os._exit(130)
        consumption.stopping = True

    with signals.handled(stop, signal.SIGINT, signal.SIGTERM):
        yield


@contextlib.contextmanager
def _alone(http: str | None, consumption: Consumption) -> Iterator[None]:
    with _stopping_on_signals(consumption, impatient=True), application.serving(http, consumption) as port:
        sources = ", ".join(job.label for job in consumption.jobs)
        terminal.note(f"pyxams worker: handling {sources}{'' if port is None else f'; HTTP is on port {port}'}")
        yield


@contextlib.contextmanager
def _reporting(line: str, consumption: Consumption) -> Iterator[None]:
    number, _, probing = line.partition(" ")
    os.set_inheritable(int(number), False)
    pipe, done = Connection(int(number)), threading.Event()
    with _stopping_on_signals(consumption, impatient=False), Monitor(consumption, probing=bool(probing)) as monitor:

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
