"""Workers relay orders into a database while they are killed at random: `make relay`."""

import collections
import functools
import random
import time

from tests.manager.shop import Shop
from tests.support.waiting import wait_for


def relay(shop: Shop, *, orders, kills, seed, workers=4, halfway=None, **plan):
    """Gives the counts of what went wrong, and of the kills that fell while orders were left.

    `halfway` is called once, under load. `plan` goes to each worker.
    """
    chance, bodies = random.Random(seed), [str(number) for number in range(orders)]
    shop.put(*bodies)
    running = [shop.spawn("consume", **plan) for _ in range(workers)]

    def count():
        return shop.db.query("select count(*) from invoices")[0][0]

    @functools.cache
    def await_start(worker):
        worker.stdout.readline()

    # Spread over the first nine tenths of the work, so that every kill falls while there is some left.
    under_load = 0
    for number, mark in enumerate(sorted(chance.randrange(1, orders * 9 // 10) for _ in range(kills))):
        wait_for(lambda mark=mark: count() >= mark, timeout=120)
        time.sleep(chance.uniform(0, 0.01))
        victim = chance.randrange(workers)
        # One that is still starting would have nothing to lose.
        await_start(running[victim])
        assert running[victim].poll() is None, "a worker ended by itself"
        if halfway and number == (kills - 1) // 2:
            # A manager does not open while its log is down.
            list(map(await_start, running))
            assert count() < orders, "the work was done before its middle"
            halfway()
        running[victim].kill()
        running[victim].wait()
        under_load += count() < orders
        running[victim] = shop.spawn("consume", **plan)
    wait_for(lambda: count() >= orders, timeout=300)
    wait_for(lambda: not shop.in_doubt())
    for worker in running:
        await_start(worker)
        worker.terminate()
    for worker in running:
        worker.wait(60)
    outcome, expected = shop.outcome(), collections.Counter(bodies)
    effects = [collections.Counter(outcome[kind]) for kind in ("rows", "invoices")]
    faults = {
        "lost": sum((expected - each).total() for each in effects),
        "repeated": sum((each - expected).total() for each in effects) + len(outcome["orders"]),
        "in doubt": shop.in_doubt() + len(shop.manager().recover(dry_run=True)),
    }
    return faults, under_load
