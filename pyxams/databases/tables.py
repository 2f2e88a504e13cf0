"""Finding, making and vetting tables of ours in an application's database."""

import os
from collections.abc import Sequence

from pyxams.databases.database import Database
from pyxams.databases.link import RefusedError, Rows, Statement
from pyxams.errors import UsageError


class Tables:
    """As SQLite has them, and what the others have in common."""

    # They are found by the first.
    names: tuple[str, ...]
    definition: tuple[str, ...]
    now = "(julianday('now') - 2440587.5) * 86400"

    def __init__(self, database: Database) -> None:
        self._database = database
        # What goes before a table's name, since the application's connection may look elsewhere.
        self.home = ""

    def find(self) -> bool:
        """Whether they are there. It makes nothing, as connecting to a file would."""
        url = self._database.url
        if url.kind == "sqlite" and not os.path.exists(url.database):
            return False
        return bool(self.run([("SELECT 1 FROM sqlite_master WHERE name = ?", self.names[:1])])[0])

    def create(self) -> None:
        self.run([(sql, ()) for sql in self.definition])

    def check_fitness(self) -> None:
        """UsageError if the tables would lose a row that a crash leaves."""

    def run(self, statements: Sequence[Statement], patience: float | None = None) -> list[Rows]:
        return self._database.ask(lambda link: link.transact(statements, patience)) if statements else []


class PostgresTables(Tables):
    now = "date_part('epoch', clock_timestamp())"

    def find(self) -> bool:
        # Behind a pooler, another client may have left its own search path in the session.
        query = (
            "SELECT relnamespace::regnamespace FROM pg_class WHERE relname = ? AND relkind = 'r' AND "
            "(pg_table_is_visible(oid) OR has_schema_privilege(relnamespace, 'USAGE') AND "
            "has_table_privilege(oid, 'SELECT')) ORDER BY pg_table_is_visible(oid) DESC, oid"
        )
        if found := self._on_own_path([(query, self.names[:1])])[-1]:
            self.home = f"{found[0][0]}."
        return bool(found)

    def create(self) -> None:
        self._on_own_path([(sql, ()) for sql in ("SELECT pg_advisory_xact_lock(1348026625)", *self.definition)])

    def check_fitness(self) -> None:
        listed = ", ".join(["?::regclass"] * len(self.names))
        query = f"SELECT relname FROM pg_class WHERE relpersistence <> 'p' AND oid IN ({listed})"
        for (name,) in self.run([(query, [self.home + each for each in self.names])])[0]:
            raise UsageError(f"{name} in {self._database.url} is unlogged, so a crash would empty it; SET LOGGED")

    def _on_own_path(self, statements: list[Statement]) -> list[Rows]:
        path: list[Statement] = [("SET LOCAL search_path TO DEFAULT", ())]
        return self._database.ask(lambda link: link.transact(path * link.pooled + statements))


class MysqlTables(Tables):
    SUFFIX = " ENGINE = InnoDB CHARACTER SET ascii"
    now = "UNIX_TIMESTAMP(NOW(3))"

    def find(self) -> bool:
        [(name, most)] = self.run([("SELECT COALESCE(DATABASE(), ''), @@max_allowed_packet", ())])[0]
        self._name, self.longest_statement = self._database.url.database or name, int(most)
        if not self._name:
            return False
        self.home = f"`{self._name.replace('`', '``')}`."
        try:
            return bool(self.run([(f"SELECT 1 FROM {self.home}{self.names[0]} LIMIT 1", ())])[0])
        except RefusedError as error:
            if error.reason != "no-table":
                raise
            return False

    def check_fitness(self) -> None:
        query = (
            "SELECT table_name, engine FROM information_schema.tables WHERE table_schema = ? AND "
            f"table_name IN ({', '.join('?' * len(self.names))}) AND engine <> 'InnoDB'"
        )
        for name, engine in self.run([(query, (self._name, *self.names))])[0]:
            raise UsageError(f"{name} in {self._database.url} is kept by {engine}, and must roll back; use InnoDB")
