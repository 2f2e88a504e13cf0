"""Opening a TCP or TLS socket, with errors that name the cause."""

import socket

from pyxams.errors import BrokerError, ConnectionLostError
from pyxams.transports.settings import ConnectionSettings, Endpoint


def open_socket(endpoint: Endpoint, settings: ConnectionSettings) -> socket.socket:
    try:
        plain = socket.create_connection((endpoint.host, endpoint.port), settings.timeout)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    except (OSError, UnicodeError) as error:
        raise ConnectionLostError(f"cannot reach {endpoint}: {error}") from error
    return _secure(plain, endpoint, settings) if endpoint.tls else plain


def _secure(plain: socket.socket, endpoint: Endpoint, settings: ConnectionSettings) -> socket.socket:
    import ssl  # slow to load, and most connections never need it

    try:
        context = settings.ssl_context or ssl.create_default_context()
        return context.wrap_socket(plain, server_hostname=endpoint.host)
    except ssl.SSLCertVerificationError as error:
        # Not a lost connection: trying again cannot help.
        raise BrokerError(f"the certificate of {endpoint} is not trusted: {error.verify_message}") from error
    except OSError as error:
        raise ConnectionLostError(f"the TLS handshake with {endpoint} failed; is it a TLS port? {error}") from error
    finally:
        plain.close()
