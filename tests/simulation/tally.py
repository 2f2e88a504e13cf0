"""Many histories, with counts of what happened in them."""

import collections
from unittest import mock

from pyxams.manager.commit import decisions
from tests.simulation.broken import breaking
from tests.simulation.history import History
from tests.simulation.inbox.history import InboxHistory
from tests.simulation.inbox.seams import simulating_inbox
from tests.simulation.seams import simulating


def tally(seeds, broken=None):
    """Gives the counts, and the violations by seed. `broken` names a rule."""
    counts, violations, choose = collections.Counter(), {}, decisions.choose

    def counted(*arguments, **options):
        way = choose(*arguments, **options)
        counts[f"decided {way.__name__}"] += 1
        return way

    with breaking(broken), simulating(), mock.patch.object(decisions, "choose", counted):
        for seed in seeds:
            history = History(seed)
            if violation := history.run():
                violations[seed] = violation
            network, orders = history.network, history.audit.orders
            counts.update(histories=1, steps=len(network.trace), faults=len(network.struck), transactions=len(orders))
            counts.update(f"committed, {order.kind}" for order in orders if order.applied)
            counts.update("finished by a recover command" for each in orders if "recover()" in dict(each.told))
            counts["reported unknown"] += sum(order.unknown for order in orders)
            counts.update(f"{kind} {moment} at {verb}" for kind, moment, verb in network.struck)
    return counts, violations


def tally_inbox(seeds, broken=None):
    counts, violations = collections.Counter(), {}
    with breaking(broken), simulating_inbox():
        for seed in seeds:
            history = InboxHistory(seed)
            if violation := history.run():
                violations[seed] = violation
            network, orders = history.network, history.audit.orders
            counts.update(histories=1, steps=len(network.trace), faults=len(network.struck), inputs=len(orders))
            counts.update(f"inbox: {event}" for order in orders for event in order.events())
            counts.update(f"inbox: {event}" for event in history.database.events)
            counts.update(f"{kind} {moment} at {verb}" for kind, moment, verb in network.struck)
    return counts, violations


def tell(seed, broken=None, inbox=False):
    """Gives every step of one history, and its violation."""
    with breaking(broken), simulating_inbox() if inbox else simulating():
        history = (InboxHistory if inbox else History)(seed)
        violation = history.run()
    return history.network.story(), violation
