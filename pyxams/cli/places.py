"""Where branches are kept: a broker, a database or a journal, each behind the same few verbs."""

import argparse
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyxams.cli import login, terminal
from pyxams.client.connection import Connection, connect, transport_of
from pyxams.databases.database import Database
from pyxams.databases.link import RefusedError
from pyxams.databases.resource import DatabaseResource
from pyxams.databases.url import DatabaseUrl, is_database_url, parse_database_url
from pyxams.errors import BrokerError, StorageError, UsageError
from pyxams.transports.interface import ShortListError, Transport
from pyxams.transports.stomp import record
from pyxams.transports.stomp.journal import COMPLETING, PREPARING, Journal, JournalEntry
from pyxams.transports.url import is_broker_url, parse_url
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid


class BrokerPlace:
    """Lists the branches of `name`, or of every name. `resource` is what a configuration calls the broker."""

    def __init__(self, url: str, options: Mapping[str, Any], *, every_name: bool, resource: str | None = None) -> None:
        self.resource = resource
        self.address = parse_url(url)
        self.name: str = options.get("name") or "default"
        # The application's own client_id would keep the application out.
        self.options = {key: options[key] for key in options.keys() - {"name", "client_id", "allow_delay"}}
        self._url = url
        self._every_name = every_name
        self._connections: dict[str, Connection] = {}

    def __str__(self) -> str:
        return str(self.address)

    def connection(self, name: str | None = None) -> Connection:
        """Over STOMP, only a connection with a branch's name can act on it."""
        name = name or self.name
        if name not in self._connections:
            self._connections[name] = connect(self._url, name=name, **self.options)
        return self._connections[name]

    def identity(self) -> str:
        return self._transport().identity()

    def branches(self) -> list[BranchInfo]:
        transport = self._transport()
        try:
            return transport.branches(every_name=self._every_name)
        except ShortListError as error:
            if self.resource is None or not isinstance(error.__cause__, BrokerError | StorageError):
                raise
            # An application's user often has rights on its own name alone.
            own = transport.branches()
            terminal.note(f"warning: {self.resource}: the branches of other names are not listed: {error}")
            return own

    def find(self, xid: Xid, name: str | None) -> BranchInfo | None:
        return self._transport(name).find(xid)

    def finish(self, branch: BranchInfo, *, commit: bool, forced: bool, from_journal: bool) -> bool:
        """True if it leaves a heuristic outcome."""
        if forced or from_journal:
            self._transport(branch.name).force(branch.xid, commit=commit, from_journal=from_journal)
        else:
            self._transport(branch.name).finish(branch.xid, commit=commit)
        return forced or from_journal

    def forget(self, branch: BranchInfo) -> None:
        self._transport(branch.name).forget(branch.xid)

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()

    def _transport(self, name: str | None = None) -> Transport:
        return transport_of(self.connection(name))


class DatabasePlace:
    def __init__(self, url: DatabaseUrl, timeout: float, *, resource: str | None = None) -> None:
        self.resource = resource
        self.database = Database(url, timeout=timeout)
        self._xa = DatabaseResource(self.database)

    def __str__(self) -> str:
        return str(self.database.url)

    def identity(self) -> str:
        return self._xa.identity()

    def branches(self) -> list[BranchInfo]:
        try:
            ages = self.database.ask(lambda link: link.prepared())
        except RefusedError as error:
            if error.reason != "standby":
                raise
            terminal.note(f"warning: {error}, and shows no branch; scan its primary")
            return []
        if self.database.url.kind == "postgresql":
            self._mention_others()
        return [BranchInfo(xid=xid, state="prepared", age_seconds=age) for xid, age in ages.items()]

    def find(self, xid: Xid, name: str | None) -> BranchInfo | None:
        return self._xa.find(xid)

    def finish(self, branch: BranchInfo, *, commit: bool, forced: bool, from_journal: bool) -> bool:
        if commit:
            self._xa.commit(branch.xid)
        else:
            self._xa.rollback(branch.xid)
        return False

    def forget(self, branch: BranchInfo) -> None:
        self._xa.forget(branch.xid)

    def close(self) -> None:
        self.database.close()

    def _mention_others(self) -> None:
        from pyxams.databases.postgresql import xid_of

        query = "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()"
        for (gid,) in self.database.ask(lambda link: link.execute(query)):
            if xid_of(gid) is None:
                terminal.note(f"warning: {self} also has the prepared transaction {gid!r}, which is not an XA branch")


class JournalPlace:
    """What this machine last knew. It serves to look while the broker is down."""

    resource = None

    def __init__(self, path: str) -> None:
        self._journal = Journal(os.path.abspath(path))

    def __str__(self) -> str:
        return self._journal.path

    def identity(self) -> str:
        return self._journal.identity()

    def branches(self) -> list[BranchInfo]:
        return [self._describe(entry) for entry in self._journal.entries()]

    def find(self, xid: Xid, name: str | None) -> BranchInfo | None:
        entries = (entry for entry in self._journal.entries(xid) if name in (None, entry.place.name))
        return next((self._describe(entry, self._journal.data(entry.summary)) for entry in entries), None)

    def close(self) -> None:
        self._journal.close()

    def _describe(self, entry: JournalEntry, data: bytes = b"") -> BranchInfo:
        info = record.describe(entry.summary, entry.place.name, data)
        # On its way to or from the broker, which alone knows whether it has the branch.
        return replace(info, state=record.PREPARED) if info.state in (PREPARING, COMPLETING) else info


Place = BrokerPlace | DatabasePlace | JournalPlace


def place_at(where: str, arguments: argparse.Namespace) -> Place:
    if is_broker_url(where):
        options = login.broker_options(where, arguments) | {"name": arguments.name}
        return BrokerPlace(where, options, every_name=arguments.name is None)
    if is_database_url(where):
        url = parse_database_url(where)
        if login.wants_tls(arguments):
            raise UsageError("a database takes its certificates as options of its URL, in its driver's spelling")
        url = url.with_login(**login.credentials(arguments, user=bool(url.user), password=bool(url.password)))
        return DatabasePlace(url, arguments.timeout)
    if not os.path.isfile(where):
        # Without its scheme, a URL would not be known for one, and its password would show.
        shown = "that" if re.search(r"@|://", where) else repr(where)
        raise UsageError(
            f"{shown} is not a journal's path, nor a URL that starts with stomp://, stomp+ssl://, tcp://, ssl://, "
            "failover:, postgresql://, mysql:// or mariadb://"
        )
    with open(where, "rb") as file:
        if file.read(15) != b"SQLite format 3":
            raise UsageError(f"{where} is not a journal; a configuration is given with --config")
    return JournalPlace(where)
