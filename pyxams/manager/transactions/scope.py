"""`tm.transaction(...)`, as a context manager and as a decorator."""

import functools
import inspect
import logging
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

from pyxams.calls import NotRunError, ran
from pyxams.errors import Error, HeuristicError, TransactionStateError
from pyxams.manager.commit.states import Status
from pyxams.manager.resources.holders import this_holder
from pyxams.manager.transactions import current, ending, moving
from pyxams.manager.transactions.managed import Binding, Level, MarkedError
from pyxams.manager.transactions.transaction import Transaction, handle_of

logger = logging.getLogger("pyxams.manager")

Function = TypeVar("Function", bound=Callable[..., Any])


class _WatchedExit:
    """An `__exit__` that an interrupt cannot skip, although one can land before the first line of any function.

    `with` looks it up before it enters, and drops it as it leaves. If it is dropped unused, the scope is told.
    """

    def __get__(self, scope: "Scope | None", _: type) -> Callable[..., None]:
        if scope is None:
            return Scope.leave
        leave = functools.partial(Scope.leave, scope)
        if scope.level is None:
            scope.watch = weakref.ref(leave, scope.skipped)
        return leave


class Scope:
    def __init__(self, begin: Callable[[], Level], wait: float | None, *, resumed: bool) -> None:
        self.level: Level | None = None
        self.watch: object = None
        self._begin = begin
        self._wait = wait
        self._resumed = resumed
        self._holder: object = None
        # Kept for a resumed transaction, which must still be ours to suspend when the entering context has gone.
        self._bindings: list[Binding] = []

    def __enter__(self) -> Transaction:
        if self.level is not None:
            raise TransactionStateError("this block is in use; call tm.transaction() for each")
        self._holder = this_holder()
        self.level = level = self._begin()
        level.managed.blocks += 1
        try:
            self._bindings = current.bindings_of(level.managed) if self._resumed else []
            return handle_of(level)
        except BaseException as error:
            self.leave(None, error, None)
            raise

    __exit__ = _WatchedExit()

    def leave(self, _: object, error: BaseException | None, __: object) -> None:
        """Any thread may call. It acts for the one that entered."""
        level, self.level, self.watch = self.level, None, None
        if level is None:
            raise TransactionStateError("this block was not entered, or has been left")
        managed = level.managed
        managed.blocks -= 1
        try:
            if not level.is_open:
                if managed.site.closed and not managed.blocks:
                    current.unbind(managed)
                # The application has ended it and knows the outcome, unless a timeout or the closing of the manager
                # did, or another thread is still at it.
                untold = level.doom is not None and not level.told
                if error is None and (untold or level.shown() is Status.COMPLETING):
                    raise ending.too_late(level, commit=True)
            elif error is not None:
                self._fail(level, error)
            elif managed.levels[-1] is not level:
                error = TransactionStateError(f"transaction {managed.id} rolls back: its block left a child open")
                self._fail(level, error)
                raise error
            elif not self._resumed:
                ending.check_may_end(level, "commit", self._wait, self._holder)
                ending.commit(level, self._wait)
            elif self._holder in current.holders(managed):
                moving.suspend(managed)
        except BaseException as raised:
            ending.clear_up(level, raised)
            raise

    def skipped(self, _: object) -> None:
        if self.level is not None:
            self.leave(None, InterruptedError("its block was interrupted as it ended"), None)

    def __call__(self, function: Function) -> Function:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise NotRunError("a generator's body would run after the transaction; use 'with tm.transaction():' in it")

        def scope() -> Scope:
            return Scope(self._begin, self._wait, resumed=self._resumed)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            with scope():
                return ran(function(*arguments, **options), "the decorated function")

        @functools.wraps(function)
        async def call_async(*arguments: Any, **options: Any) -> Any:
            with scope():
                return ran(await function(*arguments, **options), "the decorated function")

        return cast(Function, call_async if inspect.iscoroutinefunction(function) else call)

    def _fail(self, level: Level, error: BaseException) -> None:
        """The block's own error is the one to raise, unless the rollback went wrong in a way that needs a person."""
        managed = level.managed
        managed.blame.note(error)
        try:
            if not self._resumed:
                level.doom = level.doom or error
                ending.check_may_end(level, "roll back", self._wait, self._holder)
                ending.rollback(level, self._wait)
                return
            if len(managed.levels) > 1:
                ending.rollback(managed.levels[1])
            level.doom = MarkedError(f"a block that had resumed it raised {type(error).__name__}")
            if self._holder in current.holders(managed):
                moving.suspend(managed)
        except HeuristicError:
            raise
        except Error as other:
            logger.warning("while rolling back transaction %s: %s", managed.id, other)
