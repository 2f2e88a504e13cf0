"""What every cell of the matrix has: links that can be cut, and a victim that is struck at a worker's moment."""

from tests.crash.cells import CUTS, KILLS
from tests.support.proxy import Proxy


class Stage:
    def __init__(self, shop, cell, stack):
        self.shop, self.cell, self._stack = shop, cell, stack
        self.broker, self.server = shop.target.broker, shop.db.server
        port = self.broker.stomp_port if cell.transport == "stomp" else self.broker.openwire_port
        self.links = {"broker-link": Proxy(port), "database-link": Proxy(self.server.port)}
        for proxy in self.links.values():
            stack.enter_context(proxy)

    def aim(self, step, xid):
        """The link that carries a step, the request that makes it take effect, and the reply to that."""
        raise NotImplementedError

    def await_moment(self, child):
        """Gives the step's xid, and whatever the worker said first."""
        early = []
        while (news := child.hear())[0] != "moment":
            early.append(news)
        return news[1], early

    def strike(self, child):
        victim, (when, step, *_) = self.cell.victim, self.cell.moment
        kills = dict(zip(KILLS, (child.kill, self.broker.kill, self.server.kill), strict=True))
        xid, early = self.await_moment(child)
        if when == "inside":
            proxy, request, reply = self.aim(step, xid)
            if victim in CUTS:
                rule = proxy.cut(request, CUTS[victim], reply=reply)
            else:
                rule = proxy.on(request, "forwarded", kills[victim])
            child.line.send("go")
            rule.wait()
        else:
            (kills.get(victim) or self.links[victim].cut_all)()
            if victim != "client":
                child.line.send("go")
        self.broker.start()
        self.server.start()
        return early
