"""Keeping child processes running, and answering for all of them. It never loads the application itself."""

import argparse
import contextlib
import math
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from types import FrameType

from pyxams.cli import signals, terminal
from pyxams.cli.worker import logs
from pyxams.cli.worker.child import COUNTS, DOUBTS, LINE, REFUSED, UNASKED, say_stopping
from pyxams.cli.worker.reload import Sources
from pyxams.manager.monitoring import doubts as census
from pyxams.manager.monitoring import http
from pyxams.manager.monitoring.report import PART, Report, total
from pyxams.manager.workers.counts import COMMITTED

_TICK = 0.05
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
# A child that has lived this long, or has committed something, is replaced after the first pause again.
_SETTLED = 10.0
_FROZEN = 30.0
# Past the grace time, for a child to close its connections.
_CLOSING = 5.0
_WRONG_USAGE = 2


class Child:
    def __init__(self, arguments: argparse.Namespace, again: list[str]) -> None:
        self.began = time.monotonic()
        self.report = Report(idle=["it is starting"])
        self.heard = math.inf
        self.has_refused = False
        # Once it has been told to stop, when it is killed.
        self.deadline = math.inf
        self._patience = arguments.grace + _CLOSING
        self.answered = threading.Event()
        self.answered.set()
        self._answer = self.report
        ours, theirs = socket.socketpair()
        line = f"{theirs.fileno()} {arguments.processes or 1} {arguments.http is not None:d}"
        environment = {**os.environ, LINE: line}
        if arguments.reload:
            # Python takes a file that changed within the second, and kept its size, for unchanged.
            environment["PYTHONDONTWRITEBYTECODE"] = "1"
        with ours, theirs:
            self.process = subprocess.Popen([sys.executable, *again], env=environment, pass_fds=[theirs.fileno()])
            self._pipe = Connection(ours.detach())
        self.reader = threading.Thread(target=self._read, name="pyxams child", daemon=True)
        self.reader.start()

    def ask(self, what: bytes) -> None:
        """One question at a time, so that a frozen child's pipe never fills."""
        if self.answered.is_set() and self.heard != math.inf:
            self.answered.clear()
            self._answer = Report()
            with contextlib.suppress(OSError):
                self._pipe.send_bytes(what)

    def doubts(self) -> dict[str, tuple[int, float]]:
        return self._answer.doubts if self.answered.is_set() else {}

    def stuck(self) -> list[str]:
        """Why a restart would help."""
        if (silence := time.monotonic() - self.heard) > _FROZEN:
            return [f"process {self.process.pid} has been silent for {silence:.0f} s"]
        return self.report.stuck

    def stop(self) -> None:
        """Call it until the process has ended."""
        if self.deadline == math.inf:
            self.deadline = time.monotonic() + self._patience
            self.process.terminate()
        elif time.monotonic() > self.deadline:
            self.process.kill()

    def has_committed(self) -> bool:
        return any(amount for key, amount in self.report.counts.items() if key.endswith(PART + COMMITTED))

    def _read(self) -> None:
        with contextlib.suppress(EOFError, OSError), self._pipe:
            while (data := self._pipe.recv_bytes()) != REFUSED:
                self.report, self.heard = Report.loads(data[1:]), time.monotonic()
                if data[:1] != UNASKED:
                    self._answer = self.report
                    self.answered.set()
            self.has_refused = True
        self.answered.set()


@dataclass(eq=False)
class _Post:
    child: Child | None = None
    # When the next child starts, and the pause before that.
    due: float = 0.0
    pause: float = 0.0


class Supervisor:
    def __init__(self, arguments: argparse.Namespace, again: list[str]) -> None:
        self._arguments = arguments
        self._again = again
        self._posts = [_Post() for _ in range(arguments.processes or 1)]
        # The counts of the children that are gone, so that no counter ever falls.
        self._past = Report()
        self._restarts = 0
        self._signals: list[int] = []
        self._has_run = False
        self._lock, self._scraping = threading.Lock(), threading.Lock()

    def report(self, *, doubts: bool = False) -> Report:
        found = self._scrape() if doubts else {}
        with self._lock:
            children, past, now = self._children(), self._past, time.monotonic()
        whole = replace(total([past, *(each.report for each in children)]), doubts=found, restarts=self._restarts)
        whole.stuck = [reason for child in children for reason in child.stuck()]
        if self._signals:
            whole.idle = ["it is stopping"]
        elif all(each.report.idle or now - each.heard > _FROZEN for each in children):
            whole.idle = ["no child process is at work"]
        return whole

    def run(self) -> int:
        sources = Sources(os.getcwd()) if self._arguments.reload else None
        try:
            while not self._signals:
                if sources is not None and (path := sources.changed()):
                    terminal.note(f"pyxams worker: {path} has changed; restarting")
                    self._stop_children()
                    continue
                if not all(map(self._tend, self._posts)):
                    return _WRONG_USAGE
                time.sleep(_TICK)
        finally:
            self._stop_children()
        return 130 if self._is_hurried() else 0

    def on_signal(self, number: int, _: FrameType | None) -> None:
        self._signals.append(number)
        if number == signal.SIGINT and not self._is_hurried():
            say_stopping()

    def _is_hurried(self) -> bool:
        return self._signals.count(signal.SIGINT) > 1

    def _children(self) -> list[Child]:
        return [child for post in self._posts if (child := post.child)]

    def _scrape(self) -> dict[str, tuple[int, float]]:
        """Bring the counts up to date. One child looks for the branches in doubt of all."""
        with self._scraping:
            children = sorted(self._children(), key=lambda each: (not each.answered.is_set(), bool(each.report.idle)))
            began = time.monotonic()
            for child in children:
                child.ask(DOUBTS if child is children[0] else COUNTS)
            for child in children:
                patience = 0.5 + census.PATIENCE * (child is children[0])
                child.answered.wait(max(0.0, began + patience - time.monotonic()))
            return children[0].doubts() if children else {}

    def _tend(self, post: _Post) -> bool:
        """False if the application cannot start, and no restart would change that."""
        if (child := post.child) is None:
            if time.monotonic() >= post.due:
                post.child = Child(self._arguments, self._again)
            return True
        self._has_run |= not child.report.idle
        if (status := child.process.poll()) is None or self._signals:
            self._end_if_stuck(child)
            return True
        self._retire(post)
        if child.has_refused and self._arguments.reload:
            terminal.note("pyxams worker: waiting for a file to change")
            post.due = math.inf
            return True
        if child.has_refused and not self._has_run:
            return False
        settled = time.monotonic() - child.began > _SETTLED or child.has_committed()
        post.pause = _FIRST_PAUSE if settled else min(_LONGEST_PAUSE, 2 * post.pause or _FIRST_PAUSE)
        post.due, self._restarts = time.monotonic() + post.pause, self._restarts + 1
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        terminal.note(f"pyxams worker: process {child.process.pid} {how}; another starts in {post.pause:g} s")
        return True

    def _end_if_stuck(self, child: Child) -> None:
        if child.deadline != math.inf:
            child.stop()
        # In development it may only be in a debugger.
        elif not self._arguments.reload and (reasons := child.stuck()):
            terminal.note(f"pyxams worker: stopping process {child.process.pid}: {reasons[0]}")
            child.stop()

    def _retire(self, post: _Post) -> None:
        if (child := post.child) is not None:
            # Its last report may still be in the pipe.
            child.reader.join(0.5)
            with self._lock:
                self._past, post.child = Report(counts=total([self._past, child.report]).counts), None

    def _stop_children(self) -> None:
        while running := [each for each in self._children() if each.process.poll() is None]:
            for child in running:
                (child.process.kill if self._is_hurried() else child.stop)()
            time.sleep(_TICK)
        for post in self._posts:
            self._retire(post)
            post.due = post.pause = 0.0


def run(arguments: argparse.Namespace, name: str, again: list[str]) -> int:
    logs.set_up()
    supervisor = Supervisor(arguments, again)
    with contextlib.ExitStack() as stack:
        stack.enter_context(signals.handled(supervisor.on_signal, signal.SIGINT, signal.SIGTERM))
        said = f"running {name} in {terminal.count(arguments.processes or 1, 'child process')}"
        if arguments.http is not None:
            said += f"; HTTP is on port {stack.enter_context(http.serving(arguments.http, supervisor))}"
        terminal.note(f"pyxams worker: {said}")
        return supervisor.run()
