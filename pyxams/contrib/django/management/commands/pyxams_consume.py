import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from django.core.management.base import BaseCommand, CommandError
from django.utils.module_loading import import_string

from pyxams.calls import check_handler
from pyxams.cli import status_of, values, worker
from pyxams.contrib.django import _handling, _settings
from pyxams.errors import Error, UsageError
from pyxams.manager.manager import TransactionManager, settings_of
from pyxams.manager.workers import job
from pyxams.manager.workers.job import Job

_OF_A_HANDLER = ("concurrency", "batch_size", "as_list", "selector", "prefetch", "durable", "exclusive", "timeout")


class Command(BaseCommand):  # type: ignore[misc]
    help = "Call a function for each message, inside atomic, until Ctrl-C or SIGTERM."

    def add_arguments(self, parser: Any) -> None:
        add = parser.add_argument
        add("destination", help="a queue's name, or topic://NAME")
        add("handler", help="the dotted path of a function of one message")
        add("--resource", help="the broker's name in PYXAMS['RESOURCES'], if there are several")
        add("--concurrency", type=int, default=1, help="threads (%(default)s)")
        add("--batch-size", type=int, default=1, help="messages to a transaction (%(default)s)")
        add("--as-list", action="store_true", help="call the function once for each batch, with a list")
        add("--selector", help="take only the messages that match")
        add("--prefetch", type=int, help="messages to fetch ahead (default: by the handler's speed)")
        add("--durable", metavar="NAME", help="the name of a durable subscription to a topic")
        add("--exclusive", action="store_true", help="one process gets the whole queue, and the others stand by")
        add("--timeout", type=values.duration, metavar="TIME", help="of each transaction (default: PYXAMS['TIMEOUT'])")
        add("--inbox", action="store_true", help="commit by the inbox in Django's database, not by XA")
        worker.add_options(parser)

    def handle(self, **options: Any) -> None:
        arguments = argparse.Namespace(**options)
        try:
            if (arguments.processes or arguments.reload) and not self._called_from_command_line:
                raise UsageError("--processes and --reload run the command line again, and call_command has none")
            quiet = not (arguments.verbosity and self._called_from_command_line)
            status = worker.start(
                arguments, arguments.handler, lambda: self._load(arguments), sys.orig_argv[1:], quiet=quiet
            )
        except Error as error:
            raise CommandError(str(error), returncode=status_of(error)) from error
        if status:
            raise CommandError("the workers could not start" if status == 2 else "interrupted", returncode=status)

    @contextlib.contextmanager
    def _load(self, arguments: argparse.Namespace) -> Iterator[tuple[TransactionManager, list[Job]]]:
        function = _handler(arguments.handler)
        settings = settings_of(tm := _settings.shared())
        brokers = list(settings.brokers)
        if arguments.resource is None and len(brokers) != 1:
            raise UsageError(f"name a broker with --resource; the settings have {', '.join(brokers) or 'none'}")
        checked = job.check(
            settings,
            arguments.resource or brokers[0],
            arguments.destination,
            _handling.in_atomic(tm, function, arguments.handler),
            redelivery=None,
            inbox=_settings.alias() if arguments.inbox else None,
            **{key: getattr(arguments, key) for key in _OF_A_HANDLER},
        )
        if arguments.verbosity:
            self.stdout.write(f"waiting for messages on {arguments.destination}; Ctrl-C stops")
            self.stdout.flush()
        yield tm, [checked.starting_narrow()]


def _handler(path: str) -> Any:
    try:
        function = import_string(path)
        check_handler(function, path)
    except (ImportError, UsageError) as error:
        raise UsageError(f"cannot load the handler {path}: {error}") from error
    return function
