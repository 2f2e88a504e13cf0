"""Where the inbox's SQL differs: its definition, how it is found, and the check of an epoch.

That check must see the latest counter from inside the handler's transaction, whose snapshot may be old. It must take no
lock either, or one paused process would stop the counter.
"""

from collections.abc import Iterable, Iterator

from pyxams.databases.database import Database
from pyxams.databases.link import RefusedError, Rows, Statement
from pyxams.errors import ConnectionLostError, LimitError, UsageError
from pyxams.xa import codes

VERSION = 1
STALE = "the epoch of this worker is too old"

_INBOX = (
    "CREATE TABLE IF NOT EXISTS pyxams_inbox (id {id} PRIMARY KEY, source text NOT NULL, message text NOT NULL, "
    "outcome text NOT NULL, outputs {long} NOT NULL, decided double precision NOT NULL, "
    "found integer NOT NULL DEFAULT 0, refusal text, stamp bigint){suffix}"
)
_EPOCH = (
    "CREATE TABLE IF NOT EXISTS pyxams_epoch (one integer PRIMARY KEY, version integer NOT NULL, "
    "epoch bigint NOT NULL, raised double precision NOT NULL, found bigint NOT NULL){suffix}"
)
_FIRST_EPOCH = f"INTO pyxams_epoch VALUES (1, {VERSION}, 1, 0, 0)"


class SqliteDialect:
    """Also what the others have in common."""

    definition: tuple[str, ...] = (
        _INBOX.format(id="text", long="text", suffix=""),
        _EPOCH.format(suffix=""),
        f"INSERT OR IGNORE {_FIRST_EPOCH}",
    )
    now = "(julianday('now') - 2440587.5) * 86400"
    # The counter as the check sees it, and what raising it sets.
    checked_epoch, next_epoch = "epoch", "epoch + 1"

    def __init__(self, database: Database) -> None:
        self._database = database
        # What goes before a table's name, since the handler's connection may look elsewhere.
        self.home = ""

    def find(self) -> bool:
        return bool(self._run([("SELECT 1 FROM sqlite_master WHERE name = 'pyxams_epoch'", ())])[0])

    def create(self) -> None:
        self._run([(sql, ()) for sql in self.definition])

    def check_fitness(self) -> None:
        """UsageError if the tables would lose a row that a crash leaves."""

    def guarded(self, inserts: list[Statement], own: int) -> Iterable[Statement]:
        """The inserts, and then whatever fails unless the counter is `own` or one ahead."""
        # The handler's transaction is the only writer, so it sees the latest. The column takes no NULL.
        return [*inserts, ("UPDATE pyxams_epoch SET epoch = NULL WHERE epoch - ? NOT IN (0, 1)", (own,))]

    def sweep(self, epoch: int, patience: float) -> None:
        self._run([(f"DELETE FROM {self.home}pyxams_inbox WHERE stamp <= ?", (epoch - 2,))], patience)

    def _run(self, statements: list[Statement], patience: float | None = None) -> list[Rows]:
        return self._database.ask(lambda link: link.transact(statements, patience))


class PostgresDialect(SqliteDialect):
    """A sequence belongs to no snapshot. It is set before the counter's new value commits, so it is never behind."""

    definition = (
        _INBOX.format(id='text COLLATE "C"', long="text", suffix=""),
        # A row lives for moments, so compressing it would be wasted.
        "ALTER TABLE pyxams_inbox ALTER outputs SET STORAGE EXTERNAL",
        _EPOCH.format(suffix=""),
        "CREATE SEQUENCE IF NOT EXISTS pyxams_epoch_latest",
        f"INSERT {_FIRST_EPOCH} ON CONFLICT DO NOTHING",
    )
    now = "date_part('epoch', clock_timestamp())"

    def find(self) -> bool:
        from pyxams.databases.libpq import demand, literal

        # Behind a pooler, another client may have left its own search path in the session.
        query = (
            "SELECT relnamespace::regnamespace FROM pg_class WHERE relname = 'pyxams_epoch' AND relkind = 'r' AND "
            "(pg_table_is_visible(oid) OR has_schema_privilege(relnamespace, 'USAGE') AND "
            "has_table_privilege(oid, 'SELECT')) ORDER BY pg_table_is_visible(oid) DESC, oid"
        )
        if found := self._on_own_path([(query, ())])[-1]:
            self.home = f"{found[0][0]}."
            # A question mark in the schema's name would pass for a parameter.
            sequence = literal(f"{self.home}pyxams_epoch_latest").replace("?", "\\077")
            latest = f"pg_sequence_last_value({sequence})"
            self.checked_epoch, self.next_epoch = f"COALESCE({latest}, 0)", f"setval({sequence}, epoch + 1)"
            # It is worked out for each row, after the row is in the index.
            self._check = f" RETURNING {demand(f'{latest} - ? BETWEEN 0 AND 1', STALE)}"
        return bool(found)

    def create(self) -> None:
        self._on_own_path([(sql, ()) for sql in ("SELECT pg_advisory_xact_lock(1348026625)", *self.definition)])

    def check_fitness(self) -> None:
        query = "SELECT relname FROM pg_class WHERE relpersistence <> 'p' AND oid IN (?::regclass, ?::regclass)"
        for (name,) in self._run([(query, (f"{self.home}pyxams_inbox", f"{self.home}pyxams_epoch"))])[0]:
            raise UsageError(f"{name} in {self._database.url} is unlogged, so a crash would empty it; SET LOGGED")
        # No statement can try these rights without moving the sequence.
        sequence = f"{self.home}pyxams_epoch_latest"
        lacking = "SELECT 1 FROM unnest('{SELECT,UPDATE}'::text[]) one WHERE NOT has_sequence_privilege(?::text, one)"
        if self._run([(lacking, (sequence,))])[0]:
            raise RefusedError(f"{self._database.url}: permission denied for the sequence {sequence}", "denied")

    def guarded(self, inserts: list[Statement], own: int) -> Iterable[Statement]:
        return [(sql + self._check, (*values, own)) for sql, values in inserts]

    def _on_own_path(self, statements: list[Statement]) -> list[Rows]:
        path: list[Statement] = [("SET LOCAL search_path TO DEFAULT", ())]
        return self._database.ask(lambda link: link.transact(path * link.pooled + statements))


class MysqlDialect(SqliteDialect):
    """Only a locking read sees past a snapshot, so the check is made on another connection."""

    _SUFFIX = " ENGINE = InnoDB CHARACTER SET ascii"
    definition = (
        _INBOX.format(id="char(40)", long="longtext", suffix=_SUFFIX),
        _EPOCH.format(suffix=_SUFFIX),
        f"INSERT IGNORE {_FIRST_EPOCH}",
    )
    now = "UNIX_TIMESTAMP(NOW(3))"

    def find(self) -> bool:
        [(name, most)] = self._run([("SELECT COALESCE(DATABASE(), ''), @@max_allowed_packet", ())])[0]
        self._name, self._most = self._database.url.database or name, int(most)
        if not self._name:
            return False
        self.home = f"`{self._name.replace('`', '``')}`."
        try:
            return bool(self._run([(f"SELECT 1 FROM {self.home}pyxams_epoch", ())])[0])
        except RefusedError as error:
            if error.reason != "no-table":
                raise
            return False

    def check_fitness(self) -> None:
        query = (
            "SELECT table_name, engine FROM information_schema.tables WHERE table_schema = ? AND "
            "table_name IN ('pyxams_inbox', 'pyxams_epoch') AND engine <> 'InnoDB'"
        )
        for name, engine in self._run([(query, (self._name,))])[0]:
            raise UsageError(f"{name} in {self._database.url} is kept by {engine}, and must roll back; use InnoDB")

    def guarded(self, inserts: list[Statement], own: int) -> Iterable[Statement]:
        for sql, values in inserts:
            texts = "".join(map(str, values))
            # The server would hang up. Each of these characters is escaped.
            if len(sql) + len(texts) + sum(map(texts.count, "\\\"'")) + 2 * len(values) >= self._most:
                raise LimitError(f"the inbox keeps the outputs in a row, and max_allowed_packet is {self._most:,}")
        return self._checked_after(inserts, own)

    def sweep(self, epoch: int, patience: float) -> None:
        # By key, since a scan would wait for every row that a handler has yet to commit.
        table, old = f"{self.home}pyxams_inbox", f"stamp <= {epoch - 2}"
        while keys := [key for (key,) in self._run([(f"SELECT id FROM {table} WHERE {old} LIMIT 2000", ())])[0]]:
            listed = ", ".join("?" * len(keys))
            delete = f"DELETE {table} FROM {table} FORCE INDEX (PRIMARY) WHERE id IN ({listed}) AND {old}"
            self._run([(delete, keys)], patience)

    def _checked_after(self, inserts: list[Statement], own: int) -> Iterator[Statement]:
        """The link has run each statement by the time that it asks for the next."""
        yield from inserts
        query = f"SELECT 1 FROM {self.home}pyxams_epoch WHERE epoch - {own} IN (0, 1) AND @@read_only IN ('0', 'OFF')"
        try:
            fresh = self._database.ask(lambda link: link.execute(query))
        except ConnectionLostError as error:
            raise RefusedError(f"cannot read the epoch: {error}", code=codes.XA_RBCOMMFAIL) from None
        if not fresh:
            raise RefusedError(STALE)


DIALECTS = {"sqlite": SqliteDialect, "postgresql": PostgresDialect, "mysql": MysqlDialect}
