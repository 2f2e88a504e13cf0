"""The table of commands. Each has a module with `configure(parser)` and `run(arguments)`, loaded when it is used."""

import argparse
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn

from pyxams.cli import terminal
from pyxams.cli.remarks import REMARKS

_BROKER = "tcp://localhost:61616"
_XID = "1:6f726465722d3137:6d71"

# For each: what it does, then examples.
COMMANDS: dict[str, tuple[str, ...]] = {
    "demo": ("see the guarantee hold on an embedded broker, through real kills", ""),
    "broker": ("run a real ActiveMQ for development", "", "--artemis --data ./broker-data"),
    "worker": (
        "run an application's handlers",
        "billing:tm --processes 4 --http 127.0.0.1:8080",
        "billing:tm --reload",
    ),
    "dead": (
        "list, show, retry or drop dead letters",
        f"list {_BROKER}",
        f"show {_BROKER} --queue orders --limit 1",
        f"retry {_BROKER} --cause ValueError --yes",
        f"drop {_BROKER} --older-than 30d",
    ),
    "send": (
        "send arguments, files or lines, all in one transaction",
        f"{_BROKER} orders 'order 1' 'order 2' --property region=EU",
        f"{_BROKER} orders < orders.txt",
        f"{_BROKER} scans --binary --file page.pdf",
    ),
    "receive": (
        "print messages, and consume each once it is written",
        f"{_BROKER} orders",
        f"{_BROKER} orders --all --json > orders.jsonl",
        f"{_BROKER} ActiveMQ.DLQ --browse --count 10",
    ),
    "move": (
        "move messages exactly once, within a broker or between two",
        f"{_BROKER} ActiveMQ.DLQ {_BROKER} orders --limit 100",
        "tcp://old:61616 orders tcp://new:61616 orders",
    ),
    "scan": (
        "list the branches that are in doubt, and what is safe to do",
        _BROKER,
        "--config pyxams.toml",
        "postgresql://localhost/shop --json",
        "--config pyxams.toml --check --older-than 5m",
        "sqlite:///shop.db --inbox",
    ),
    "show": (
        "print a branch or a row of an inbox, and its messages",
        f"--config pyxams.toml {_XID}",
        "billing.journal 1:6f72",
        "postgresql://localhost/shop 5be1c07a",
    ),
    "commit": (
        "commit a branch by hand",
        f"{_BROKER} {_XID}",
        "--config pyxams.toml --transaction 9f3c --dry-run",
        f"--config pyxams.toml {_XID} --from-journal",
    ),
    "rollback": ("roll a branch back by hand", f"{_BROKER} 1:6f72", "--config pyxams.toml --older-than 2h --yes"),
    "forget": ("drop a heuristic outcome, once the data is right", f"{_BROKER} {_XID}", f"{_BROKER} --all"),
    "recover": ("finish what crashes left, as the decision log says", "--config pyxams.toml --dry-run", "--watch"),
    "doctor": (
        "check a broker, a database or a configuration for what would break the guarantee",
        f"{_BROKER} --queue orders",
        "--config pyxams.toml",
    ),
    "completion": ("print a script that completes these commands in a shell", "bash > ~/.pyxams-completion.bash"),
}
_STATUS = "exit status: 0 done, 1 failed, 2 wrong usage, 3 something needs a person"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # With abbreviations, a new option could change what an old script means.
        super().__init__(**options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        terminal.note(f"{self.prog}: {message}")
        terminal.note(f"see: {self.prog} --help")
        self.exit(2)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"pyxams {version('pyxams')}")
        parser.exit()


def parse(argv: list[str]) -> tuple[Callable[[argparse.Namespace], int], argparse.Namespace]:
    if not argv or argv[0] not in COMMANDS:
        overview = whole_parser(options=False)
        overview.parse_args(argv)
        overview.exit(2, overview.format_help())
    name, *rest = argv
    parser = _Parser(prog=f"pyxams {name}")
    module = _load(name, parser)
    # Only the second lets an option stand between two arguments, and before Python 3.13 it mistakes "--".
    read = parser.parse_args if "--" in rest else parser.parse_intermixed_args
    return module.run, read(rest, argparse.Namespace(command=name))


def whole_parser(*, options: bool = True) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pyxams",
        description="XA transactions for ActiveMQ.",
        epilog=f"Each command has a --help with examples. Something stuck? Start with scan.\n\n{_STATUS}",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND", title="commands")
    for name, (summary, *_) in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if options:
            _load(name, command)
    return parser


def _load(name: str, parser: argparse.ArgumentParser) -> ModuleType:
    summary, *examples = COMMANDS[name]
    if name in ("commit", "rollback", "forget"):
        module = importlib.import_module("pyxams.cli.force")
        module.configure(parser, name)
    else:
        module = importlib.import_module(f"pyxams.cli.{name}")
        module.configure(parser)
    parser.description = f"{summary[0].upper()}{summary[1:]}."
    lines = "".join(f"  pyxams {name} {example}".rstrip() + "\n" for example in examples)
    parser.epilog = f"{REMARKS.get(name, '')}\nexamples:\n{lines}\n{parser.epilog or _STATUS}".lstrip()
    return module
