"""Where a broker is and how to talk to it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import ssl


@dataclass(frozen=True, slots=True, kw_only=True)
class Endpoint:
    protocol: Literal["stomp", "openwire"]
    host: str
    port: int
    tls: bool = False
    # The URL says so in an option, so no context may skip it.
    verify_host: bool = field(default=False, compare=False)
    user: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        scheme = {"stomp": ("stomp", "stomp+ssl"), "openwire": ("tcp", "ssl")}[self.protocol][self.tls]
        return f"{scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


@dataclass(frozen=True, slots=True, kw_only=True)
class ConnectionSettings:
    name: str = "default"
    client_id: str | None = None
    journal: str | None = None
    # Seconds to wait for any one answer.
    timeout: float = 30.0
    # Seconds between signs of life; 0 turns them off. Three silent periods end the link.
    heartbeat: float = 10.0
    ssl_context: "ssl.SSLContext | None" = None
    copy_empty_text: bool = False
