"""A broker in memory. As with a real one, work stays in the client until the vote, and a branch leaves no trace."""

import contextlib
import functools

from pyxams.xa import codes
from pyxams.xa.codes import XAError
from tests.simulation.network import Lost, Refused
from tests.simulation.threads import Thread


class BrokerSession:
    def __init__(self, network, store):
        self._network, self._store = network, store
        self._session = None
        self._work, self._tied = {}, None
        self._early = {}

    def send(self, order, part):
        self._work[self._tied].append((order, part))

    def identity(self):
        return self._store.name

    def is_same_rm(self, other):
        return other.identity() == self.identity()

    def start(self, xid, flags):
        self._work.setdefault(xid, [])
        self._tied = xid

    def end(self, xid, flags):
        self._tied = None

    def prepare(self, xid):
        if not (work := self._work.pop(xid)):
            return codes.XA_RDONLY
        self._ask("prepare", lambda: self._store.prepared.update({xid: work}), codes.XA_RBROLLBACK)
        return codes.XA_OK

    def commit(self, xid, one_phase):
        if one_phase:
            apply = functools.partial(self._store.apply, self._work.pop(xid))
            self._ask("commit in one phase", apply, codes.XA_RBROLLBACK)
        elif xid not in self._early:
            self._commit_prepared(xid)
        elif error := self._early.pop(xid).join():
            raise error

    def keeps_places(self, xid):
        return True

    def commit_early(self, xid):
        def commit():
            try:
                self._commit_prepared(xid)
            except XAError as error:
                return error

        self._early[xid] = Thread(commit, "early commit").start()

    def rollback(self, xid):
        if self._work.pop(xid, None) is None:
            self._ask("rollback", lambda: self._store.finish(xid, False), codes.XAER_RMFAIL)

    def recover(self, flags):
        return self._ask("list", lambda: list(self._store.prepared), codes.XAER_RMFAIL)

    def forget(self, xid):
        raise XAError(codes.XAER_PROTO, "this broker keeps no heuristic outcome")

    def _commit_prepared(self, xid):
        self._ask("commit", lambda: self._store.finish(xid, True), codes.XA_RETRY)

    def _ask(self, verb, effect, refusal):
        with contextlib.suppress(Lost):
            if not (self._session and self._session.open):
                self._session = self._store.connect()
            try:
                return self._network.request(self._session, verb, effect)
            except Refused:
                raise XAError(refusal, "the broker refused") from None
        raise XAError(codes.XAER_RMFAIL, "the broker did not answer")
