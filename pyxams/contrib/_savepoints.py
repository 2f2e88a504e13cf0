"""Another tool's savepoints, each kept as a child transaction so that it covers messages as well as rows."""

from pyxams.errors import TransactionStateError
from pyxams.manager.transactions.transaction import Transaction


class Savepoints:
    """A stack of names. As in SQL, a name that is used twice means its later use."""

    def __init__(self, top: Transaction) -> None:
        self._unit = top._unit
        self._children: list[tuple[object, Transaction]] = []

    def create(self, name: object) -> None:
        with self._unit.lock:
            self._children.append((name, Transaction(self._unit)))

    def roll_back_to(self, name: object) -> None:
        """The savepoint stays, and can be rolled back to again."""
        position = self._find(name)
        child = self._children[position][1]
        del self._children[position:]
        child.rollback()
        self.create(name)

    def release(self, name: object) -> None:
        self._release_from(self._find(name))

    def release_all(self) -> None:
        self._release_from(0)

    def _release_from(self, position: int) -> None:
        while len(self._children) > position:
            _, child = self._children.pop()
            if not child._is_open:
                continue
            # A fault passes up to the savepoint that is being released, so that all of that is undone and not a part.
            try:
                child.commit()
            except Exception as error:
                if len(self._children) == position:
                    raise
                self._unit.doom(error)

    def _find(self, name: object) -> int:
        for position in reversed(range(len(self._children))):
            known, child = self._children[position]
            if known == name and child._is_open:
                return position
        raise TransactionStateError(f"transaction {self._unit.id} has no savepoint {name}, or has it no longer")
