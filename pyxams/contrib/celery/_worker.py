"""What a worker does for its exactly-once tasks: check them at start, recover, prune, and close."""

import math
import threading
import time
import weakref
from typing import Any

from celery import bootsteps, signals

from pyxams import secrecy
from pyxams.contrib.celery._home import Home
from pyxams.contrib.kombu.transport import is_ours
from pyxams.errors import Error, UsageError
from pyxams.manager.manager import TransactionManager, is_open

logger = secrecy.logger("pyxams.celery")

_PRUNE_EVERY = 60.0
# The seconds by which a transaction's timeout comes before the hard time limit, at the most.
_MARGIN = 1.0

# By request. Celery's clock runs from before `before_start`.
_started: "weakref.WeakKeyDictionary[Any, float]" = weakref.WeakKeyDictionary()


class _Housekeeper(bootsteps.StartStopStep):  # type: ignore[misc]
    """It works in the processes that run tasks. A prefork pool's parent opens no manager."""

    requires = ("celery.worker.components:Pool",)
    base: Any = ()
    # The worker's own, which a forked child inherits.
    limits: tuple[float | None, float | None] = (None, None)

    def __init__(self, worker: Any, **options: Any) -> None:
        super().__init__(worker, **options)
        app = worker.app
        tasks = [task for task in app.tasks.values() if isinstance(task, self.base)]
        with app.connection_for_write() as connection:
            if tasks and not is_ours(connection):
                raise UsageError(
                    f"{tasks[0].name} cannot send exactly once through this broker; set broker_transport to "
                    "'pyxams.contrib.kombu:Transport'"
                )
        self._homes = list({(home.tm, home.database): home for home in map(Home, tasks)}.values())
        self._pause = min([_PRUNE_EVERY, *(task.keep for task in tasks)])
        self._forks = "prefork" in worker.pool_cls.__module__
        self._stopped = threading.Event()
        self._threads: list[threading.Thread] = []
        self._opened: set[TransactionManager] = set()
        _Housekeeper.limits = (worker.time_limit, worker.soft_time_limit)
        if self._forks:
            signals.worker_process_init.connect(self._begin)
            signals.worker_process_shutdown.connect(self._end)

    def start(self, worker: Any) -> None:
        if not self._forks:
            self._begin()

    def stop(self, worker: Any) -> None:
        """Running tasks have yet to finish, and the managers stay open for them."""
        self._stopped.set()

    terminate = stop

    def _begin(self, **_: Any) -> None:
        """On threads, since Celery gives a child only seconds to start."""
        self._stopped = threading.Event()
        self._opened = {home.tm for home in self._homes if not is_open(home.tm)}
        if not self._forks:
            signals.worker_shutdown.connect(self._end)
        self._threads = [
            threading.Thread(target=self._keep, args=[home], name="pyxams tasks", daemon=True) for home in self._homes
        ]
        for thread in self._threads:
            thread.start()

    def _keep(self, home: Home) -> None:
        """Opening the manager finishes what a crash left, even if no task comes."""
        pause, complaint = 0.0, ""
        while not self._stopped.wait(pause):
            pause = self._pause
            try:
                home.table().prune()
            except Error as error:
                pause = min(pause, 2.0)
                if complaint != (complaint := str(error)) and not self._stopped.is_set():
                    logger.warning("cannot yet recover or prune for exactly-once tasks: %s", error)

    def _end(self, **_: Any) -> None:
        self._stopped.set()
        for thread in self._threads:
            thread.join(1)
        for tm in self._opened:
            tm.close()


def serve(app: Any, base: type) -> None:
    _Housekeeper.base = base
    app.steps["worker"].add(_Housekeeper)


@signals.task_prerun.connect  # type: ignore[untyped-decorator]
def _note_start(sender: Any, **_: Any) -> None:
    if isinstance(sender, _Housekeeper.base):
        _started[sender.request] = time.monotonic()


def times_of(task: Any, home: Home) -> tuple[float, float]:
    """Its transactions' timeout, and a deadline, so that no commit begins just as the process is to be killed."""
    hard, soft = task.request.timelimit or (None, None)
    if hard := hard or task.time_limit or _Housekeeper.limits[0]:
        timeout = hard - min(_MARGIN, hard / 10)
        return timeout, _started.get(task.request, math.inf) + timeout
    soft = soft or task.soft_time_limit or _Housekeeper.limits[1]
    return max(home.settings.timeout, soft + _MARGIN if soft else 0.0), math.inf
