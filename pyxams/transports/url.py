"""Broker URLs, plain and `failover:(a,b)`. No error repeats a URL, since it may hold a password."""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal
from urllib.parse import parse_qsl, unquote, urlsplit

from pyxams import pasted
from pyxams.errors import UsageError
from pyxams.transports.settings import Endpoint

_SCHEMES: dict[str, tuple[Literal["stomp", "openwire"], bool, int]] = {
    "stomp": ("stomp", False, 61613),
    "stomp+nio": ("stomp", False, 61613),
    "stomp+ssl": ("stomp", True, 61614),
    "stomp+nio+ssl": ("stomp", True, 61614),
    "tcp": ("openwire", False, 61616),
    "nio": ("openwire", False, 61616),
    "ssl": ("openwire", True, 61617),
    "nio+ssl": ("openwire", True, 61617),
}
_FAILOVER = re.compile(r"failover:(?://)?(?:\((?P<list>.*)\)|(?P<bare>[^()?]*))(?:\?(?P<query>[^()]*))?", re.I | re.S)
# A comma parts two members unless it is inside an option's value, as in a list of protocols.
_MEMBER = re.compile(r"\s*(?:[\w+]+://|[\w.\[\]:-]+:[0-9]+(?:\?|$)|$)")
_LIST = re.compile(r"\(.*://|.*,\s*[\w+]+://|[^@?]*://(?:[^@]*@)?[^@?]*,[^@?]*(?:\?[^@]*)?$", re.S)
_WANTS_TLS = re.compile(r"(?:use|require|enable)?(?:ssl|tls)(?:enabled|mode)?|secure")
_VERIFIES = re.compile(r"verifyhost(?:name)?")
_SECURITY = re.compile(
    r"ssl|tls|trust(?!\w*packages)|keystore|cipher|enabledprotocols|cert|auth|sasl|snihost|crl|secur|encrypt|verify"
    r"|^user(?:name)?$|pass[wc]|pwd|login"
)
_ON = ("", "true", "1", "yes", "on", "enabled", "require", "required")
_OFF = ("false", "0", "no", "off", "disable", "disabled")
_ENCODE = "percent-encode any of @ / ? # , ( ) in a user name or password"


@dataclass(frozen=True, slots=True, kw_only=True)
class BrokerUrl:
    """Endpoints, and how to try them. Times are in seconds; None is no limit."""

    endpoints: tuple[Endpoint, ...]
    failover: bool = False
    randomize: bool = True
    initial_delay: float = 0.05
    max_delay: float = 2.0
    multiplier: float = 2.0
    exponential: bool = True
    max_attempts: int | None = None
    startup_attempts: int | None = None
    timeout: float | None = None

    def __str__(self) -> str:
        listed = ",".join(map(str, self.endpoints))
        return f"failover:({listed})" if self.failover else listed


def _boolean(text: str) -> bool:
    return {"true": True, "false": False}[text.lower()]


def _number(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _seconds(text: str) -> float:
    return _number(text) / 1000


def _limit(read: Callable[[str], float]) -> Callable[[str], float | None]:
    return lambda text: None if text == "-1" else read(text)


_count = _limit(lambda text: int(_number(text)))
_OPTIONS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "randomize": ("randomize", _boolean),
    "initialReconnectDelay": ("initial_delay", _seconds),
    "maxReconnectDelay": ("max_delay", _seconds),
    "backOffMultiplier": ("multiplier", _number),
    "reconnectDelayExponent": ("multiplier", _number),
    "useExponentialBackOff": ("exponential", _boolean),
    "maxReconnectAttempts": ("max_attempts", _count),
    "startupMaxReconnectAttempts": ("startup_attempts", _count),
    "timeout": ("timeout", _limit(_seconds)),
}


def is_broker_url(url: str) -> bool:
    return url.strip().lstrip("(").partition(":")[0].lower() in (*_SCHEMES, "failover")


def redact(url: str) -> str:
    """The URL with no credentials, fit for a log or a terminal."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return str(parse_url(url))
    except UsageError:
        return re.sub(r"(?<=://).*@", "", url, flags=re.S).partition("?")[0]


def parse_url(url: str) -> BrokerUrl:
    if not isinstance(url, str):
        raise UsageError(f"a broker URL is a str, not {type(url).__name__}")
    url = url.strip()
    if not url.lower().startswith("failover:"):
        if _LIST.match(url):
            raise UsageError(f"several brokers are written failover:(tcp://a:61616,tcp://b:61616); {_ENCODE}")
        return BrokerUrl(endpoints=(_endpoint(url),))
    match = _FAILOVER.fullmatch(url)
    if match is None:
        raise UsageError(f"a failover URL looks like failover:(tcp://a:61616,tcp://b:61616)?randomize=false; {_ENCODE}")
    endpoints = _members(match["list"] or match["bare"] or "")
    if len({endpoint.protocol for endpoint in endpoints}) > 1:
        raise UsageError("a failover URL cannot mix STOMP and OpenWire, since neither sees the other's branches")
    options = {}
    for key, text in _options(match["query"] or ""):
        if key not in _OPTIONS:
            endpoints = [_heed(each, key, text) for each in endpoints]
            continue
        field, read = _OPTIONS[key]
        try:
            options[field] = read(text)
        except (KeyError, ValueError):
            raise UsageError(f"the failover option {key} cannot be {text!r}") from None
    return BrokerUrl(endpoints=tuple(endpoints), failover=True, **options)


def _members(text: str) -> list[Endpoint]:
    urls: list[str] = []
    for part in text.split(","):
        if urls and "?" in urls[-1] and not _MEMBER.match(part):
            urls[-1] += f",{part}"
        elif part.strip():
            urls.append(part.strip())
    if not urls or not all("://" in each for each in urls):
        raise UsageError(f"each member of a failover URL is a whole URL, such as tcp://a:61616; {_ENCODE}")
    endpoints = [_endpoint(each) for each in urls]
    # In Java the login is the connection's, so people write it once. One that was meant for TLS stays within it.
    first = next((each for each in endpoints if each.user is not None), endpoints[0])
    login: dict[str, Any] = {"user": first.user, "password": first.password}
    return [replace(each, **login) if each.user is None and each.tls >= first.tls else each for each in endpoints]


def _options(query: str) -> list[tuple[str, str]]:
    """Artemis parts them with a semicolon too, and people with whatever they have appended.

    Those that turn TLS on come first, since the others depend on it.
    """
    if "@" in query:
        raise UsageError(f"the options of a broker URL hold no @; {_ENCODE}")
    options = parse_qsl(re.sub(r"[;?]|,(?=[\w.-]+=)", "&", query), keep_blank_values=True)
    return sorted(options, key=lambda option: not _WANTS_TLS.fullmatch(_bare(option[0])))


def _endpoint(url: str) -> Endpoint:
    scheme, separator, _ = url.partition("://")
    if not separator or scheme.lower() not in _SCHEMES:
        raise UsageError(
            f"a broker URL starts with stomp://, stomp+ssl://, tcp://, ssl:// or failover:{pasted.hint(url)}"
        )
    protocol, tls, default_port = _SCHEMES[scheme.lower()]
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise UsageError(f"the host or port of the broker URL is not valid; {_ENCODE}") from None
    if not parts.hostname or parts.path.strip("/") or parts.fragment or "@" in parts.query:
        raise UsageError(f"a broker URL looks like {scheme}://user:password@host:{default_port}; {_ENCODE}")
    endpoint = Endpoint(
        protocol=protocol,
        host=parts.hostname,
        port=default_port if port is None else port,
        tls=tls,
        user=None if parts.username is None else unquote(parts.username),
        password=None if parts.password is None else unquote(parts.password),
    )
    for key, text in _options(parts.query):
        endpoint = _heed(endpoint, key, text)
    return endpoint


def _bare(option: str) -> str:
    """Without Java's prefixes, as in nested.socket.verifyHostName."""
    return re.sub(r"[_-]", "", option.rpartition(".")[2].strip().lower())


def _heed(endpoint: Endpoint, option: str, text: str) -> Endpoint:
    """Another client's option. One that asks for security is honoured or refused, and any other is ignored."""
    name, value = _bare(option), text.strip().lower()
    if _WANTS_TLS.fullmatch(name) and (value in _ON or value.startswith("verify")):
        return replace(endpoint, tls=True, verify_host=endpoint.verify_host or value.startswith("verify"))
    if endpoint.tls and _VERIFIES.fullmatch(name) and value in _ON:
        return replace(endpoint, verify_host=True)
    weakens = value in _OFF or name == "trustall"
    # Python speaks no older TLS than these.
    satisfied = endpoint.tls and name == "enabledprotocols" and {"tlsv1.2", "tlsv1.3"} <= set(value.split(","))
    if _SECURITY.search(name) and not weakens and not satisfied:
        raise UsageError(
            f"pyxams cannot honour the URL option {option!r}, and will not connect without it. Use ssl:// or "
            "stomp+ssl://, give certificates and protocols in an ssl_context, and write a login as user:password@host"
        )
    warnings.warn(f"pyxams does not honour the URL option {option!r}", stacklevel=4)
    return endpoint
