"""Importing an application, and refusing one that cannot run as asked."""

import contextlib
import functools
import importlib
import os
import re
import sys
import traceback
from collections.abc import Iterator

import pyxams
from pyxams import secrecy
from pyxams.cli import terminal
from pyxams.errors import ConnectionLostError, UsageError
from pyxams.manager import application
from pyxams.manager.manager import TransactionManager, jobs_of
from pyxams.manager.workers.job import Job
from pyxams.message.destination import Topic


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*:\w[\w.]*", name) or name.partition(":")[0].endswith(".py"):
        raise UsageError(f"expected a module and its manager's name, as in billing:tm for billing.py, not {name!r}")


def check_shareable(jobs: list[Job]) -> None:
    for job in jobs:
        if isinstance(job.interest.destination, Topic) and job.interest.durable is None:
            raise UsageError(
                f"each process would get every message of {job.label}, and repeat its effects; give its handler "
                "durable=, or consume from a virtual topic's queue"
            )


@contextlib.contextmanager
def loaded(name: str) -> Iterator[tuple[TransactionManager, list[Job]]]:
    """The blocking manager, and the handlers that it runs. For one of pyxams.aio, a loop runs beside the block."""
    with contextlib.ExitStack() as stack:
        tm = _load(name)
        if "pyxams.aio" in sys.modules:
            from pyxams.aio.manager import AsyncTransactionManager, driven

            tm = stack.enter_context(driven(tm)) if isinstance(tm, AsyncTransactionManager) else tm
        if not isinstance(tm, TransactionManager):
            raise UsageError(f"{name} is a {type(tm).__name__}, and not a TransactionManager")
        if not jobs_of(tm):
            module, _, path = name.partition(":")
            raise UsageError(f"{name} has no handler; decorate a function with @{path}.handler where {module} loads it")
        with contextlib.closing(tm):
            yield tm, jobs_of(tm)


def _load(name: str) -> object:
    module, _, path = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        with application.loading():
            imported = importlib.import_module(module)
    except ConnectionLostError:
        raise
    except SystemExit as ended:
        raise UsageError(f"cannot load {module}: it called sys.exit({secrecy.scrub(repr(ended.code))})") from None
    except Exception as error:
        if isinstance(error, UsageError):
            # Our own frames would only bury the application's line.
            frames = [each for each in traceback.extract_tb(error.__traceback__) if _is_theirs(each.filename)]
            module += "".join(f" ({each.filename}, line {each.lineno})" for each in frames[-1:])
        elif not (isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")):
            for line in secrecy.scrub("".join(traceback.format_exception(error))).splitlines():
                terminal.note(line)
        raise UsageError(f"cannot load {module}: {secrecy.scrub(str(error))}") from None
    try:
        return functools.reduce(getattr, path.split("."), imported)
    except AttributeError:
        raise UsageError(f"the module {module} has no {path}") from None


def _is_theirs(path: str) -> bool:
    return not path.startswith(("<", os.path.dirname(pyxams.__file__), os.path.dirname(importlib.__file__)))
