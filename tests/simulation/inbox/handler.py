"""The application's handler. Each run chooses its path anew, so a second run seldom does what the first did."""

import pyxams
from tests.simulation.inbox.audit import Run
from tests.simulation.inbox.network import PERIOD
from tests.simulation.scheduler import scheduler


def handle(tm, orders, message):
    order = orders[int(message.body)]
    order.runs.append(run := Run(order, f"run {len(order.runs)}"))
    try:
        _work(tm, order, run)
    except Exception:
        run.raised = True
        raise
    run.returned = True


def _work(tm, order, run):
    random = scheduler.random
    if random.random() < 0.35:
        # With a callback, the worker's own thread settles.
        tm.current().after_completion(lambda status: None)
    if random.random() < 0.85:
        run.writes = True
        tm.connection("db").execute("work", [run])
    run.saw_own_effects = bool(order.effects)
    if run.saw_own_effects and random.random() < 0.5:
        raise random.choice((pyxams.Reject, ValueError))("it is billed already")
    if random.random() < 0.05:
        scheduler.block(PERIOD * random.choice((0.1, 0.1, 1, 2.5)))
    # A first send to a queue is tried out, which would show a worker that its link is dead.
    for number in range(random.choice((0, 1, 1, 2) if run is order.runs[0] else (0, 0, 0, 1, 2))):
        run.outputs.append(body := f"{order.number} {run.name} output {number}")
        tm.session("mq").send("receipts" if number else "invoices", body)
    if random.random() < 0.25:
        raise random.choice((pyxams.Reject, pyxams.Reject, ValueError))("not this time")
