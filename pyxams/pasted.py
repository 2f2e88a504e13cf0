"""What goes wrong when a URL or a number is pasted from another stack. No text here quotes a URL."""

import re
import warnings

_MISTAKES = (
    (r"[\"'“”‘’<]", "take the quotes or brackets off it"),
    (r"jdbc:", "take jdbc: off its front"),
    (r"\w+\s*=\s*[\"']?[\w+]+:/", "it has a variable's name in front; give the value alone"),
    (r"(host|hostaddr|dbname|user|server)\s*=", "it is a list of keywords, and not a URL"),
    (r"\$\{?\w+", "it is a variable that nothing has expanded"),
    (r"(amqp|mqtt|ws|http)s?[\w+]*://", "pyxams speaks only STOMP and OpenWire, so use the broker's port for either"),
    (r"(stomp|tcp)(s|\+tls)://|tls://", "TLS is spelled stomp+ssl:// or ssl://"),
)


def hint(url: object) -> str:
    """To end the complaint that a text is not a URL of ours."""
    text = url.strip() if isinstance(url, str) else ""
    return next((f"; {cure}" for start, cure in _MISTAKES if re.match(start, text, re.IGNORECASE)), "")


def warn_of_milliseconds(name: str, seconds: float) -> None:
    """Java and STOMP count in milliseconds. An hour or a day, which may be meant, is not so round."""
    if seconds >= 1000 and seconds % 500 == 0:
        warnings.warn(
            f"{name} is in seconds, so {seconds:g} is {seconds / 60:.0f} minutes; "
            f"if you meant milliseconds, write {seconds / 1000:g}",
            stacklevel=3,
        )
