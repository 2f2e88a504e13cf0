"""Describes everything public, one line a name. Run it to write surface.txt again."""

import argparse
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

from pyxams.cli.commands import whole_parser

PINNED = Path(__file__).with_name("surface.txt")
INTEGRATIONS = ("celery", "django", "jta", "kombu", "opentelemetry", "pep249", "sqlalchemy", "transaction")
MODULES = ("pyxams", "pyxams.aio", "pyxams.testing", *(f"pyxams.contrib.{name}" for name in INTEGRATIONS))
# Users get these from other calls, so their constructors are not public.
MADE_FOR_YOU = {"Connection", "Consumer", "Coordinator", "Producer", "Session", "Transaction", "XAResource"}
# Its members are kombu's interface.
OPAQUE = {"Transport"}


def public_objects():
    """Each public name and member, with its object."""
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        for name in sorted(module.__all__):
            value = getattr(module, name)
            yield f"{module_name}.{name}", value
            if inspect.isclass(value) and name not in OPAQUE:
                own = {key for base in value.__mro__ if base.__module__.startswith("pyxams") for key in vars(base)}
                for key in sorted(key for key in own if not key.startswith("_")):
                    yield f"{module_name}.{name}.{key}", getattr(value, key)


def _signature(value):
    signature = inspect.signature(value)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if not parameter.name.startswith("_")
    ]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(parameters)))


def _describe(path, value):
    if inspect.isclass(value):
        if issubclass(value, BaseException):
            return f"{path} < {', '.join(base.__name__ for base in value.__bases__)}"
        made = path.rpartition(".")[2] in MADE_FOR_YOU | OPAQUE and not path.startswith("pyxams.contrib.pep249")
        return path if made and not dataclasses.is_dataclass(value) else path + _signature(value)
    if inspect.isroutine(value):
        return path + _signature(value)
    return f"{path} = {value!r}" if isinstance(value, int | str) else path


def _commands():
    [commands] = (each for each in whole_parser()._actions if isinstance(each, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions:
            words = "/".join(action.option_strings) or f"<{action.dest}>"
            yield f"pyxams {name} {words}" + ("" if action.nargs is None else f" nargs={action.nargs}")


def lines():
    return [*(_describe(path, value) for path, value in public_objects()), *_commands()]


if __name__ == "__main__":
    PINNED.write_text("\n".join(lines()) + "\n")
