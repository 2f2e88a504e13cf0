"""The decision log: who is alive, and what they have decided."""

import contextlib
import itertools
import logging
import os
import socket
import threading
import time
from collections import deque
from dataclasses import dataclass

from pyxams.databases.link import NoAnswerError, RefusedError
from pyxams.databases.url import DatabaseUrl
from pyxams.errors import Error, StorageError, TransactionStateError
from pyxams.manager.log import lineage, xids
from pyxams.manager.log.ledger import PATIENCE, Ledger, View, is_fenced
from pyxams.manager.log.presence import FilePresence, ServerPresence
from pyxams.manager.log.records import Row

logger = logging.getLogger("pyxams.manager")


@dataclass(slots=True)
class _Ticket:
    row: Row
    taken: bool = False
    error: Error | None = None


class Incarnation:
    """One spell of a process's membership of the log. Once fenced it decides nothing more, and another follows."""

    def __init__(self, log: str) -> None:
        self.id = xids.new_id()
        self.log = log
        self.retired = False
        # An insert of its row went unanswered, and may yet arrive.
        self.may_return = False
        # As `lineage` has it in the log.
        self.epoch = 0
        # The identity of each last resource in which it has a row.
        self.deciders: dict[Ledger, str] = {}
        self.tickets: deque[_Ticket] = deque()
        self._serials = itertools.count(1)

    def new_transaction(self) -> str:
        return xids.transaction_id(self.log, self.id, next(self._serials), self.epoch)


class Log:
    def __init__(self, url: DatabaseUrl, name: str, lease: float) -> None:
        self.ledger = Ledger(url)
        self._name = name
        self.lease = lease
        self._presence = (FilePresence if self.ledger.is_file else ServerPresence)(self.ledger)
        self._current: Incarnation | None = None
        self._renewed = 0.0
        self._closed = False
        self._joining = threading.RLock()
        self._enrolling = threading.Lock()
        self._writing = threading.Lock()

    @property
    def mine(self) -> str | None:
        """The incarnation of this process, as long as no decision of its can be on the way unbeknown to it."""
        current = self._current
        return None if current is None or current.retired else current.id

    def incarnation(self) -> Incarnation:
        current = self._current
        if current is not None and not current.retired:
            return current
        with self._joining:
            if self._closed:
                raise TransactionStateError("the transaction manager is closed")
            if self._current is None or self._current.retired:
                self._leave()
                self._current = self._join()
            return self._current

    def enroll(self, incarnation: Incarnation, ledger: Ledger, resource: str) -> None:
        """Let a last resource decide for the incarnation."""
        if ledger in incarnation.deciders:
            return
        with self._enrolling:
            if ledger in incarnation.deciders:
                return
            identity = ledger.create()
            if identity != incarnation.log and identity not in incarnation.deciders.values():
                # The row there comes first. The other way round, a fenced process could write itself back in.
                self._insert_member(ledger, incarnation)
                if incarnation.epoch:
                    lineage.note(self.ledger, incarnation.id, identity, ledger.view().place)
                owner, values = self.ledger.owner_row(incarnation.id)
                insert = f"INSERT INTO pyxams_deciders VALUES ({owner}, ?, ?, ?) ON CONFLICT DO NOTHING"
                try:
                    self.ledger.repeatable([(insert, (*values, identity, self._name, resource))])
                except Error as error:
                    incarnation.retired |= is_fenced(error)
                    raise
                with contextlib.suppress(Error):
                    self._clear_strays(ledger, incarnation)
            incarnation.deciders[ledger] = identity

    def decide(self, incarnation: Incarnation, row: Row) -> None:
        """Write a decision or a vote durably. Those that wait for one write share the next."""
        ticket = _Ticket(row)
        incarnation.tickets.append(ticket)
        with self._writing:
            if not ticket.taken:
                self._write([incarnation.tickets.popleft() for _ in range(len(incarnation.tickets))])
        if ticket.error is not None:
            incarnation.retired |= is_fenced(ticket.error)
            raise ticket.error

    def is_member(self, incarnation: Incarnation) -> bool:
        view = self.ledger.view()
        self.ledger.expect(incarnation.log, view.identity)
        return incarnation.id in view.members

    def dead(self, view: View) -> set[str]:
        mine = self.mine
        others = {key: member for key, member in view.members.items() if member.log == view.identity and key != mine}
        dead = {key for key, member in others.items() if member.expired}
        return dead | self._presence.absent({key: member for key, member in others.items() if key not in dead})

    def fence_dead(self, view: View) -> set[str]:
        dead = self.dead(view)
        self.ledger.fence(dead)
        with self._joining:
            self._presence.drop(dead)
        for key in dead:
            logger.info("fenced incarnation %s of process %r", key, view.members[key].process)
        return dead

    def stay_alive(self) -> View:
        """Renew the lease, or come back as a new incarnation after being fenced. Gives the members."""
        incarnation = self.incarnation()
        with self._joining:
            if not incarnation.retired:
                self._presence.hold(incarnation.id)
        view = self.ledger.view()
        if incarnation.id not in view.members:
            if not incarnation.retired:
                logger.warning("incarnation %s was fenced, or its log has gone; starting another", incarnation.id)
            incarnation.retired = True
            self.incarnation()
            return view
        due = time.monotonic() - self._renewed > self.lease / 4
        if due:
            renew = f"UPDATE pyxams_incarnations SET expires = {self.ledger.now} + ? WHERE id = ?"
            self.ledger.repeatable([(renew, (self.lease, incarnation.id))], PATIENCE)
            self._renewed = time.monotonic()
        # A snapshot of a server has the same place, and shows as a copy only from the next epoch on.
        if incarnation.epoch and (due or not self.ledger.is_file):
            self._advance(incarnation, view.place)
        return view

    def resign(self, *, idle: bool) -> None:
        """Delete what is finished. If nothing is under way, leave no row behind in the last resources either."""
        if (incarnation := self._current) is None:
            return
        self.ledger.flush()
        for ledger, identity in list(incarnation.deciders.items()):
            ledger.flush()
            if idle and identity != incarnation.log:
                ledger.fence([incarnation.id])
                view = ledger.view(members=False, rows=("owner = ?", (incarnation.id,)))
                if view.identity == identity and not view.rows:
                    delete = "DELETE FROM pyxams_deciders WHERE owner = ? AND ledger = ?"
                    self.ledger.repeatable([(delete, (incarnation.id, identity))], PATIENCE)

    def close(self) -> None:
        with self._joining:
            self._closed = True
            try:
                with contextlib.suppress(Error):
                    self._leave()
            finally:
                self.ledger.database.close()

    def _advance(self, incarnation: Incarnation, place: str) -> None:
        if lineage.advance(self.ledger, incarnation.id, incarnation.log, place, incarnation.epoch):
            incarnation.epoch += 1
        else:
            logger.warning("the log is not as incarnation %s left it; starting another", incarnation.id)
            incarnation.retired = True

    def _join(self) -> Incarnation:
        if self.ledger.is_file:
            try:
                os.makedirs(os.path.dirname(self.ledger.url.database), exist_ok=True)
            except OSError as error:
                raise StorageError(f"cannot make the folder of the log {self.ledger.url}: {error}") from error
            self.ledger.database.ask(lambda link: link.execute("PRAGMA journal_mode = WAL"))
        incarnation = Incarnation(self.ledger.create())
        incarnation.epoch = lineage.begin(self.ledger, incarnation.id, incarnation.log, self.ledger.view().place)
        # The lock comes before the row, or the newcomer would look dead.
        self._presence.hold(incarnation.id)
        try:
            self._insert_member(self.ledger, incarnation)
        except BaseException:
            self._presence.drop([incarnation.id])
            raise
        self._renewed = time.monotonic()
        return incarnation

    def _leave(self) -> None:
        if (leaving := self._current) is not None:
            leaving.retired = True
            self._presence.drop([leaving.id])
            self._current = None
            # With its lock gone, anyone will fence it if we cannot.
            with contextlib.suppress(Error):
                self.ledger.fence([leaving.id])

    def _insert_member(self, ledger: Ledger, incarnation: Incarnation) -> None:
        """Never sent again after no answer: the first could arrive after a fence, and so undo it."""
        if incarnation.may_return:
            raise NoAnswerError(f"a database did not answer as incarnation {incarnation.id} joined it")
        insert = f"INSERT INTO pyxams_incarnations VALUES (?, ?, ?, {ledger.now} + ?) ON CONFLICT DO NOTHING"
        process = ascii(f"{self._name} on {socket.gethostname()}, pid {os.getpid()}")[1:-1]
        process += self._presence.remark(incarnation.id)
        try:
            ledger.once([(insert, (incarnation.id, incarnation.log, process, self.lease))])
        except BaseException as error:
            if not isinstance(error, RefusedError):
                incarnation.retired = incarnation.may_return = True
            raise

    def _clear_strays(self, ledger: Ledger, incarnation: Incarnation) -> None:
        """Drop the rows of those who died halfway through `enroll`."""
        log, there, here = incarnation.log, ledger.view().members, self.ledger.view()
        strays = [key for key, member in there.items() if member.log == log and key not in here.members]
        if incarnation.epoch:
            # The others may be at work with the log that this one is a copy of.
            known = lineage.Lineage(self.ledger, log, here.place, strays)
            strays = [key for key in strays if known.knows(key) and not known.is_elsewhere(key, log, here.place)]
        if here.identity == log:
            ledger.fence(strays)

    def _write(self, tickets: list[_Ticket]) -> None:
        error: Error | None = NoAnswerError(f"the write to {self.ledger.url} was interrupted")
        try:
            finished = self.ledger.finished(only_many=True)
            self.ledger.once([self.ledger.fenced_write(each.row) for each in tickets] + self.ledger.deletion(finished))
            error = None
            self.ledger.deleted(finished)
        except Error as failure:
            error = failure
        finally:
            for ticket in tickets:
                ticket.taken, ticket.error = True, error
