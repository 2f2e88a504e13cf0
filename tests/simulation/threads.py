"""What the product uses of `threading`, `time` and its own timers, on the scheduler."""

import functools
import math
from types import SimpleNamespace

from greenlet import getcurrent

from tests.simulation.scheduler import scheduler


class Lock:
    __slots__ = ("depth", "owner", "waiters")
    reentrant = False

    def __init__(self):
        self.owner, self.depth, self.waiters = None, 0, []

    def acquire(self, blocking=True, timeout=None):
        task = getcurrent()
        if self.owner is task and self.reentrant:
            self.depth += 1
            return True
        if scheduler.preemption and scheduler.random.random() < scheduler.preemption:
            scheduler.block(scheduler.delay())
        while self.owner is not None:
            if not blocking:
                return False
            self.waiters.append(task)
            scheduler.block(timeout)
            if task in self.waiters:
                self.waiters.remove(task)
                return False
        self.owner, self.depth = task, 1
        return True

    def release(self, *_):
        self.depth -= 1
        if not self.depth:
            self.owner = None
            if self.waiters:
                scheduler.wake(self.waiters.pop(0))

    __enter__, __exit__ = acquire, release


class RLock(Lock):
    __slots__ = ()
    reentrant = True


class Event:
    def __init__(self):
        self._is_set, self._waiters = False, []

    def is_set(self):
        return self._is_set

    def set(self):
        self._is_set = True
        while self._waiters:
            scheduler.wake(self._waiters.pop())

    def clear(self):
        self._is_set = False

    def wait(self, timeout=None):
        if not self._is_set:
            self._waiters.append(task := getcurrent())
            scheduler.block(timeout)
            if task in self._waiters:
                self._waiters.remove(task)
                return False
        return True


class Condition:
    def __init__(self, lock):
        self._lock, self._next = lock, None

    def wait(self, timeout):
        self._next = event = self._next or Event()
        depth, self._lock.depth = self._lock.depth, 1
        self._lock.release()
        event.wait(timeout)
        self._lock.acquire()
        self._lock.depth = depth

    def wait_for(self, condition, timeout):
        deadline = scheduler.now + timeout
        while not condition() and scheduler.now < deadline:
            self.wait(deadline - scheduler.now)

    def notify_all(self):
        if event := self._next:
            self._next = None
            event.set()

    notify = notify_all


class Thread:
    def __init__(self, target, name, args=(), daemon=True):
        self._target, self._name = functools.partial(target, *args), name
        self._task, self._result, self._ended = None, None, Event()

    def start(self, process=None):
        self._task = scheduler.spawn(process or getcurrent().process, self._name, self._run)
        self._task.thread = self
        return self

    def is_alive(self):
        return self._task is not None and not self._ended.is_set()

    def join(self, timeout=None):
        """Unlike the real one, it gives the thread's result."""
        self._ended.wait(timeout)
        return self._result

    def _run(self):
        self._result = self._target()
        self._ended.set()


class Local:
    def __getattr__(self, name):
        return getattr(getcurrent(), f"local {id(self)} {name}")

    def __setattr__(self, name, value):
        setattr(getcurrent(), f"local {id(self)} {name}", value)


class Executor:
    def __init__(self, _, name):
        self._name = name

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def map(self, job, items):
        started = [Thread(functools.partial(job, each), self._name).start() for each in items]
        return [thread.join() for thread in started]


class Deadlines:
    def set(self, key, deadline, action):
        process, key.timer = getcurrent().process, action

        def fire():
            if key.timer is action:
                Thread(action, "pyxams timeout").start(process)

        scheduler.after(deadline - scheduler.now, fire)

    def cancel(self, key):
        key.timer = None


threading = SimpleNamespace(
    Lock=Lock,
    RLock=RLock,
    Event=Event,
    Condition=Condition,
    Thread=Thread,
    local=Local,
    get_ident=getcurrent,
    current_thread=lambda: getcurrent().thread,
    main_thread=lambda: None,
    TIMEOUT_MAX=math.inf,
)
time = SimpleNamespace(monotonic=lambda: scheduler.now, time=lambda: scheduler.now, sleep=scheduler.block)
