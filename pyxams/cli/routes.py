"""The two ways in which `move` commits: a local transaction within one broker, and two phases between two."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import Any

from pyxams.client.connection import connect
from pyxams.client.session import transacted
from pyxams.manager.manager import TransactionManager, runtime_of
from pyxams.manager.recovery.findings import LEAVE, WAIT, Finding


class WithinBroker:
    def __init__(self, url: str, options: Mapping[str, Any], name: str, stack: contextlib.ExitStack) -> None:
        self.source = self.target = stack.enter_context(connect(url, name=name, **options)).session()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with self.source.transaction():
            yield

    def settle(self, patience: float) -> list[Finding]:
        return []


class BetweenBrokers:
    def __init__(
        self, resources: Mapping[str, Mapping[str, Any]], name: str, log: str | None, stack: contextlib.ExitStack
    ) -> None:
        self._manager = stack.enter_context(TransactionManager(name, resources, log=log))
        self.source = self._manager.session("source")
        self.target = self._manager.session("target")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with self._manager.transaction():
            # Enlisted first, the target votes first. So its refusal leaves the source's messages in their places.
            with transacted(self.target).working():
                pass
            yield

    def settle(self, patience: float) -> list[Finding]:
        """Finish what this run and earlier ones left in doubt, and give what remains."""
        deadline = time.monotonic() + patience
        while True:
            findings = self._manager.recover()
            # Another move may share the log. Its branches are its own to finish, unlike those of this process.
            mine = runtime_of(self._manager).active
            left = [each for each in findings if not each.done and (each.action != LEAVE or each.transaction in mine)]
            if not any(each.action in (WAIT, LEAVE) for each in left) or time.monotonic() >= deadline:
                return left
            time.sleep(0.2)


Route = WithinBroker | BetweenBrokers
