"""A real ActiveMQ for tests and development, with no set-up, and a way to run handlers in a test."""

from typing import TYPE_CHECKING

from pyxams.testing.broker import Broker

if TYPE_CHECKING:
    from pyxams.testing.draining import drain

__all__ = ["Broker", "drain"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # Every run of pytest loads this package, and most have no use for the manager.
        if name != "drain":
            raise AttributeError(f"module 'pyxams.testing' has no attribute {name!r}")
        from pyxams.testing.draining import drain

        return drain
