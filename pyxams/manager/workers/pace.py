"""How far a worker fetches ahead: far while its handler is quick, and not at all while others could do the work."""

_QUICK, _SLOW = 0.02, 0.05
# Seconds of slow messages in a row, after which what is prefetched goes back.
_HOARDING = 1.0


class Pace:
    def __init__(self, prefetch: int, narrow: int, wide: int) -> None:
        self.wanted = prefetch
        self._narrow, self._wide = narrow, wide
        # Quickness is the mean of a sample, so that an occasional hiccup does not keep a quick handler narrow.
        self._sample = 20
        self._messages, self._seconds = 0, 0.0
        self._slow_seconds = 0.0

    def note(self, seconds: float, messages: int) -> None:
        """The handler took that long for them."""
        self._messages, self._seconds = self._messages + messages, self._seconds + seconds
        self._slow_seconds = self._slow_seconds + seconds if seconds > _SLOW * messages else 0.0
        if self._slow_seconds > _HOARDING:
            # More than it gives back, so that no message is given back again and again.
            self.wanted, self._sample = self._narrow, 2 * self._wide
        elif self._messages < self._sample:
            return
        elif self._seconds < _QUICK * self._messages:
            self.wanted = self._wide
        self._messages, self._seconds = 0, 0.0
