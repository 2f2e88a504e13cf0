"""Log lines for an application that has set up none."""

import logging

from pyxams import secrecy
from pyxams.cli.terminal import harmless


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # An error may quote a message. Indented, its lines cannot pass for records.
        return "\n  ".join(map(harmless, secrecy.scrub(super().format(record)).split("\n")))


def set_up() -> None:
    if not logging.getLogger().handlers:
        handler = logging.StreamHandler()
        handler.setFormatter(_Formatter("%(asctime)s %(process)d %(levelname)s %(name)s: %(message)s"))
        logging.getLogger().addHandler(handler)
