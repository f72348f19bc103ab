"""A server on loopback that answers each connection from a script, well or badly."""

import socket
import threading
import time
from contextlib import contextmanager, suppress


def response(status, body=b"", *headers):
    lines = [f"HTTP/1.1 {status} X", *headers, f"Content-Length: {len(body)}", "", ""]
    return "\r\n".join(lines).encode() + body


def silence(connection):
    """Say nothing until the client hangs up."""
    while connection.recv(4096):
        pass


def drip(start):
    """An answer that begins with `start` and then gains a byte now and then, for a minute."""

    def answer(connection):
        connection.sendall(start)
        for _ in range(3_000):
            connection.sendall(b"\x01")
            time.sleep(0.02)

    return answer


@contextmanager
def scripted(*answers, tls=None):
    """Yields the port, and a list that gains the first bytes sent on each connection.

    An answer is bytes, or a function of the connection.
    """
    listener, requests = socket.create_server(("127.0.0.1", 0)), []

    def serve():
        for answer in answers:
            with suppress(OSError):
                connection = listener.accept()[0]
                if tls:
                    connection = tls.wrap_socket(connection, server_side=True)
                with connection:
                    requests.append(connection.recv(65_536))
                    answer(connection) if callable(answer) else connection.sendall(answer)

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    with listener:
        yield listener.getsockname()[1], requests
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)
    thread.join(10)
