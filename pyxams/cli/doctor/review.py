"""Judging a broker's file: facts that may not be known, the queues that they bear on, and the findings."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyxams.cli.doctor.markup import Node
from pyxams.cli.doctor.result import OK, PROBLEM, UNKNOWN, WARNING, Result
from pyxams.message.destination import fits

_RANK = (OK, UNKNOWN, WARNING, PROBLEM)
_PLACEHOLDER = re.compile(r"[$#]\{")
_WITH_DEFAULT = re.compile(r"\$\{[^{}:]*:([^{}]*)\}")
# A word that no pattern names.
_ANY = "\0"

Test = Callable[[str], bool]


def on(value: str) -> bool:
    return value.lower() in ("true", "yes", "on", "1")


def off(value: str) -> bool:
    return not on(value)


def positive(value: str) -> bool:
    return re.fullmatch(r"\+?0*[1-9].*", value) is not None


def among(*words: str) -> Test:
    return lambda value: value.lower() in words


def is_open(text: str) -> bool:
    """Whether the broker fills it in as it starts."""
    return _PLACEHOLDER.search(text) is not None


class Fact(NamedTuple):
    """`holds` is None if the file does not tell."""

    holds: bool | None
    line: int
    words: str


def fact(line: int, name: str, text: str, test: Test, *, stated: bool = True) -> Fact:
    """A placeholder's default can show a fault, and never that there is none."""
    value = _WITH_DEFAULT.sub(r"\1", text)
    holds = True if not is_open(value) and test(value) else None if is_open(text) else False
    return Fact(holds, line, f"{name} is {text[:80] or 'not set'}{'' if stated or not text else ' by default'}")


def attribute(node: Node, name: str, test: Test, default: str = "") -> Fact:
    return fact(node.line, name, node.attributes.get(name, default), test, stated=name in node.attributes)


def present(node: Node) -> Fact:
    return Fact(True, node.line, f"there is a {node.tag[:80]}")


@dataclass(frozen=True)
class Wildcards:
    separator: str = "."
    one: str = "*"
    many: str = ">"

    def matches(self, pattern: str, name: str) -> bool:
        return fits(pattern.split(self.separator), name.split(self.separator), one=self.one, many=self.many)

    def example(self, pattern: str) -> str:
        parts = pattern.split(self.separator)
        return self.separator.join(_ANY if part in (self.one, self.many) else part for part in parts)


class Subject(NamedTuple):
    """A queue to judge, and the worst level that a finding about it can have."""

    name: str
    worst: str = PROBLEM
    # For one that the user did not name, and would not think of.
    note: str = ""


class Review:
    """Of one file."""

    def __init__(self, queues: Sequence[str], names: Iterable[str], *, stomp: bool, openwire: bool) -> None:
        self.queues = queues
        self.private = ["pyxams.store", "pyxams.outcomes", "pyxams.roster", *(f"pyxams.{name}.0" for name in names)]
        # Which transports may be in use.
        self.stomp, self.openwire = stomp, openwire
        self.artemis = False
        self.on_jdbc = False
        self.has_bridges = False
        self._findings: dict[tuple[str, int, str], Result] = {}

    def subjects(self, patterns: Iterable[str], wildcards: Wildcards) -> list[Subject]:
        """The queues that were named. With none, any queue, and one for each pattern, which may not be the user's."""
        if self.queues:
            return [
                *map(Subject, self.queues),
                *(Subject(wildcards.example(p), UNKNOWN) for p in patterns if is_open(p)),
            ]
        return [Subject(_ANY), *(Subject(wildcards.example(pattern), WARNING) for pattern in patterns)]

    def concerns(self, pattern: str, wildcards: Wildcards) -> bool:
        return not self.queues or any(wildcards.matches(pattern, queue) for queue in self.queues)

    def flag(
        self, level: str, check: str, facts: Sequence[Fact], harm: str, cure: str, subject: Subject | None = None
    ) -> None:
        """A finding, if all of the facts hold or may."""
        if any(each.holds is False for each in facts):
            return
        level = min(level, subject.worst if subject else PROBLEM, key=_RANK.index)
        told, finding = facts[0], f"{facts[0].words}, so {harm}"
        if doubt := next((each for each in facts if each.holds is None), None):
            level, told, finding = UNKNOWN, doubt, f"{doubt.words}, and the file does not tell whether {harm}"
        if subject and subject.note:
            finding += f" ({subject.note})"
        earlier = self._findings.get(key := (check, told.line, harm))
        if earlier is None or _RANK.index(earlier.level) < _RANK.index(level):
            self._findings[key] = Result(level, check, f"line {told.line}: {finding}", cure)

    def is_clear(self, check: str) -> bool:
        return all(each.check != check for each in self._findings.values())

    def results(self, sound: Mapping[str, str], unread: Sequence[int]) -> list[Result]:
        """`sound` gives each check's words for when it finds nothing."""
        results = []
        whole = "give --broker-config a copy with that part pasted in"
        for check, words in sound.items():
            results += [each for each in self._findings.values() if each.check == check]
            if self.is_clear(check) and unread:
                results.append(Result(UNKNOWN, check, f"line {unread[0]} brings in a part that was not read", whole))
            elif self.is_clear(check):
                results.append(Result(OK, check, words))
        return results
