"""HTTP and HTTPS to the gateway: one request to a connection, and a bounded response.

MicroPython's `requests` verifies no certificate and has no overall deadline, so this speaks the
little HTTP that it needs itself. Redirects are not followed: they could take the token elsewhere.
"""

import json
import re
import sys

from .errors import ManifestError
from .response import Response
from .retry import Busy, Denied, Retry
from .survey import Survey

if sys.implementation.name == "micropython":
    from .net_micropython import Connection, tls_context
else:
    from .net_cpython import Connection, tls_context  # type: ignore[assignment]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .retry import Deadline

__all__ = ["Busy", "Denied", "HttpTransport"]


class HttpTransport:
    """A `send` for `Device.flush`, which also fetches surveys and assignments.

    base_url  the gateway, such as "https://gateway.example.com:8080"
    token     an upload token, sent as a bearer token
    ca        the certificate (its bytes, not a path) that the gateway's must chain to
    timeout   seconds for one whole try
    retries   how many more tries follow a failure that may pass
    max_wait  the longest pause between tries; a longer Retry-After raises Busy at once
    """

    def __init__(
        self,
        base_url: str,
        token: "str | None" = None,
        *,
        ca: "bytes | str | None" = None,
        timeout: float = 10,
        retries: int = 3,
        max_wait: float = 30,
    ) -> None:
        url = re.match(
            r"(https?)://(\[[0-9A-Fa-f:.]+\]|[^/:@?#]+)(:[0-9]+)?(/[^?#]*)?$", _visible(base_url)
        )
        if not url or int((url.group(3) or ":1")[1:]) > 65_535:
            raise ValueError("the URL must look like http://host:8080 or https://host/prefix")
        secure, host, port = url.group(1) == "https", url.group(2), url.group(3) or ""
        if ca is not None and not (secure and ca):
            raise ValueError("ca needs an https URL, and must not be empty")
        self._host = host.strip("[]")
        self._port = int(port[1:]) if port else 443 if secure else 80
        self._prefix = (url.group(4) or "").rstrip("/")
        self._tls = tls_context(ca) if secure else None
        self._retry = Retry(timeout, retries, max_wait)
        self._headers = "Host: %s%s\r\nConnection: close\r\n" % (host, port)
        if token:
            if not _visible(token.strip()):
                raise ValueError("the token must be ASCII, with no space or line break inside")
            self._headers += "Authorization: Bearer %s\r\n" % token.strip()

    def __call__(self, frames: bytes) -> None:
        """Post one or more frames, and return once the gateway has them for good."""
        self._request("/v1/reports", frames)

    def survey(self, name: str) -> Survey:
        """The survey that the gateway has under this name."""
        survey = Survey(self._request(_survey_path(name)))
        if survey.name != name:
            raise ManifestError("asked for the survey %r and got %r" % (name, survey.name))
        return survey

    def assignment(self, name: str) -> "dict[str, object]":
        """An x drawn from the curator's design: a value for each feature's name."""
        body = self._request(_survey_path(name) + "/assignment")
        try:
            x = json.loads(body)
        except (ValueError, RuntimeError):
            x = None
        if not isinstance(x, dict):
            raise OSError("the assignment is not a JSON object")
        return x

    def _request(self, path: str, body: "bytes | None" = None) -> bytes:
        method = "GET" if body is None else "POST"
        head = "%s %s%s HTTP/1.1\r\n%s" % (method, self._prefix, path, self._headers)
        if body is not None:
            head += "Content-Type: application/msgpack\r\nContent-Length: %d\r\n" % len(body)
        request = (head + "\r\n").encode() + (body or b"")
        return self._retry.run(lambda deadline: self._attempt(request, deadline))

    def _attempt(self, request: bytes, deadline: "Deadline") -> bytes:
        connection = Connection(deadline)
        try:
            connection.open(self._host, self._port, self._tls)
            connection.write(request)
            response = Response(connection)
            if not 200 <= response.status < 300:
                raise response.error()
            return response.body() if request.startswith(b"GET") else b""
        except ValueError:
            raise OSError("the answer is not HTTP") from None
        finally:
            connection.close()


def _visible(text: str) -> str:
    """The text if it can go into a request line or a header as it is, and otherwise nothing."""
    return text if all(" " < character <= "~" for character in text) else ""


def _survey_path(name: str) -> str:
    if not re.match(r"[A-Za-z0-9][-A-Za-z0-9._]*$", _visible(name)):
        raise ValueError("%r is not a survey's name" % name)
    return "/v1/surveys/" + name
