import contextlib
from typing import Any

from django.core.management.base import BaseCommand, CommandError
from django.utils.module_loading import import_string

from pyxams.calls import check_handler, handled
from pyxams.contrib.django import _atomic, _settings, manager
from pyxams.errors import Error, UsageError
from pyxams.manager.manager import runtime_of
from pyxams.manager.resources.brokers import NamedBroker
from pyxams.message.message import Message


class Command(BaseCommand):  # type: ignore[misc]
    help = "Call a function for each message, inside atomic, until Ctrl-C or SIGTERM."

    def add_arguments(self, parser: Any) -> None:
        parser.add_argument("destination", help="a queue's name, or topic://NAME")
        parser.add_argument("handler", help="the dotted path of a function of one message")
        parser.add_argument("--resource", help="the broker's name in PYXAMS['RESOURCES'], if there are several")
        parser.add_argument("--concurrency", type=int, default=1, help="threads (%(default)s)")
        parser.add_argument("--batch-size", type=int, default=1, help="messages to a transaction (%(default)s)")
        parser.add_argument("--selector", help="take only the messages that match")
        parser.add_argument("--inbox", action="store_true", help="commit by the inbox in Django's database, not by XA")

    def handle(self, *, destination: str, handler: str, resource: str | None, **options: Any) -> None:
        function = _load(handler)

        def handle(message: Message) -> None:
            transaction = tm.current()
            assert transaction is not None
            joined = _atomic.join(transaction)
            handled(function(message), handler)
            joined.release_savepoints()

        try:
            tm = manager()
            brokers = [name for name, each in runtime_of(tm).resources.items() if isinstance(each, NamedBroker)]
            if resource is None and len(brokers) != 1:
                raise UsageError(f"name a broker with --resource; the settings have {', '.join(brokers) or 'none'}")
            if options["verbosity"]:
                self.stdout.write(f"waiting for messages on {destination}; Ctrl-C stops")
                self.stdout.flush()
            chosen = {key: options[key] for key in ("concurrency", "batch_size", "selector")}
            inbox = _settings.alias() if options["inbox"] else None
            with contextlib.suppress(KeyboardInterrupt):
                tm.consume(resource or brokers[0], destination, handle, inbox=inbox, **chosen)
        except Error as error:
            raise CommandError(str(error), returncode=2 if isinstance(error, UsageError) else 1) from error


def _load(path: str) -> Any:
    try:
        function = import_string(path)
        check_handler(function, path)
    except (ImportError, UsageError) as error:
        raise CommandError(f"cannot load the handler {path}: {error}", returncode=2) from error
    return function
