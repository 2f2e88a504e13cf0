"""The branch timeout of a resource."""

from pyxams.xa import states

DEFAULT_TIMEOUT = 300.0


class Timed:
    """The two timeout methods of `XAResource`, whose docstrings apply."""

    _timeout = DEFAULT_TIMEOUT

    def get_transaction_timeout(self) -> float:
        return self._timeout

    def set_transaction_timeout(self, seconds: float) -> bool:
        states.check_timeout(seconds)
        self._timeout = seconds or DEFAULT_TIMEOUT
        return True
