"""An XAResource in memory, for answers that a real server seldom gives."""

import pyxams
from pyxams.xa.codes import HEURISTIC_CODES


class Scripted:
    """`script` maps a call to an XA code to raise, or to a function to run first. `calls` may be shared."""

    def __init__(self, name="x", calls=None, *, vote=pyxams.XA_OK, **script):
        self.name, self.vote, self.script = name, vote, script
        self.calls = [] if calls is None else calls
        self.prepared = set()
        self.outcomes = []

    def _call(self, verb, xid):
        self.calls.append(f"{self.name}.{verb}")
        step = self.script.get(verb)
        if callable(step):
            step()
        elif step is not None:
            if step == pyxams.XAER_NOTA:
                self.prepared.discard(xid)
            elif step in HEURISTIC_CODES.values():
                self.prepared.add(xid)
            raise pyxams.XAError(step, f"{self.name} was told to fail")

    def start(self, xid, flags=0):
        self._call({0: "start", pyxams.TMJOIN: "join", pyxams.TMRESUME: "resume"}[flags], xid)

    def end(self, xid, flags=pyxams.TMSUCCESS):
        self._call({pyxams.TMSUCCESS: "end", pyxams.TMSUSPEND: "suspend", pyxams.TMFAIL: "fail"}[flags], xid)

    def prepare(self, xid):
        self._call("prepare", xid)
        if self.vote == pyxams.XA_OK:
            self.prepared.add(xid)
        return self.vote

    def commit(self, xid, one_phase=False):
        self._call("one_phase" if one_phase else "commit", xid)
        if not one_phase and xid not in self.prepared:
            raise pyxams.XAError(pyxams.XAER_NOTA)
        self._finish({xid}, "committed")

    def rollback(self, xid):
        self._call("rollback", xid)
        self._finish({xid}, "rolled-back")

    def _finish(self, xids, outcome):
        # With no call between the two, so that no interrupt can part them. A server would do both or neither.
        self.prepared -= xids
        self.outcomes += [outcome]

    def forget(self, xid):
        self._call("forget", xid)
        self.prepared.discard(xid)

    def recover(self, flags):
        return list(self.prepared)

    def is_same_rm(self, other):
        return other is self
