"""Another tool's savepoints, each kept as a child transaction so that it covers messages as well as rows."""

from pyxams.errors import TransactionStateError
from pyxams.manager.transactions import nesting
from pyxams.manager.transactions.managed import Level, ManagedTransaction
from pyxams.manager.transactions.transaction import handle_of


class Savepoints:
    """A stack of names. As in SQL, a name that is used twice means its later use."""

    def __init__(self, managed: ManagedTransaction) -> None:
        self._managed = managed
        self._children: list[tuple[object, Level]] = []

    def create(self, name: object) -> None:
        self._children.append((name, nesting.enter(self._managed)))

    def roll_back_to(self, name: object) -> None:
        """The savepoint stays, and can be rolled back to again."""
        position = self._find(name)
        child = self._children[position][1]
        del self._children[position:]
        handle_of(child).rollback()
        self.create(name)

    def release(self, name: object) -> None:
        self._release_from(self._find(name))

    def release_all(self) -> None:
        self._release_from(0)

    def _release_from(self, position: int) -> None:
        while len(self._children) > position:
            _, child = self._children.pop()
            if not child.is_open:
                continue
            # A fault passes up to the savepoint that is being released, so that all of that is undone and not a part.
            try:
                handle_of(child).commit()
            except Exception as error:
                if len(self._children) == position:
                    raise
                self._managed.doom(error)

    def _find(self, name: object) -> int:
        for position in reversed(range(len(self._children))):
            known, child = self._children[position]
            if known == name and child.is_open:
                return position
        raise TransactionStateError(f"transaction {self._managed.id} has no savepoint {name}, or has it no longer")
