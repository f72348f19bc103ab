"""MQTT at QoS 1, over a client that the firmware has set up: paho on CPython, or umqtt.

The address, credentials and TLS are the client's. A frame counts as sent once the broker has
acknowledged it; MQTT brings back no word from the gateway, so no frame is ever Rejected here.
"""

import time

from .retry import Denied, Retry

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .retry import Deadline

__all__ = ["Denied", "MqttTransport"]


class MqttTransport:
    """A `send` for `Device.flush`. `timeout`, `retries` and `max_wait` are as for HttpTransport.

    A paho client must have its network loop running. A umqtt client that is handed over connected
    is kept connected; any other is connected for each frame. Either way `clean_session` is used.
    """

    def __init__(
        self,
        client: "Any",
        topic: str = "onebit/reports",
        *,
        clean_session: bool = True,
        timeout: float = 10,
        retries: int = 3,
        max_wait: float = 30,
    ) -> None:
        if not topic or "+" in topic or "#" in topic:
            raise ValueError("the topic must not be empty or hold a wildcard")
        self._client, self._topic, self._clean_session = client, topic, clean_session
        self._publish = self._paho if hasattr(client, "loop_start") else self._umqtt
        self._stay_connected = bool(getattr(client, "sock", None))
        self._closed: Any = None  # The socket last closed here, which umqtt goes on holding.
        self._retry = Retry(timeout, retries, max_wait)

    def __call__(self, frames: bytes) -> None:
        """Publish one or more frames, and return once the broker has acknowledged them."""
        self._retry.run(lambda deadline: self._publish(frames, deadline))

    def _paho(self, frames: bytes, deadline: "Deadline") -> None:
        client = self._client
        while not client.is_connected():  # Or paho would queue one more copy with each try.
            time.sleep(min(0.01, deadline.left("no connection to the broker")))
        # Under MQTT 5 an acknowledgement can be a refusal, which paho tells only this callback.
        reasons = {}
        theirs = client.on_publish

        def on_publish(*arguments: "Any") -> None:
            reasons[arguments[2]] = arguments[3] if len(arguments) > 3 else None
            if theirs:
                theirs(*arguments)

        client.on_publish = on_publish
        try:
            message = client.publish(self._topic, frames, qos=1)
            while message.mid not in reasons:
                time.sleep(min(0.002, deadline.left("no acknowledgement from the broker")))
        finally:
            client.on_publish = theirs
        if getattr(reasons[message.mid], "is_failure", False):
            raise Denied("the broker refused the frame: %s" % reasons[message.mid])

    def _umqtt(self, frames: bytes, deadline: "Deadline") -> None:
        client = self._client
        connect = client.sock in (None, self._closed)
        try:
            if connect:
                client.connect(self._clean_session, timeout=deadline.left())
            socket = client.sock
            client.sock = _Timed(socket, deadline)
            try:
                client.publish(self._topic.encode(), frames, qos=1)
                if connect and not self._stay_connected:
                    client.disconnect()
                    self._closed = socket
            finally:
                client.sock = socket
        except Exception as error:  # umqtt also reports a bad answer by assertion and IndexError.
            self._closed = client.sock
            if client.sock:
                client.sock.close()
            if type(error).__name__ == "MQTTException" and error.args[0] != 3:
                raise Denied("the broker refused the connection, code %s" % error) from None
            cause = error.args[0] if isinstance(error, _Failed) else error
            raise OSError("MQTT failed: %r" % cause) from None


class _Failed(Exception):
    """Not an OSError, which `umqtt.robust` would answer by trying again for ever."""


class _Timed:
    """A socket held to a deadline. Left alone, umqtt drops its timeout after the first byte."""

    def __init__(self, socket: "Any", deadline: "Deadline") -> None:
        import select

        self._socket, self._deadline = socket, deadline
        self._poller: Any = select.poll()
        self._in, self._out = select.POLLIN, select.POLLOUT

    def setblocking(self, blocking: bool) -> None:
        pass

    def close(self) -> None:
        self._socket.close()

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            data += self._step(self._in, self._socket.read, size - len(data))
        return data

    def write(self, data: bytes, size: "int | None" = None) -> None:
        rest = bytes(data)[:size]
        while rest:
            rest = rest[self._step(self._out, self._socket.write, rest) :]

    def _step(self, event: int, operation: "Any", argument: object) -> "Any":
        """Do as much of a read or write as can be done without blocking, once some can."""
        try:
            self._socket.setblocking(False)
            self._poller.register(self._socket, event)
            result = None
            while result is None:
                self._poller.poll(int(self._deadline.left() * 1000) + 1)
                result = operation(argument)
            self._socket.setblocking(True)
        except OSError as error:
            raise _Failed(error) from None
        if not result:
            raise _Failed("the broker closed the connection")
        return result
