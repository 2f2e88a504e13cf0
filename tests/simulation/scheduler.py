"""A clock, and processes whose threads run one at a time, in an order that only the seed decides."""

import heapq
import itertools
import random

from greenlet import getcurrent, greenlet


class HistoryOver(BaseException):
    """Unwinds the threads that are left when all has been checked."""


class Process:
    def __init__(self, name):
        self.name = name
        self.alive = True
        self.pauses = 0
        self.held = []


class Task(greenlet):
    """A thread."""

    # Changed by each wake-up, which so cancels those set before it.
    turn = 0
    # It is in one of the application's transactions, where a fault does most harm.
    exposed = False


class Scheduler:
    def reset(self, seed):
        self.random = random.Random(seed)
        self.now = 0.0
        self.latency = self.random.choice((0.0005, 0.002, 0.01))
        # The chance that a thread is set aside as it takes a lock.
        self.preemption = self.random.choice((0, 0, 0.02))
        self.over = False
        self._hub = getcurrent()
        self._due = []
        self._tasks = []
        self._order = itertools.count(1)

    def spawn(self, process, name, job):
        task = Task(job, self._hub)
        task.process, task.name = process, name
        self._tasks.append(task)
        self.wake(task, self.delay())
        return task

    def after(self, seconds, action):
        """`action` belongs to no process, and must not wait."""
        heapq.heappush(self._due, (self.now + seconds, next(self._order), action, None))

    def wake(self, task, seconds=0.0):
        task.turn = turn = next(self._order)
        heapq.heappush(self._due, (self.now + seconds, turn, task, turn))

    def delay(self):
        """Mostly about the latency, and now and then ten or a hundred times that."""
        return self.latency / (self.random.random() + 0.01) / 4

    def block(self, seconds=None):
        """Until someone wakes this thread, or the time is up."""
        if self.over:
            raise HistoryOver
        if seconds is not None:
            self.wake(getcurrent(), max(seconds, 1e-6))
        self._hub.switch()

    def resume(self, process):
        process.pauses -= 1
        while process.held and not process.pauses:
            self.wake(process.held.pop(), self.delay())

    def run(self):
        due = self._due
        while not self.over:
            self.now, _, task, turn = heapq.heappop(due)
            if turn is None:
                task()
            elif turn == task.turn and (process := task.process).alive:
                if process.pauses:
                    process.held.append(task)
                else:
                    task.switch()

    def unwind(self):
        self.over = True
        for task in self._tasks:
            try:
                if not task.dead:
                    task.throw(HistoryOver)
            except (HistoryOver, Exception):
                pass
        self._tasks, self._due = [], []


scheduler = Scheduler()
