"""Prepared statements for what a busy connection sends with every commit. They only save the server's time."""

import itertools
import math
import time
from collections import Counter

from pyxams.databases.libpq import Line, bind, literal
from pyxams.databases.link import Statement

MISSING = "26000"
_AFTER = 20
_MOST_TEXTS, _MOST_VALUES = 16, 10
_LOOK_AGAIN = 1.0

_numbers = itertools.count(1)


class Plans:
    """Those of one session. psycopg drops them with its own, after a rollback and after DDL."""

    def __init__(self, line: Line) -> None:
        self.in_doubt = False
        self._line = line
        self._names: dict[str, str] = {}
        self._uses: Counter[str] = Counter()
        self._looked = -math.inf

    def spell(self, statement: Statement) -> str:
        """It may ask the server, and so is for a transaction that is sound and has done its work."""
        sql, values = statement
        if self.in_doubt and not self._look():
            return bind(statement)
        if (name := self._names.get(sql) or self._prepare(sql, len(values))) is None:
            return bind(statement)
        return f"EXECUTE {name}({', '.join(map(literal, values))})"

    def _look(self) -> bool:
        if self._names:
            # Some handlers raise the doubt every time.
            if time.monotonic() - self._looked < _LOOK_AGAIN:
                return False
            self._looked = time.monotonic()
            kept = self._line.rows(self._line.exchange("SELECT name FROM pg_prepared_statements")[0])
            self._names = {sql: name for sql, name in self._names.items() if (name,) in kept}
        self.in_doubt = False
        return True

    def _prepare(self, sql: str, count: int) -> str | None:
        if not 0 < count <= _MOST_VALUES or (sql not in self._uses and len(self._uses) >= _MOST_TEXTS):
            return None
        self._uses[sql] += 1
        if self._uses[sql] % _AFTER:
            return None
        first, *rest = sql.rsplit("?", count)
        name, numbered = f"pyxams_{next(_numbers)}", (f"${number}{text}" for number, text in enumerate(rest, 1))
        self._line.exchange(f"PREPARE {name} AS {first}{''.join(numbered)}")
        self._names[sql] = name
        return name
