"""A broker in memory with one queue of orders. It lends each to one subscription, and takes it back with the link."""

from dataclasses import dataclass

from tests.simulation.network import Server, Session
from tests.simulation.scheduler import scheduler


@dataclass(eq=False)
class Stored:
    order: object
    holder: object = None
    deliveries: int = 0


class BrokerSession(Session):
    # The broker has dropped it, and no word of that has reached the client.
    forsaken = False
    # Called when the client notices the end.
    on_loss = None

    def forsake(self, *, unseen):
        if not self.forsaken:
            self.forsaken = True
            self.server.dismiss(self)
            scheduler.after(unseen, self.close)

    def close(self):
        if self.open:
            scheduler.after(scheduler.random.choice((0, 0, 0.05, 0.5)), self.on_loss)
        super().close()
        if not self.lingers:
            self.server.dismiss(self)


class Broker(Server):
    def __init__(self):
        super().__init__("mq")
        self.queue = []
        self._subscriptions = []

    def new_session(self, process):
        return BrokerSession(self, process)

    def restart(self):
        """It does not store which messages it has delivered."""
        self._subscriptions = []
        for each in self.queue:
            each.holder, each.deliveries = None, 0
        super().restart()

    def put(self, orders):
        self.queue += map(Stored, orders)
        self._dispatch()

    def subscribe(self, subscription):
        self._subscriptions.append(subscription)
        self._dispatch()

    def unsubscribe(self, subscription):
        if subscription in self._subscriptions:
            self._subscriptions.remove(subscription)
            for each in self._held_by(subscription):
                each.holder = None
            self._dispatch()

    def dismiss(self, session):
        for each in [each for each in self._subscriptions if each.session is session]:
            self.unsubscribe(each)

    def widen(self, subscription):
        if subscription in self._subscriptions and len(self._held_by(subscription)) >= subscription.window:
            subscription.window += 1
            self._dispatch()

    def consume(self, deliveries):
        """False, and nothing happens, unless each is still lent to its subscription."""
        if any(each.handle not in self._held_by(each.subscription) for each in deliveries):
            return False
        for each in deliveries:
            self.queue.remove(each.handle)
            each.subscription.window = max(each.subscription.prefetch, each.subscription.window - 1)
        self._dispatch()
        return True

    def lent_to(self, process):
        return [each for each in self.queue if each.holder and each.holder.session.process is process]

    def _held_by(self, subscription):
        return [each for each in self.queue if each.holder is subscription]

    def _dispatch(self):
        for stored in self.queue:
            if stored.holder is None:
                if not (free := [each for each in self._subscriptions if len(self._held_by(each)) < each.window]):
                    return
                stored.holder, stored.deliveries = scheduler.random.choice(free), stored.deliveries + 1
                stored.holder.push(stored)
