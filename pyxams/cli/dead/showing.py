"""`list` and `show`. Neither keeps a message, so memory stays flat."""

import argparse
import itertools
import json
from dataclasses import dataclass, replace

from pyxams.cli import messages, terminal
from pyxams.cli.dead.choice import Choice, name_of
from pyxams.client import dead_letters
from pyxams.client.connection import Connection
from pyxams.client.dead_letters import DeadLetter
from pyxams.message.message import Message

# Other clients can write any cause.
_MOST_GROUPS = 1000
_OTHERS = ("(others)", "(others)")
_BODY = 2000


@dataclass(slots=True)
class _Group:
    count: int = 0
    oldest: float | None = None
    newest: float | None = None
    example: str = ""

    def add(self, letter: DeadLetter) -> None:
        self.count += 1
        self.example = (letter.cause.text or letter.cause.summary)[:1000]
        if letter.time is not None:
            self.oldest = min(letter.time, self.oldest or letter.time)
            self.newest = max(letter.time, self.newest or letter.time)


def summarise(connection: Connection, choice: Choice, arguments: argparse.Namespace) -> int:
    groups: dict[tuple[str | None, str], _Group] = {}
    with terminal.Progress("read") as progress:
        for _, letter in itertools.islice(choice.browse(connection, progress.show), choice.limit):
            key = (name_of(letter.origin), letter.cause.kind[:200])
            groups.setdefault(key if key in groups or len(groups) < _MOST_GROUPS else _OTHERS, _Group()).add(letter)
    ranked = sorted(groups.items(), key=lambda each: (-each[1].count, str(each[0])))
    if arguments.json:
        names = ("count", "oldest", "newest", "example")
        rows = [{"queue": q, "cause": c, **{name: getattr(group, name) for name in names}} for (q, c), group in ranked]
        print(json.dumps(rows, indent=2))
    elif ranked:
        terminal.table(
            ("QUEUE", "CAUSE", "COUNT", "OLDEST", "NEWEST", "EXAMPLE"),
            [
                (*key, each.count, _age(choice, each.oldest), _age(choice, each.newest), each.example[:60] or None)
                for key, each in ranked
            ],
        )
    else:
        terminal.say(choice.nothing())
    return 0


def show(connection: Connection, choice: Choice, arguments: argparse.Namespace) -> int:
    shown = 0
    for message, letter in itertools.islice(choice.browse(connection, lambda _: None), choice.limit):
        shown += 1
        if arguments.json:
            print(json.dumps({**_facts(letter), **messages.as_json(dead_letters.bare(message))}))
        else:
            _print(message, letter, None if arguments.full else _BODY, _age(choice, letter.time))
    if not shown:
        terminal.note(choice.nothing())
    return int(not shown and bool(arguments.id))


def _facts(letter: DeadLetter) -> dict[str, object]:
    cause = letter.cause
    facts = {"queue": name_of(letter.origin), "cause": cause.kind, "summary": cause.summary, "text": cause.text}
    return {name: value or None for name, value in facts.items()} | {
        "traceback": cause.traceback or None,
        "time": letter.time,
        "worker": letter.worker or None,
    }


def _print(message: Message, letter: DeadLetter, most: int | None, age: str | None) -> None:
    terminal.say(f"dead letter {message.id}", "bold")
    facts = _facts(letter) | {"traceback": None, "time": None, "age": age}
    lines = [f"{name}: {value}" for name, value in facts.items() if value is not None]
    if letter.cause.traceback:
        # The bar keeps its lines from passing for our own.
        lines += ["traceback:", *(f"| {line}" for line in letter.cause.traceback.split("\n"))]
    lines += messages.describe(replace(dead_letters.bare(message), id=""), most)
    print("".join(f"  {terminal.harmless(line)}\n" for line in lines))


def _age(choice: Choice, moment: float | None) -> str | None:
    return None if moment is None else terminal.age(max(0.0, choice.now - moment))
