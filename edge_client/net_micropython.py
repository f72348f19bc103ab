"""A TCP or TLS connection on MicroPython, with every step under one deadline.

Sockets do not block: a blocking read here waits for all of its bytes, and starts its timeout anew
with each one. Only the name lookup is left to the network stack's own time limit.
"""

import errno
import select
import socket

from .retry import Denied

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .retry import Deadline


def tls_context(ca: "bytes | str | None") -> "Any":
    """A context that verifies servers against `ca`. A board has no authorities of its own."""
    import binascii
    import ssl

    if not ca:
        raise ValueError("https on MicroPython needs ca, the certificate to verify against")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_mode = ssl.CERT_REQUIRED
    data = ca.encode() if isinstance(ca, str) else ca
    # Many builds read only DER, so PEM is unwrapped here.
    pem = data.split(b"-----BEGIN CERTIFICATE-----")[1:]
    for der in [binascii.a2b_base64(part[: part.find(b"-")]) for part in pem] or [data]:
        context.load_verify_locations(cadata=der)
    return context


class Connection:
    """Call `open`, and `close` whether or not it worked."""

    def __init__(self, deadline: "Deadline") -> None:
        self._deadline = deadline
        self._socket: Any = None
        self._stream: Any = None

    def open(self, host: str, port: int, tls: "Any") -> None:
        addresses = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)
        while True:
            family, kind, _, _, address = addresses.pop(0)
            try:
                self._connect(family, kind, address, len(addresses) + 1)
                break
            except OSError:
                self.close()
                if not addresses:
                    raise
        if tls:
            self._stream = tls.wrap_socket(
                self._socket, server_hostname=host, do_handshake_on_connect=False
            )

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            self._wait(select.POLLOUT)
            try:
                rest = rest[self._stream.write(rest) or 0 :]
            except ValueError as error:  # How a failed verification is reported.
                raise Denied("the certificate is not trusted: %s" % error) from None

    def read(self, size: int) -> bytes:
        """Up to `size` bytes; none once the server has closed."""
        while True:
            self._wait(select.POLLIN)
            data: bytes | None = self._stream.read(size)
            if data is not None:
                return data

    def close(self) -> None:
        stream, raw = self._stream, self._socket
        self._stream = self._socket = None
        try:
            if stream is not raw:
                stream.close()
        finally:
            if raw:
                raw.close()

    def _connect(self, family: int, kind: int, address: "Any", shares: int) -> None:
        self._stream = self._socket = socket.socket(family, kind)
        self._socket.setblocking(False)
        try:
            self._socket.connect(address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                raise
        if self._wait(select.POLLOUT, shares) != select.POLLOUT:
            raise OSError(errno.ECONNREFUSED, "cannot connect")

    def _wait(self, event: int, shares: int = 1) -> int:
        """The events that came within one share of the time left."""
        poller = select.poll()
        poller.register(self._stream, event)
        ready = poller.poll(int(self._deadline.left() * 1000 / shares) + 1)
        return ready[0][1] if ready else 0
