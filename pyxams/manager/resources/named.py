"""The databases and the application's own objects that a manager was given by name."""

import contextlib
import os
import threading
from collections.abc import Callable

from pyxams.databases.database import Database
from pyxams.databases.resource import DatabaseResource
from pyxams.errors import Error
from pyxams.manager.commit.participant import Participant
from pyxams.manager.commit.site import NamedResource
from pyxams.manager.config.settings import DatabaseSettings
from pyxams.manager.log.ledger import Ledger
from pyxams.manager.resources.participants import participant_of
from pyxams.xa.resource import XAResource


class NamedObject(NamedResource):
    """An XAResource that all threads share, or a function that makes one for each."""

    def __init__(self, name: str, make: Callable[[], XAResource]) -> None:
        super().__init__(name)
        self.make = make
        self._local = threading.local()
        self._own: Participant | None = None

    def participant(self) -> Participant:
        self._own = self._own or participant_of(self.make())
        return self._own

    def for_this_thread(self) -> XAResource:
        if not hasattr(self._local, "xa"):
            self._local.xa = self.make()
        xa: XAResource = self._local.xa
        return xa

    def reaches(self, xa: XAResource) -> bool:
        with contextlib.suppress(Exception):
            return xa is getattr(self._local, "xa", None) or xa is (own := self.participant().xa) or own.is_same_rm(xa)
        return False


class NamedDatabase(NamedResource):
    def __init__(self, name: str, settings: DatabaseSettings, *, last: bool) -> None:
        super().__init__(name)
        url = settings.url
        self._last = last or url.kind == "sqlite"
        self.database = Database(url, timeout=settings.timeout, limits=settings.pool)
        self.database.traces_commits, self.database.setups = not self._last, settings.setups
        self.ledger = None if url.kind == "mysql" else Ledger(url, timeout=settings.timeout)

    def participant(self) -> Participant:
        return participant_of(DatabaseResource(self.database))

    def probe(self) -> None:
        if not self.is_unmade():
            self.database.ask(lambda link: link.execute("SELECT 1"))

    def make_room(self, threads: int) -> None:
        self.database.pool.make_room(threads)

    def turn_away(self) -> None:
        self.database.pool.turn_away()

    def is_unmade(self) -> bool:
        url = self.database.url
        return (
            url.kind == "sqlite" and not os.path.exists(url.database) and os.path.isdir(os.path.dirname(url.database))
        )

    def is_last(self) -> bool:
        return self._last or not self.database.can_prepare()

    def prune(self) -> None:
        if self.database.traces_commits:
            with contextlib.suppress(Error):
                self.database.ask(lambda link: link.prune_commits())

    def trim(self) -> None:
        self.database.pool.trim()

    def close(self) -> None:
        self.database.close()
        if self.ledger is not None:
            self.ledger.database.close()
