"""The verbs of a branch in PostgreSQL, through psycopg 3."""

import binascii
import contextlib
import functools
import itertools
import math
import threading
import time
import weakref
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable
from typing import Any

import psycopg
from psycopg import pq

from pyxams.databases import pg_commits, pg_login
from pyxams.databases.libpq import Results, ServerError, bind, demand
from pyxams.databases.link import ENDED_EARLY, Meanwhile, NoAnswerError, RefusedError, Statement
from pyxams.databases.pg_checked import OTHER_STORE, SYNCED, CheckedLink
from pyxams.databases.pg_commits import LIFE, OWN_LEVEL
from pyxams.databases.pg_limits import Limits
from pyxams.databases.pg_plans import MISSING, Plans
from pyxams.databases.url import DatabaseUrl
from pyxams.xa import codes
from pyxams.xa.codes import XAError
from pyxams.xa.xid import Xid

_IDLE, _ACTIVE = pq.TransactionStatus.IDLE, pq.TransactionStatus.ACTIVE
_IN_TRANSACTION, _FAILED = pq.TransactionStatus.INTRANS, pq.TransactionStatus.INERROR
_CAN_PIPELINE = psycopg.Pipeline.is_supported()
# A transaction's now() is when it began, so one that was begun ahead serves only for this long.
_FRESH = 0.02

_marks = itertools.count(1)

_SYNC_SETTINGS = ["SHOW synchronous_standby_names", "SHOW synchronous_commit", "SHOW client_min_messages"]
# The session's own limits and mode are looked at this often, and after any SQL that mentions them.
_LOOK_AGAIN = 1.0
_OTHER_TRANSACTION = "another transaction"
# SET LOCAL lasts as long as its transaction.
_IS_MARKED = demand("current_setting('pyxams.branch', true) = ?", _OTHER_TRANSACTION)


def gid(xid: Xid) -> str:
    """The spelling of pgjdbc and psycopg."""
    return f"{xid.format_id}_{b64encode(xid.gtrid).decode()}_{b64encode(xid.bqual).decode()}"


def xid_of(text: str) -> Xid | None:
    try:
        format_id, gtrid, bqual = text.split("_")
        xid = Xid(int(format_id), b64decode(gtrid), b64decode(bqual))
    except (ValueError, binascii.Error):
        return None
    return xid if gid(xid) == text else None


@functools.lru_cache(maxsize=256)
def _if_ours(same_store: str, columns: str) -> str:
    """A query that fails unless its parameter is the open transaction's mark."""
    return f"SELECT {_IS_MARKED}, {same_store}, {columns}"


class PostgresLink(CheckedLink):
    overlaps = True

    def __init__(self, url: DatabaseUrl, timeout: float, *, private: bool, raw: Any = None) -> None:
        """`raw` is a connection to use in place of a new one."""
        super().__init__(url, timeout, raw or pg_login.connect(url, timeout, private=private))
        self._limits = Limits(self._pg.server_version, on_linux=self._server.on_linux)
        self._cursors: weakref.WeakSet[psycopg.ServerCursor[Any]] | None = None
        # The value of pyxams.branch in the open transaction, and in no other on this connection.
        self._mark = ""
        self._patience = self._ahead_since = 0.0
        self._opened: Results = []
        # Something is left in the session that the next transaction must not find.
        self._spoilt = False
        self._plans, self._unplanned = Plans(self._line), False
        self._has_standbys = self._begins_read_only = self._looking = False
        self._looked = -math.inf

    def configure(self, setup: Callable[[Any], object]) -> None:
        self.may_be_changed = self._plans.in_doubt = True
        super().configure(setup)

    def is_reusable(self) -> bool:
        expected = _IDLE if self.ahead_for is None else _IN_TRANSACTION
        if self.closed or self._spoilt:
            return False
        return self._pg.transaction_status == expected

    def has_hung_up(self) -> bool:
        # An idle server says nothing otherwise.
        return bool(self._line.readable(0))

    def begin(self, xid: Xid, patience: float) -> None:
        self._patience = patience
        if self.ahead_for == threading.get_ident() and time.monotonic() - self._ahead_since < _FRESH:
            self.ahead_for = None
            self._take_up(self._opened)
        else:
            self._take_up(self._exchange("; ".join([self._begin(), *self._opening()]))[1:])

    def limit(self, seconds: float) -> None:
        # Another thread may be fetching from a cursor on the server.
        if (
            self._pg.transaction_status == _IN_TRANSACTION
            and not self._pg.pipeline_status
            and self.raw.lock.acquire(False)
        ):
            try:
                shown = [each.get_value(0, 0) for each in self._exchange("; ".join(self._limits.showing))]
                self._exchange("; ".join(self._limits.setting(shown, seconds)))
            finally:
                self.raw.lock.release()

    def is_open(self) -> bool:
        return not self.closed and self._pg.transaction_status in (_IN_TRANSACTION, _FAILED, _ACTIVE)

    def has_failed(self) -> bool:
        return not self.closed and self._pg.transaction_status == _FAILED

    def was_reached(self) -> bool:
        return self._conclude([])[0] is not None

    def only_read(self) -> bool:
        return self.may_be_read_only and self._mode()[0]

    def undo_to(self, savepoint: str) -> None:
        # psycopg forgets its prepared statements when it sees a rollback, though only in a text that is new to it.
        self.doubt_plans()
        with self._through_psycopg():
            self.raw.execute(f"ROLLBACK TO SAVEPOINT {savepoint} /* {next(_marks)} */", prepare=False)

    def commit(
        self, xid: Xid, statements: Iterable[Statement] = (), *, ahead: bool = False, meanwhile: Meanwhile = None
    ) -> None:
        self._check_idle()
        plans = None if self.pooled or self._unplanned or self.raw.prepare_threshold is None else self._plans
        spell = bind if plans is None else plans.spell
        # One request, so a paused process never holds the locks that the statements take.
        request = [spell((_if_ours(self._same_store, SYNCED), (self._mark,)))]
        if ours := [*map(spell, statements)]:
            request += (self._own_role, *ours)
        try:
            self._run_checked([*request, "COMMIT"], meanwhile, ahead=ahead)
        except ServerError as error:
            if plans is not None and error.state == MISSING:
                # Something that we do not see drops them, such as a function.
                self._unplanned, error.code = True, codes.XA_RBTRANSIENT
            raise

    def doubt_plans(self) -> None:
        self._plans.in_doubt = True

    def rollback(self, xid: Xid) -> None:
        self._close_cursors()
        if self._pg.transaction_status == _ACTIVE or self._pg.pipeline_status:
            # An interrupt may have left a statement running, which would keep its locks to the end.
            self.cancel()
            self.close()
        elif self._pg.transaction_status != _IDLE:
            # A standby refuses writes, and a new connection may find the primary.
            self._spoilt |= self._begins_read_only and self.has_failed()
            # So that it forgets its prepared statements, one of which may be the cause.
            self.doubt_plans()
            with self._through_psycopg():
                self.raw.rollback()

    def prepare(self, xid: Xid, meanwhile: Meanwhile = None) -> str | None:
        name = gid(xid)
        if self.may_be_read_only and self._mode()[1]:
            self._conclude(["COMMIT"])
            return None
        trace = [pg_commits.insertion(self.commits)] if self.commits and not self.may_be_read_only else []
        try:
            # In a failed transaction PREPARE would roll back and report success. The check before it fails there.
            sql = [self._own_role, *trace, f"PREPARE TRANSACTION '{name}'"]
            number, life, *_ = self._conclude(sql, meanwhile, also=SYNCED)
        except ServerError as error:
            disabled = error.state == "55000" and "max_prepared_transactions" in str(error)
            if (disabled and self.can_prepare) or "pyxams_commits" in str(error):
                # What we learned on connecting no longer holds, and the next connection learns it anew.
                self.close()
                error.code = codes.XA_RBTRANSIENT
            raise
        if number is None:
            # It wrote no row. It was prepared all the same, since that refuses a NOTIFY or a write to a foreign
            # table, which a plain commit would let out before the decision.
            self._exchange(f"COMMIT PREPARED '{name}'")
        return number and f"{number}@{life}"

    def finish(self, xid: Xid, *, commit: bool, ahead: bool = False) -> None:
        try:
            if commit:
                self._commit_prepared(gid(xid), ahead)
            else:
                self._exchange(f"ROLLBACK PREPARED '{gid(xid)}'")
        except ServerError as error:
            cure = ""
            if error.state in ("42501", "25006"):
                # A role was left set on this connection, or it leads to a standby. The next try gets another.
                self.close()
            if error.state == "42501" and "pg_logical" not in str(error):
                cure = (
                    ". Recover with the login that prepared it, or as a superuser. Workers with several logins "
                    "need a role in common: add options=-c%20role%3DNAME to each URL"
                ) + ". Behind a pooler, no client may leave a SET ROLE in its session" * self.pooled
            # 0A000: the branch is in another database of the cluster. 55000: someone else is finishing it.
            known = {"42704": codes.XAER_NOTA, "0A000": codes.XAER_NOTA, "55000": codes.XA_RETRY}
            raise XAError(known.get(error.state, codes.XAER_RMERR), f"branch {xid}: {error}{cure}") from error

    def prepared(self) -> dict[Xid, float | None]:
        # A standby lists none, whatever it has.
        rows = self.execute(
            f"{OWN_LEVEL}; {self._on_primary}; SELECT gid, extract(epoch FROM now() - prepared) "
            "FROM pg_prepared_xacts WHERE database = current_database()"
        )
        return {xid: float(age) for text, age in rows if (xid := xid_of(text))}

    def track(self, cursor: Any) -> None:
        if isinstance(cursor, psycopg.ServerCursor):
            self._cursors = self._cursors or weakref.WeakSet()
            self._cursors.add(cursor)

    def has_buffered(self, cursor: Any) -> bool:
        return not isinstance(cursor, psycopg.ServerCursor) and not self._pg.pipeline_status

    def cancel(self) -> bool:
        if not self.closed and self._pg.transaction_status == _ACTIVE:
            try:
                self.raw.cancel_safe(timeout=2)
            except psycopg.Error:
                return False
            # A pooler could pass it on late, to the session's next statement.
            self._spoilt |= self.pooled
        return True

    def interrupt(self) -> None:
        # A server that waits for a lock does not notice a closed socket.
        self.cancel()
        self._hang_up()

    def _begin(self) -> str:
        """As psycopg would spell it for this connection."""
        raw, words = self.raw, ["BEGIN"]
        if raw.isolation_level is not None:
            words.append(f"ISOLATION LEVEL {raw.isolation_level.name.replace('_', ' ')}")
        if raw.read_only is not None:
            words.append("READ ONLY" if raw.read_only else "READ WRITE")
        if raw.deferrable is not None:
            words.append("DEFERRABLE" if raw.deferrable else "NOT DEFERRABLE")
        return " ".join(words)

    def _opening(self) -> list[str]:
        """What follows BEGIN. Its results go to `_take_up`."""
        self._looking = self.may_be_changed or time.monotonic() - self._looked > _LOOK_AGAIN
        looks = ["SHOW transaction_read_only", *self._limits.showing] if self._looking else []
        return [self._new_mark(), *looks, *self._limits.opening(self._patience)]

    def _take_up(self, opened: Results) -> None:
        shown = None
        if self._looking:
            self._looked, self.may_be_changed = time.monotonic(), False
            read_only, *shown = (each.get_value(0, 0) for each in opened[1 : 2 + len(self._limits.showing)])
            self._begins_read_only = read_only == b"on"
        self.may_be_read_only = self._begins_read_only
        if corrections := self._limits.corrections(shown, self._patience):
            self._exchange("; ".join(corrections))

    def _new_mark(self) -> str:
        self._mark = f"b{next(_marks)}"
        return f"SET LOCAL pyxams.branch = '{self._mark}'"

    def _mode(self) -> tuple[bool, bool]:
        """Whether the transaction is read-only and has written nothing, and whether the server is a standby."""
        number, _, read_only, standby = self._conclude(
            [], also="current_setting('transaction_read_only'), pg_is_in_recovery()"
        )
        self.may_be_read_only = read_only == "on"
        return self.may_be_read_only and number is None, standby == "t"

    def _close_cursors(self) -> None:
        """On our side only. A later FETCH or CLOSE would run in whichever transaction has the connection by then."""
        while self._cursors:
            with contextlib.suppress(KeyError):
                cursor = self._cursors.pop()
                self._spoilt |= cursor.withhold and not cursor.closed
                psycopg.Cursor.close(cursor)

    def _conclude(self, sql: list[str], meanwhile: Meanwhile = None, *, also: str = "0") -> tuple[Any, ...]:
        """Run `sql` if the transaction is the branch's. Gives its number if it wrote, the server's life and `also`."""
        self._check_idle()
        columns = f"pg_current_xact_id_if_assigned(), {LIFE}, {also}"
        check = bind((_if_ours(self._same_store, columns), (self._mark,)))
        return self._line.rows(self._run_checked([check, *sql], meanwhile)[0])[0][2:]

    def _check_idle(self) -> None:
        self._close_cursors()
        if self._pg.transaction_status == _ACTIVE or self._pg.pipeline_status:
            self.close()
            raise RefusedError("a query, COPY or pipeline was still running")

    def _run_checked(self, request: list[str], meanwhile: Meanwhile = None, *, ahead: bool = False) -> Results:
        """The request begins with `_if_ours`."""
        try:
            return self._run_ahead(request, meanwhile) if ahead else self._send("; ".join(request), meanwhile)
        except ServerError as error:
            if not error.before and error.is_about(_OTHER_TRANSACTION):
                raise RefusedError(ENDED_EARLY, code=codes.XA_RBPROTO) from None
            if not error.before and error.is_about(OTHER_STORE):
                self.close()
                raise RefusedError(f"{self._url} now leads to another server", code=codes.XA_RBTRANSIENT) from None
            raise

    def _commit_prepared(self, name: str, ahead: bool) -> None:
        """It runs outside any transaction, and so at the session's sync level, which we can only look at."""
        # The rest matters only with a standby. If one has just come, we make sure the slow way.
        request = [f"COMMIT PREPARED '{name}'", *_SYNC_SETTINGS[: 3 if self._has_standbys else 1]]
        if _CAN_PIPELINE:
            results = self._run_ahead(request, alone=True) if ahead else self._send(request)
        else:
            results = [*self._send(request[0]), *self._send(request[1])]
        shown = [each.get_value(0, 0) for each in results[1 : len(request)]]
        if not shown:
            raise NoAnswerError(f"{self._url} committed, and did not say whether its standby has that")
        self._has_standbys = bool(shown[0])
        waited = len(shown) == 3 and shown[1] in (b"on", b"remote_apply") and shown[2] != b"error"
        if self._has_standbys and not waited:
            # Or the decision could be dropped, and a failover then bring the branch back to be rolled back.
            self._write_through(f"NOT EXISTS (SELECT FROM pg_prepared_xacts WHERE gid = '{name}')")

    def _run_ahead(self, request: list[str], meanwhile: Meanwhile = None, *, alone: bool = False) -> Results:
        """Commit, and begin the next transaction, which may fail and do no harm. `alone` sends a pipeline."""
        sent, opening = time.monotonic(), self._opening()
        statements = [*request, self._begin(), *opening]
        try:
            results = self._send(statements if alone else "; ".join(statements), meanwhile)
        except ServerError as error:
            if not any((result.command_status or b"").startswith(b"COMMIT") for result in error.before):
                raise
            self.close()
            return list(error.before)
        self.ahead_for, self._ahead_since, self._opened = threading.get_ident(), sent, results[-len(opening) :]
        return results
