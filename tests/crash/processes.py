"""Real processes that start in milliseconds, forked from a server that has done the imports."""

import multiprocessing
import os

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [
        "pytest",
        "pyxams.databases.postgresql",
        "pyxams.manager.workers.inbox_worker",
        "pyxams.transports.openwire.transport",
        "pyxams.transports.stomp.transport",
        "tests.crash.awaited",
        "tests.crash.fleet",
        "tests.crash.inbox.job",
        "tests.crash.inbox.worker",
        "tests.crash.worker",
    ]
)


def _enter(environment, function, *arguments):
    os.environ.update(environment)
    function(*arguments)


class Child:
    """Runs `function(line, plan)`, where `line` is a pipe to this object."""

    def __init__(self, function, plan):
        self.line, theirs = _context.Pipe()
        self._process = _context.Process(target=_enter, args=(dict(os.environ), function, theirs, plan), daemon=True)
        self._process.start()
        theirs.close()
        self.pid = self._process.pid

    @property
    def status(self):
        """None while it runs."""
        return self._process.exitcode

    def hear(self, timeout=60):
        assert self.line.poll(timeout), f"worker {self.pid} said nothing in {timeout} s"
        return self.line.recv()

    def wait(self, timeout=60):
        self._process.join(timeout)
        return self.status

    def kill(self):
        self._process.kill()
        self._process.join()

    def close(self):
        self.kill()
        self.line.close()
