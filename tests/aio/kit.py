"""The shop of the manager's tests, for tasks."""

import asyncio
import contextlib
from collections import Counter

import pyxams.aio
from pyxams.aio.manager import inner_of
from pyxams.manager.manager import runtime_of

DATABASES = ["postgresql", "mariadb", "sqlite"]
NOTHING = {"orders": [], "rows": [], "invoices": []}


def manager(shop, resources=None, **options):
    return pyxams.aio.TransactionManager(
        shop.name, {**shop.resources, **(resources or {})}, **{"log": shop.log.url, **options}
    )


async def insert(tm, body):
    await tm.connection("db").execute(f"insert into invoices values ('{body}')")


async def handle(tm, shop, body):
    await insert(tm, body)
    await tm.session("mq").send(shop.invoices, body)


async def until(condition):
    """The condition is asked on the loop, so only while that runs."""
    async with asyncio.timeout(60):
        while not (found := condition()):
            await asyncio.sleep(0.01)
    return found


async def cancel(task):
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


@contextlib.asynccontextmanager
async def consuming(tm, shop, handler, **options):
    stop = asyncio.Event()
    task = asyncio.create_task(tm.consume("mq", shop.orders, handler, stop=stop, **options))
    try:
        yield task
    finally:
        stop.set()
    await task


def holds_nothing(tm):
    runtime = runtime_of(inner_of(tm))
    return not runtime.working and not runtime.resources["db"].database.pool._takers()


class Cancelling:
    """Awaits a coroutine, and cancels its task at the first await that is not in `tried`, which it then adds there.

    That is "early", as it suspends; "late", when what it waits for is done and it has yet to run; or "again", early
    and at every later await too.
    """

    def __init__(self, coroutine, tried, how):
        self._coroutine, self._tried, self._how = coroutine, tried, how

    def __await__(self):
        task, passed, has_struck, error = asyncio.current_task(), Counter(), False, None
        while True:
            try:
                awaited = self._coroutine.throw(error) if error else self._coroutine.send(None)
            except StopIteration as end:
                return end.value
            passed[place := _place_of(self._coroutine)] += 1
            # A loop may go round any number of times.
            strikes = not has_struck and (turn := (place, min(3, passed[place]))) not in self._tried
            if strikes:
                self._tried.add(turn)
            has_struck, error = has_struck or strikes, None
            if strikes and self._how == "late" and awaited is not None:
                awaited.add_done_callback(lambda _: task.cancel())
            elif strikes or (has_struck and self._how == "again"):
                task.cancel()
            try:
                yield awaited
            except asyncio.CancelledError as cancellation:
                error = cancellation


def _place_of(coroutine):
    places = []
    while frame := getattr(coroutine, "cr_frame", None):
        places.append((frame.f_code, frame.f_lasti))
        coroutine = coroutine.cr_await
    return tuple(places)


async def at_every_await(make, how):
    """Yields after each run, which `make` gets the number of, whether it was cancelled. The last one is not."""
    tried = set()

    async def run(number):
        await Cancelling(make(number), tried, how)

    for number in range(200):
        await asyncio.wait([task := asyncio.create_task(run(number))])
        yield task.cancelled()
        if not task.cancelled():
            task.result()
            return
    raise AssertionError("it never ran to its end")
