"""SIGTERM lets running transactions finish, whichever thread consumes.

Only the main thread can set a handler, so a manager sets one when it is opened there, if the program has none. Python
runs a handler only between bytecodes, so while nothing consumes the signal is left to the system, which does not wait.
"""

import contextlib
import functools
import os
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from types import FrameType

from pyxams.manager.workers.consume import Consumption

# For the main thread to see that its consumers have returned, and to end the program in its own way.
_LINGER = 5.0


class _Sigterm:
    def __init__(self) -> None:
        self._managers: weakref.WeakSet[object] = weakref.WeakSet()
        self._running: set[Consumption] = set()
        # The process that has had the signal, and the one whose time to end by itself is over.
        self._told = self._overdue = 0
        # The interpreter's own C function, through which it hears of the signal.
        self._catcher: int | None = None

    def watch(self, manager: object) -> None:
        self._managers.add(manager)
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            with contextlib.suppress(ValueError):
                signal.signal(signal.SIGTERM, self)
                self._catcher = _setter()(signal.SIGTERM, None)
                self.adjust()

    def adjust(self) -> None:
        """Catch the signal only while something consumes. Any thread may call, and the last to do so is right."""
        catching = None
        while self._catcher and self._is_the_handler() and catching != (wanted := bool(self._mine())):
            _setter()(signal.SIGTERM, self._catcher if (catching := wanted) else None)

    def unwatch(self, manager: object) -> None:
        self._managers.discard(manager)
        if not self._managers and self._is_the_handler():
            with contextlib.suppress(ValueError):
                signal.signal(signal.SIGTERM, signal.SIG_DFL)

    @contextlib.contextmanager
    def stopping(self, consumption: Consumption) -> Iterator[None]:
        self._running.add(consumption)
        consumption.stopping |= self._told == os.getpid()
        try:
            self.adjust()
            with self._chained() if threading.current_thread() is threading.main_thread() else contextlib.nullcontext():
                yield
        finally:
            self._running.discard(consumption)
            self.adjust()
            if self._told == os.getpid() and not self._mine() and not self._overdue:
                self._overdue = -1
                timer = threading.Timer(_LINGER, self._end_the_process)
                timer.daemon = True
                timer.start()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        running = self._stop_all()
        if not self._is_the_handler():
            # A later handler has passed the signal on, and the process is that one's to end.
            return
        if running and self._overdue != os.getpid():
            self._told = os.getpid()
        else:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            os.kill(os.getpid(), signal.SIGTERM)

    @contextlib.contextmanager
    def _chained(self) -> Iterator[None]:
        """The main thread goes on when its `consume` returns."""
        before = signal.getsignal(signal.SIGTERM)

        def stop(number: int, frame: FrameType | None) -> None:
            self._stop_all()
            if callable(before):
                before(number, frame)

        signal.signal(signal.SIGTERM, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)

    def _is_the_handler(self) -> bool:
        return signal.getsignal(signal.SIGTERM) is self

    def _mine(self) -> list[Consumption]:
        return [each for each in self._running.copy() if each.pid == os.getpid()]

    def _stop_all(self) -> bool:
        for consumption in (running := self._mine()):
            consumption.stopping = True
        return bool(running)

    def _end_the_process(self) -> None:
        self._overdue = os.getpid()
        os.kill(os.getpid(), signal.SIGTERM)


@functools.cache
def _setter() -> Callable[[int, int | None], int | None]:
    """The C API's `PyOS_setsig`, which unlike `signal.signal` serves any thread. Without it the signal stays caught."""
    try:
        import ctypes

        return ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    except (ImportError, AttributeError):
        return lambda number, function: None


sigterm = _Sigterm()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=sigterm.adjust)
