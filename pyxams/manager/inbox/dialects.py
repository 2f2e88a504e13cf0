"""Where the inbox's SQL differs: its definition, and the check of an epoch.

That check must see the latest counter from inside the handler's transaction, whose snapshot may be old. It must take no
lock either, or one paused process would stop the counter.
"""

from collections.abc import Iterable, Iterator

from pyxams.databases.link import RefusedError, Statement
from pyxams.databases.tables import MysqlTables, PostgresTables, Tables
from pyxams.errors import ConnectionLostError, LimitError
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


class SqliteDialect(Tables):
    """Also what the others have in common."""

    names = ("pyxams_epoch", "pyxams_inbox")
    definition: tuple[str, ...] = (
        _INBOX.format(id="text", long="text", suffix=""),
        _EPOCH.format(suffix=""),
        f"INSERT OR IGNORE {_FIRST_EPOCH}",
    )
    # The counter as the check sees it, and what raising it sets.
    checked_epoch, next_epoch = "epoch", "epoch + 1"

    def guarded(self, inserts: list[Statement], own: int) -> Iterable[Statement]:
        """The inserts, and then whatever fails unless the counter is `own` or one ahead."""
        # The handler's transaction is the only writer, so it sees the latest. The column takes no NULL.
        return [*inserts, ("UPDATE pyxams_epoch SET epoch = NULL WHERE epoch - ? NOT IN (0, 1)", (own,))]

    def sweep(self, epoch: int, patience: float) -> None:
        self.run([(f"DELETE FROM {self.home}pyxams_inbox WHERE stamp <= ?", (epoch - 2,))], patience)


class PostgresDialect(PostgresTables, SqliteDialect):
    """A sequence belongs to no snapshot. It is set before the counter's new value commits, so it is never behind."""

    definition = (
        _INBOX.format(id='text COLLATE "C"', long="text", suffix=""),
        # A row lives for moments, so compressing it would be wasted.
        "ALTER TABLE pyxams_inbox ALTER outputs SET STORAGE EXTERNAL",
        _EPOCH.format(suffix=""),
        "CREATE SEQUENCE IF NOT EXISTS pyxams_epoch_latest",
        f"INSERT {_FIRST_EPOCH} ON CONFLICT DO NOTHING",
    )

    def find(self) -> bool:
        from pyxams.databases.libpq import demand, literal

        if found := super().find():
            # A question mark in the schema's name would pass for a parameter.
            sequence = literal(f"{self.home}pyxams_epoch_latest").replace("?", "\\077")
            latest = f"pg_sequence_last_value({sequence})"
            self.checked_epoch, self.next_epoch = f"COALESCE({latest}, 0)", f"setval({sequence}, epoch + 1)"
            # It is worked out for each row, after the row is in the index.
            self._check = f" RETURNING {demand(f'{latest} - ? BETWEEN 0 AND 1', STALE)}"
        return found

    def check_fitness(self) -> None:
        super().check_fitness()
        # No statement can try these rights without moving the sequence.
        sequence = f"{self.home}pyxams_epoch_latest"
        lacking = "SELECT 1 FROM unnest('{SELECT,UPDATE}'::text[]) one WHERE NOT has_sequence_privilege(?::text, one)"
        if self.run([(lacking, (sequence,))])[0]:
            raise RefusedError(f"{self._database.url}: permission denied for the sequence {sequence}", "denied")

    def guarded(self, inserts: list[Statement], own: int) -> Iterable[Statement]:
        return [(sql + self._check, (*values, own)) for sql, values in inserts]


class MysqlDialect(MysqlTables, SqliteDialect):
    """Only a locking read sees past a snapshot, so the check is made on another connection."""

    definition = (
        _INBOX.format(id="char(40)", long="longtext", suffix=MysqlTables.SUFFIX),
        _EPOCH.format(suffix=MysqlTables.SUFFIX),
        f"INSERT IGNORE {_FIRST_EPOCH}",
    )

    def guarded(self, inserts: list[Statement], own: int) -> Iterable[Statement]:
        most = self.longest_statement
        for sql, values in inserts:
            texts = "".join(map(str, values))
            # The server would hang up. Each of these characters is escaped.
            if len(sql) + len(texts) + sum(map(texts.count, "\\\"'")) + 2 * len(values) >= most:
                raise LimitError(f"the inbox keeps the outputs in a row, and max_allowed_packet is {most:,}")
        return self._checked_after(inserts, own)

    def sweep(self, epoch: int, patience: float) -> None:
        # By key, since a scan would wait for every row that a handler has yet to commit.
        table, old = f"{self.home}pyxams_inbox", f"stamp <= {epoch - 2}"
        while keys := [key for (key,) in self.run([(f"SELECT id FROM {table} WHERE {old} LIMIT 2000", ())])[0]]:
            listed = ", ".join("?" * len(keys))
            delete = f"DELETE {table} FROM {table} FORCE INDEX (PRIMARY) WHERE id IN ({listed}) AND {old}"
            self.run([(delete, keys)], patience)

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
