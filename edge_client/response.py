"""The gateway's answer over HTTP, read in small pieces and up to a fixed size."""

from .errors import Rejected, UnknownSurvey
from .retry import Busy, Denied
from .survey import MAX_MANIFEST_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MAX_LINE = 4_096
_MAX_RESPONSE = 2 * MAX_MANIFEST_BYTES


class Response:
    """The status and headers, read at once, and the body on demand. ValueError if malformed."""

    def __init__(self, connection: "Any") -> None:
        self._connection = connection
        self._buffer = b""
        self._received = self.status = 0
        while self.status < 200:
            line = self._line()
            if not line.startswith(b"HTTP/1."):
                raise ValueError
            self.status = int(line[9:12].decode())
            self._headers = {}
            while line := self._line():
                name, _, value = line.lower().partition(b":")
                if name in (b"content-length", b"transfer-encoding", b"retry-after"):
                    self._headers[name] = value.strip()

    def body(self) -> bytes:
        if self._headers.get(b"transfer-encoding") == b"chunked":
            body = b""
            while size := int(self._line().partition(b";")[0].decode(), 16):
                body += self._take(size)
                self._line()
            return body
        if b"content-length" in self._headers:
            return self._take(int(self._headers[b"content-length"].decode()))
        while self._receive():
            pass
        return self._buffer

    def error(self) -> OSError:
        """What the status means for the frames, with the cause that the gateway gave."""
        try:
            cause = self.body()[:300].strip()
        except (OSError, ValueError):
            cause = b""
        printable = bytes(byte if 32 <= byte < 127 else 63 for byte in cause).decode()
        message = ("HTTP %d %s" % (self.status, printable)).strip()
        if self.status in (400, 410, 413, 422):
            return Rejected(message)
        if self.status == 404:
            return UnknownSurvey(message)
        if self.status in (408, 429) or self.status >= 500:
            busy = Busy(message)
            wait = self._headers.get(b"retry-after", b"")
            busy.retry_after = int(wait[:9].decode()) if wait.isdigit() else 0
            return busy
        return Denied(message)

    def _receive(self) -> bool:
        data = self._connection.read(512)
        self._received += len(data)
        if self._received > _MAX_RESPONSE:
            raise OSError("the answer is too long")
        self._buffer += data
        return bool(data)

    def _take(self, size: int) -> bytes:
        if size < 0:
            raise ValueError
        while len(self._buffer) < size:
            self._more()
        taken, self._buffer = self._buffer[:size], self._buffer[size:]
        return taken

    def _line(self) -> bytes:
        while b"\n" not in self._buffer:
            if len(self._buffer) > _MAX_LINE:
                raise ValueError
            self._more()
        return self._take(self._buffer.find(b"\n") + 1).strip()

    def _more(self) -> None:
        if not self._receive():
            raise OSError("the connection closed before the answer ended")
