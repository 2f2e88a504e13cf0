"""Shell completion, generated from the parsers."""

import argparse

from pyxams.cli.commands import whole_parser
from pyxams.errors import Error


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=["bash", "zsh", "fish", "tcsh"])


def run(arguments: argparse.Namespace) -> int:
    try:
        import shtab
    except ImportError:
        raise Error("this needs shtab; install pyxams with the extra [completion]") from None
    parser = whole_parser()
    _complete_paths(parser, {"FILE": shtab.FILE, "XML": shtab.FILE, "FOLDER": shtab.DIRECTORY})
    print(shtab.complete(parser, arguments.shell))
    return 0


def _complete_paths(parser: argparse.ArgumentParser, kinds: dict[object, object]) -> None:
    for action in parser._actions:  # noqa: SLF001 (argparse has no public way to list them)
        if action.metavar in kinds:
            vars(action)["complete"] = kinds[action.metavar]
        for command in action.choices.values() if isinstance(action.choices, dict) else ():
            _complete_paths(command, kinds)
