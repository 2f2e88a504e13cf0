"""The `Transport` through which the real client reaches the broker in memory."""

import math

from pyxams.errors import BrokerError, ConnectionLostError, OutcomeUnknownError
from pyxams.message.message import Message
from pyxams.transports.interface import Delivery, Output
from tests.simulation.network import Lost, Refused
from tests.simulation.scheduler import scheduler
from tests.simulation.threads import Event


class Link:
    endpoint, timed_out, postponed = "mq", False, ()

    def __init__(self, session):
        self.error, self._session, self._news = None, session, Event()
        session.on_loss = lambda: self.fail("the broker closed it")

    def check(self):
        if self.error is not None:
            raise ConnectionLostError(str(self.error))

    def has_unread(self):
        return False

    def read_ahead(self):
        pass

    def wait(self, done, timeout):
        deadline = scheduler.now + (math.inf if timeout is None else timeout)
        while not done():
            self.check()
            self._news.wait(min(deadline - scheduler.now, 3600))
            if scheduler.now >= deadline:
                return bool(done())
        return True

    def wake(self):
        news, self._news = self._news, Event()
        news.set()

    def fail(self, reason):
        if self.error is None:
            self.error = ConnectionLostError(f"lost the connection to mq: {reason}")
            self._session.close()
            self.wake()


class Subscription:
    def __init__(self, transport, interest, deliver):
        self.session, self.prefetch, self.window = transport.session, interest.prefetch, interest.prefetch
        self._transport, self._source, self._deliver = transport, interest.destination, deliver
        self._last_arrival = 0.0

    def push(self, stored):
        order, name = stored.order, f"ID:sender-1:1:1:{stored.order.number}"
        message = Message(
            body=str(order.number),
            destination=self._source,
            id=name,
            expires=order.expires,
            redelivered=stored.deliveries > 1,
            delivery_count=stored.deliveries,
        )

        def arrive():
            if self.session.open:
                self._deliver(Delivery(message, self, stored, broker_id=name))
                self._transport.link.wake()

        self._last_arrival = max(self._last_arrival + 1e-6, scheduler.now + scheduler.delay())
        scheduler.after(self._last_arrival - scheduler.now, arrive)

    def starved(self):
        self.session.server.widen(self)

    def hides_groups(self):
        return False

    def is_intact(self):
        return True

    def close(self, *, delivered=False):
        self._transport.ask("unsubscribe", lambda: self.session.server.unsubscribe(self))


class Transport:
    server, most_inputs, max_frame, keeps_places = "simulated", 1000, 10**6, True

    def __init__(self, history):
        self._network, self._audit = history.network, history.audit
        try:
            self.session = history.broker.connect()
        except Lost:
            raise ConnectionLostError("cannot connect to mq") from None
        self.link = Link(self.session)

    def ask(self, verb, effect, unanswered=ConnectionLostError):
        self.link.check()
        if self.session.forsaken and scheduler.random.random() < 0.8:
            # Not even a reset comes back.
            self.link.wait(bool, None)
        try:
            return self._network.request(self.session, verb, lambda: self._reach(effect))
        except Lost:
            self.link.fail(f"no answer to {verb}")
            raise unanswered(str(self.link.error)) from None
        except Refused:
            if verb not in ("settle", "try sending"):
                # A broker has no other way to refuse these.
                self.link.fail(f"it hung up at {verb}")
                self.link.check()
            raise BrokerError("the broker refused") from None

    def ping(self):
        self.ask("ping", lambda: None)

    def subscribe(self, interest, deliver, *, transacted, redeliver=None):
        subscription = Subscription(self, interest, deliver)
        self.ask("subscribe", lambda: self.session.server.subscribe(subscription))
        return subscription

    def encode(self, message):
        return Output(message, None, len(message.body))

    def try_sending(self, outputs):
        self.ask("try sending", lambda: None)

    def discard(self, delivery, *, expired):
        self.ask("discard", lambda: self._commit([delivery], [], discarded=True))

    def commit_work(self, inputs, outputs):
        self.ask("settle", lambda: self._commit(inputs, outputs), OutcomeUnknownError)

    def close(self):
        self.link.fail("it was closed")

    def _reach(self, effect):
        return self.session.close() if self.session.forsaken else effect()

    def _commit(self, inputs, outputs, *, discarded=False):
        if not self.session.server.consume(inputs):
            self._audit.alarms.append("an input was acknowledged that its subscription does not hold")
            return
        for each in inputs if discarded else ():
            each.handle.order.burials += 1
        for each in outputs:
            self._audit.hear_output(each.message)
