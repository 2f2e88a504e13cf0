"""What a broker and a database have in common: branches that prepare, and work that takes effect."""

from pyxams.xa import codes
from pyxams.xa.codes import XAError
from tests.simulation.network import Server


class Store(Server):
    """A piece of work is an order and the name of one of its parts."""

    def __init__(self, name):
        super().__init__(name)
        self.prepared = {}

    def records(self):
        """The decisions and votes that it holds."""
        return []

    def apply(self, work):
        for order, part in work:
            order.applied.add(part)

    def finish(self, xid, commit):
        if xid not in self.prepared:
            raise XAError(codes.XAER_NOTA, f"there is no branch {xid}")
        work = self.prepared.pop(xid)
        if commit:
            self.apply(work)
