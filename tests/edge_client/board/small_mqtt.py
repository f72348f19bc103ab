"""Just enough MQTT 3.1.1 to stand in for `umqtt.simple`, which pip cannot install.

It has the same methods and the habits that matter to the transport: the socket is `sock` and stays
there once closed, `write` is given a length, and reading a packet turns the timeout off.
"""

import socket


class MQTTException(Exception):
    pass


def _field(data):
    return len(data).to_bytes(2, "big") + data


class Client:
    def __init__(self, port):
        self.port, self.sock, self.connections = port, None, 0

    def connect(self, clean_session=True, timeout=None):
        self.connections += 1
        self.sock = socket.socket()
        self.sock.settimeout(timeout)
        self.sock.connect(socket.getaddrinfo("127.0.0.1", self.port)[0][-1])
        self._send(0x10, _field(b"MQTT") + bytes([4, 2 * clean_session, 0, 0]) + _field(b"board"))
        if refusal := self.sock.read(4)[3]:
            raise MQTTException(refusal)

    def publish(self, topic, msg, retain=False, qos=0):
        self._send(0x30 + 2 * qos + retain, _field(topic) + b"\0\1" + msg)
        while self.sock.read(1) != b"\x40":
            self.sock.setblocking(True)
        assert self.sock.read(3) == b"\2\0\1"

    def disconnect(self):
        self._send(0xE0, b"")
        self.sock.close()

    def _send(self, kind, body):
        self.sock.write(bytearray([kind, len(body), 0, 0]), 2)
        self.sock.write(body)


class RobustClient(Client):
    """Like `umqtt.robust`, it answers an OSError by trying again without end."""

    def publish(self, *arguments, **options):
        while True:
            try:
                return super().publish(*arguments, **options)
            except OSError:
                pass
