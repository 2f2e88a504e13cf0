"""`tm.transaction(...)`, as a context manager and as a decorator."""

import functools
import inspect
import logging
from collections.abc import Callable
from types import TracebackType
from typing import Any, TypeVar, cast

from pyxams.calls import NotRunError, ran
from pyxams.errors import Error, HeuristicError, TransactionStateError
from pyxams.manager.transactions import moving
from pyxams.manager.transactions.current import this_holder
from pyxams.manager.transactions.managed import MarkedError
from pyxams.manager.transactions.transaction import Transaction

logger = logging.getLogger("pyxams.manager")

Function = TypeVar("Function", bound=Callable[..., Any])


class Scope:
    def __init__(self, enter: Callable[[], Transaction], wait: float | None, *, resumed: bool) -> None:
        self._enter = enter
        self._wait = wait
        self._resumed = resumed
        self._transaction: Transaction | None = None

    def __enter__(self) -> Transaction:
        if self._transaction is not None:
            raise TransactionStateError("this block is in use; call tm.transaction() for each")
        self._transaction = self._enter()
        unit = self._transaction._unit
        unit.runtime.holders.blocks[self] = (this_holder(), unit)
        return self._transaction

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        transaction, self._transaction = self._transaction, None
        assert transaction is not None
        unit, level = transaction._unit, transaction._level
        del unit.runtime.holders.blocks[self]
        if not transaction._is_open:
            # The block has ended it, unless a timeout or the closing of the manager did.
            if error is None and level.doom is not None and not level.told:
                raise transaction._too_late(commit=True)
            return
        if error is None and unit.levels[-1] is not level:
            error = TransactionStateError(f"transaction {unit.id} rolls back: its block left a child open")
            self._fail(transaction, error)
            raise error
        if error is not None:
            self._fail(transaction, error)
        elif not self._resumed:
            transaction.commit(wait=self._wait)
        elif unit.runtime.holders.current() is unit:
            moving.suspend(unit)

    def __call__(self, function: Function) -> Function:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise NotRunError("a generator's body would run after the transaction; use 'with tm.transaction():' in it")

        def scope() -> Scope:
            return Scope(self._enter, self._wait, resumed=self._resumed)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            with scope():
                return ran(function(*arguments, **options), "the decorated function")

        @functools.wraps(function)
        async def call_async(*arguments: Any, **options: Any) -> Any:
            with scope():
                return ran(await function(*arguments, **options), "the decorated function")

        return cast(Function, call_async if inspect.iscoroutinefunction(function) else call)

    def _fail(self, transaction: Transaction, error: BaseException) -> None:
        """The block's own error is the one to raise, unless the rollback went wrong in a way that needs a person."""
        unit = transaction._unit
        unit.note(error)
        try:
            if not self._resumed:
                transaction._level.doom = transaction._level.doom or error
                transaction.rollback(wait=self._wait)
                return
            if len(unit.levels) > 1:
                unit.levels[1].transaction.rollback()
            transaction._level.doom = MarkedError(f"a block that had resumed it raised {type(error).__name__}")
            if unit.runtime.holders.current() is unit:
                moving.suspend(unit)
        except HeuristicError:
            raise
        except Error as other:
            logger.warning("while rolling back transaction %s: %s", unit.id, other)
