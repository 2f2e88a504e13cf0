"""Delivers exactly-once tasks in this process, through Celery's own tracer, and reads the outcome from outside."""

import uuid

from celery import Celery
from celery.app.trace import build_tracer

from pyxams.contrib.celery import ExactlyOnceTask
from tests.contrib.kombu_kit import stored
from tests.manager.shop import handle


def follow_up(*_):
    pass


class Office:
    """A shop's Celery application. What its tasks send stays on the queue."""

    def __init__(self, shop, tm=None):
        self.shop, self.tm, self.runs = shop, tm, []
        self.app = Celery(shop.name, broker=shop.target.url, backend="cache+memory://", set_as_current=False)
        self.app.conf.update(task_default_queue=shop.name, broker_transport="pyxams.contrib.kombu:Transport")
        self.follow_up = self.app.task(name="follow_up", shared=False, lazy=False)(follow_up)

    def task(self, function=None, **options):
        options = {"base": ExactlyOnceTask, "manager": self.tm, "bind": True, "shared": False, "lazy": False, **options}
        if function is None:
            return self.app.task(**options)
        # Celery compiles a function of the same name.
        function.__name__ = function.__name__.strip("<>").replace("lambda", "bill")
        return self.app.task(**options)(function)

    def bill(self, body):
        """A row, a message and a task."""
        self.runs.append(body)
        handle(self.tm, body, self.shop.invoices)
        self.follow_up.delay(body)

    def deliver(self, task, *arguments, id="one", again=False, **request):
        """Gives the state, and what Celery made of the task's return or error."""
        id = f"{self.shop.name}-{id or uuid.uuid4()}"
        request = {
            "id": id,
            "delivery_info": {"redelivered": again, "exchange": "", "routing_key": self.shop.name},
        } | request
        value, failure, *_ = build_tracer(task.name, task, app=self.app)(id, arguments, {}, request)
        return (failure.state, failure.retval) if failure else ("SUCCESS", value)

    def sent(self):
        """Empties the queue. Each task as its name, arguments, headers and what is embedded."""
        found = stored(self.shop.target.broker, self.shop.name)
        return [(head["headers"]["task"], body[0], head["headers"], body[2]) for head, body in found]

    def effects(self):
        outcome = self.shop.settled()
        return outcome["rows"], outcome["invoices"], [(name, arguments) for name, arguments, *_ in self.sent()]

    def outcomes(self):
        return sorted(each for (each,) in self.shop.db.query("select outcome from pyxams_tasks where id <> 'format'"))


def once(*bodies):
    return sorted(bodies), sorted(bodies), [("follow_up", [body]) for body in bodies]
