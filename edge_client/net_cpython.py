"""A TCP or TLS connection on CPython, with every step under one deadline."""

import socket
import ssl
import threading
from typing import Any

from .retry import Deadline, Denied


def tls_context(ca: "bytes | str | None") -> ssl.SSLContext:
    """A context that verifies servers against `ca` (PEM or DER), or the system's authorities."""
    if isinstance(ca, bytes) and b"-----BEGIN" in ca:
        ca = ca.decode("ascii", "ignore")
    try:
        return ssl.create_default_context(cadata=ca)
    except (ssl.SSLError, TypeError):
        raise ValueError("ca must hold a certificate, as PEM or DER") from None


def _resolve(host: str, port: int, deadline: Deadline) -> list[Any]:
    """The host's addresses. The resolver takes no timeout, so it runs in a thread of its own."""
    outcome: list[Any] = []

    def look_up() -> None:
        try:
            outcome.append(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        except (OSError, UnicodeError) as error:
            outcome.append(OSError("cannot resolve %s: %s" % (host, error)))

    thread = threading.Thread(target=look_up, daemon=True)
    thread.start()
    while not outcome:
        thread.join(deadline.left())
    if isinstance(outcome[0], OSError):
        raise outcome[0]
    return list(outcome[0])


class Connection:
    """Call `open`, and `close` whether or not it worked."""

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._socket: Any = None

    def open(self, host: str, port: int, tls: "ssl.SSLContext | None") -> None:
        addresses = _resolve(host, port, self._deadline)
        while True:
            family, kind, _, _, address = addresses.pop(0)
            try:
                self._socket = socket.socket(family, kind)
                self._socket.settimeout(self._deadline.left() / (len(addresses) + 1))
                self._socket.connect(address)
                break
            except OSError:
                self.close()
                if not addresses:
                    raise
        if tls:
            self._socket.settimeout(self._deadline.left())
            try:
                self._socket = tls.wrap_socket(self._socket, server_hostname=host)
            except ssl.SSLCertVerificationError as error:
                raise Denied("the certificate is not trusted: %s" % error.verify_message) from None

    def write(self, data: bytes) -> None:
        self._socket.settimeout(self._deadline.left())
        self._socket.sendall(data)

    def read(self, size: int) -> bytes:
        """Up to `size` bytes; none once the server has closed."""
        while True:
            self._socket.settimeout(self._deadline.left())
            try:
                return bytes(self._socket.recv(size))
            except TimeoutError:
                pass  # The deadline raises an error that says how long the wait was.

    def close(self) -> None:
        if self._socket:
            self._socket.close()
