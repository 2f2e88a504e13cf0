from typing import Any

from django.core.management.base import BaseCommand, CommandError

from pyxams.contrib.django import _settings
from pyxams.errors import Error, UsageError
from pyxams.manager.recovery.findings import as_text, exit_status


class Command(BaseCommand):  # type: ignore[misc]
    help = "Finish what crashes left. Exit status: 0 done, 1 try again, 2 wrong usage, 3 something needs a person."

    def add_arguments(self, parser: Any) -> None:
        mode = parser.add_mutually_exclusive_group()
        mode.add_argument("--dry-run", action="store_true", help="say what would be done, and change nothing")
        mode.add_argument("--forget", metavar="TRANSACTION", help="once the data is repaired, drop a heuristic outcome")
        mode.add_argument("--adopt", action="store_true", help="first accept that the log was moved here on purpose")

    def handle(self, *, dry_run: bool, adopt: bool, forget: str | None, **_: Any) -> None:
        # Not opened, since that would recover before anything could be reported.
        tm = _settings.build()
        try:
            if forget is not None:
                tm.forget(forget)
                self.stdout.write(f"forgot transaction {forget}")
                return
            findings = tm.recover(dry_run=dry_run, adopt=adopt)
        except Error as error:
            raise CommandError(str(error), returncode=2 if isinstance(error, UsageError) else 1) from error
        self.stdout.write(as_text(findings))
        if status := exit_status(findings):
            problem = "something needs a person" if status == 3 else "something is unfinished; try again"
            raise CommandError(problem, returncode=status)
